"""`Composed` with an offset, a shape, a factor or no matrix, by both back ends."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import proxpgd as pp
from proxpgd import Composed
from proxpgd.solvers.prepared.rules import Rows

RNG = np.random.default_rng(0)
K, OFFSET, V = RNG.normal(size=(12, 12)) / 9 + np.eye(12), RNG.normal(size=12), RNG.normal(size=12)
FIT, WEIGHTS = pp.LeastSquares(K, V), RNG.uniform(0.2, 1, (4, 3))
# Each operator with its shape, and whether it has a flat form.
SHAPED = {
    "box": (pp.Box(-WEIGHTS, WEIGHTS[0]), (4, 3), True),
    "point": (pp.Point(WEIGHTS[:, :1]), (4, -1), True),
    "l1": (pp.L1Norm(WEIGHTS), (4, 3), True),
    "scaled": (2.0 * pp.PositivePart(WEIGHTS[0]), (-1, 3), True),
    "one cone": (pp.SecondOrderCone(), (12,), True),
    "cones": (pp.Along(pp.SecondOrderCone(), 0), (4, 3), True),
    "rotated": (pp.Along(pp.RotatedCone(), 1), (-1, 4), True),
    "powers": (pp.Along(pp.PowerCone(0.3), 1), (4, 3), True),
    "matrices": (pp.PSDCone(), (3, 2, 2), True),
    "nuclear": (pp.NuclearNorm(0.5), (4, 3), False),
    "simplices": (pp.Along(pp.Simplex(), 1), (4, 3), False),
    "variation": (pp.TotalVariation2D(0.2), (4, 3), False),
}


@pytest.fixture(params=["flat", "general"])
def back_end(request, monkeypatch):
    if request.param == "general":
        monkeypatch.setattr("proxpgd.solvers.prepared.back_end._is_small", lambda *_: False)


@pytest.mark.usefixtures("back_end")
@pytest.mark.parametrize("kind", [np.asarray, sparse.csc_array, lambda K: None])
@pytest.mark.parametrize("name", SHAPED)
def test_a_shape_and_an_offset_give_the_prox(name, kind):
    g, shape, is_flat = SHAPED[name]
    term, L = Composed(g, kind(K), OFFSET, shape), np.eye(12) if kind(K) is None else K
    f, u = pp.LeastSquares(L, V), (V + OFFSET).reshape(shape)
    result, z = pp.minimize(f, term), g.prox(u)
    assert result.success
    assert_allclose(L @ result.x + OFFSET, z.ravel(), atol=2e-3)
    assert result.fun == pytest.approx(g(z) + ((u - z) ** 2).sum() / 2, rel=1e-6)
    assert result.multipliers[0].shape == u.shape
    assert_allclose(result.multipliers[0], u - z, atol=2e-3)
    assert pp.minimize(f, term, result).fun == pytest.approx(result.fun, rel=1e-6)
    if is_flat:
        assert Rows(f, [term], 12).shapes == {0: u.shape}


@pytest.mark.usefixtures("back_end")
def test_a_ray_and_given_multipliers_have_the_shape():
    term = Composed(pp.NonNegative(), K, OFFSET, (4, 3))
    result = pp.minimize(FIT, term)
    assert pp.certify(FIT, term, result.x, result.multipliers).gap < 1e-6
    with pytest.warns(pp.ConvergenceWarning):
        result = pp.minimize(FIT, [term, Composed(pp.Box(upper=-1), K, OFFSET, (2, 6))])
    assert result.status == "infeasible"
    assert [y.shape for y in result.certificate.ray] == [(4, 3), (2, 6)]


@pytest.mark.usefixtures("back_end")
@pytest.mark.parametrize("shape", [None, (4, 3)])
def test_a_huge_offset_is_an_idle_bound(shape):
    raw, clean = np.where(OFFSET > 0, 1e20, OFFSET), np.where(OFFSET > 0, -np.inf, -OFFSET)
    result = pp.minimize(FIT, Composed(pp.NonNegative(), K, raw, shape))
    assert result.certificate.kind == "gap"
    assert result.multipliers[0].shape == (shape or (12,))
    assert_allclose(result.x, pp.minimize(FIT, Composed(pp.Box(clean), K)).x, atol=1e-7)


@pytest.mark.parametrize("columns", [1, 3])
def test_a_matrix_is_taken_column_by_column(columns, rng):
    Y, B, upper = *rng.normal(size=(2, 12, columns)), WEIGHTS.reshape(12, 1)
    f, best = pp.LeastSquares(K, Y), np.minimum(Y + B, upper) - B
    terms = [
        Composed(pp.Box(upper=upper - B), K),
        Composed(pp.Box(upper=upper), K, B),
        Composed(pp.Box(upper=upper), K, B.ravel(), (12, -1)),
        Composed(pp.Box(upper=0.0), K, (B - upper).ravel()),
    ]
    for term in terms:
        result = pp.minimize(f, term)
        assert_allclose(K @ result.x, best, atol=1e-7)
        assert term(result.x - np.linalg.solve(K, np.ones(Y.shape))) == 0


@pytest.mark.usefixtures("back_end")
@pytest.mark.parametrize("row", [V, list(V), sparse.coo_array(V)], ids=type)
def test_a_vector_is_one_row_and_no_rows_are_no_term(row):
    empty = Composed(pp.Along(pp.ExponentialCone(), 1), np.zeros((0, 12)), np.zeros(0), (-1, 3))
    result = pp.minimize(FIT, [Composed(pp.Point(0.0), row, -1.0), empty])
    assert_allclose(result.x, pp.minimize(FIT, pp.Hyperplane(V, 1.0)).x, atol=1e-7)
    assert [y.shape for y in result.multipliers] == [(1,), (0, 3)]


@pytest.mark.parametrize("g", [pp.L1Norm(), pp.Point(0.0), pp.SecondOrderCone()], ids=repr)
def test_a_complex_offset_makes_the_problem_complex(g):
    result = pp.minimize(FIT, Composed(g, K, 1j * OFFSET))
    assert_allclose(K @ result.x + 1j * OFFSET, g.prox(V + 1j * OFFSET), atol=2e-3)


def test_without_a_matrix_a_term_has_its_prox():
    term = Composed(pp.L1Norm(), None, OFFSET)
    result = pp.minimize(pp.LeastSquares(None, V), term, method="fista")
    assert_allclose(result.x, pp.L1Norm().prox(V + OFFSET) - OFFSET, atol=1e-8)
    assert pp.minimize(None, term).fun == pytest.approx(0, abs=1e-12)


@pytest.mark.usefixtures("back_end")
@pytest.mark.parametrize("name", ["l1", "cones", "nuclear"])
def test_a_factor_and_an_offset_may_be_parameters(name):
    g, shape, _ = SHAPED[name]
    term = Composed(g, K, pp.Parameter("b", OFFSET.reshape(shape)), shape)
    for scaled in pp.Parameter("c", 1.0) * term * 2, np.float64(2) * (term * pp.Parameter("c", 1)):
        solver = pp.Solver(FIT, pickle.loads(pickle.dumps(scaled)))
        result = solver.solve(b=-OFFSET.reshape(shape), c=0.25)
        best = pp.minimize(FIT, Composed(0.5 * g, K, -OFFSET, shape))
        assert result.fun == pytest.approx(best.fun, rel=1e-6)


def test_a_path_keeps_the_offset_and_the_shape():
    term = Composed(pp.L1Norm(WEIGHTS), K, OFFSET, (4, 3))
    for weight, result in zip([2.0, 0.5], pp.path(FIT, term, weights=[2.0, 0.5]), strict=True):
        assert_allclose(result.x, pp.minimize(FIT, weight * term).x, atol=1e-6)


def test_a_term_is_its_arguments():
    term = Composed(pp.L1Norm(), [[1, 2], [3, 4]], [1, 2], [2, 1])
    assert repr(term) == (
        "Composed(L1Norm(weight=1.0), <K of shape (2, 2)>, offset=[1.0, 2.0], shape=(2, 1))"
    )
    others = [
        Composed(pp.L1Norm(), [[1, 2], [3, 4]], [1, 3], (2, 1)),
        Composed(pp.L1Norm(), [[1, 2], [3, 4]], [1, 2]),
        Composed(pp.L1Norm(), None, [1, 2], (2, 1)),
        3 * term,
    ]
    for one in term, *others:
        twin = pickle.loads(pickle.dumps(one))
        assert (twin, hash(twin), twin == term) == (one, hash(one), one is term)
    assert [one([1, -1]) for one in (term, *others)] == [1, 2, 1, 3, 3]


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("but K has 12 rows", lambda: Composed(pp.L1Norm(), K, np.ones(5))),
        ("cannot take the shape", lambda: Composed(pp.L1Norm(), K, shape=(5, 2))),
        ("offset has 12 entries", lambda: Composed(pp.L1Norm(), K, OFFSET, (-1, 5))),
        ("must be flat or have shape", lambda: Composed(pp.L1Norm(), K, WEIGHTS, (3, 4))),
        ("one at most is -1", lambda: Composed(pp.L1Norm(), K, shape=(-1, -1))),
        ("must be an integer", lambda: Composed(pp.L1Norm(), K, shape=(1.5, 8))),
        ("offset must be finite", lambda: Composed(pp.L1Norm(), K, np.nan)),
        ("offset must be real", lambda: Composed(pp.Simplex(), K, 1j)),
        ("takes matrices", lambda: Composed(pp.PSDCone(), K, shape=12)),
        ("weight has shape", lambda: Composed(pp.L1Norm(WEIGHTS), K, shape=(3, 4))),
        ("Kx has 12 entries", lambda: pp.minimize(FIT, Composed(pp.L1Norm(), K, shape=(12, 2)))),
        ("must be positive", lambda: -1 * Composed(pp.NonNegative(), K)),
    ],
)
def test_what_does_not_fit_is_refused(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
