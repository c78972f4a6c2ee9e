"""Conjugates, spectral functions and complex problems reach the interior-point method."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import proxpgd as pp
from proxpgd.capabilities import Block, Pieces
from proxpgd.operators import conic
from proxpgd.solvers.methods.conic.program import formulate
from proxpgd.solvers.reductions.statement import state
from proxpgd.testing.against_cvxpy import conic_form_has_the_prox
from proxpgd.testing.cases import Case, Subject
from proxpgd.testing.reference import Tally, solve


def normal(rng, *shape, dtype=complex):
    return rng.standard_normal((*shape, np.dtype(dtype).itemsize // 8)).view(dtype)[..., 0]


def assert_form_is_right(g, v):
    tally = Tally()
    conic_form_has_the_prox(Case(Subject(g, v.shape), v, v, 0.7), tally)
    assert (tally.solves, tally.failed) == (1, 0)


def assert_solved_by_forms(result, objective, constraints=()):
    assert result.success
    assert result.methods == ("interior point",)
    assert result.fun == pytest.approx(solve(objective, list(constraints), Tally()).value, rel=1e-6)


SYMMETRIC = [
    pp.L1Norm(0.5),
    pp.ElasticNet(0.3, 1.0),
    pp.L2Norm(),
    pp.LinfNorm(),
    pp.L1Ball(1.0),
    pp.HuberPenalty(0.5),
    pp.SortedL1Norm([1.0, 0.5, 0.25]),
]
UNSIGNED = [pp.Max(), pp.SumLargest(2), pp.Box(-0.5, 1), pp.LogBarrier(), pp.NegativeEntropy()]
CURVED = [
    pp.KLDivergence([1.0, 2.0, 0.5], 2.0),
    pp.LogBarrier(0.5),
    pp.ExponentialCone(),
    pp.LpBall(3, 0.5),
    pp.Conjugate(pp.NegativeEntropy(2.0)),
]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("g", SYMMETRIC + UNSIGNED, ids=repr)
def test_the_form_of_a_function_of_eigenvalues(g, dtype, rng):
    assert_form_is_right(pp.EigenvalueLift(g), normal(rng, 3, 3, dtype=dtype))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("g", SYMMETRIC, ids=repr)
def test_the_form_of_a_function_of_singular_values(g, dtype, rng):
    assert_form_is_right(pp.SingularValueLift(g), normal(rng, 3, 4, dtype=dtype))


@pytest.mark.parametrize("g", [*CURVED, pp.NegativeLogDet(2.0), pp.Spectraplex()], ids=repr)
def test_the_form_of_a_conjugate(g, rng):
    assert_form_is_right(pp.Conjugate(g), rng.standard_normal((3,) * (g._ndim or 1)))


@pytest.mark.parametrize("kind", ["monomial", "ramp"])
def test_the_form_of_the_conjugate_of_a_power(kind):
    class Cubes(pp.Operator):
        """Σ xᵢ³ on x >= 0, and for a ramp 0 elsewhere."""

        def _prox(self, v, step):
            root = (np.sqrt(1 + 12 * step * np.maximum(v, 0)) - 1) / (6 * step)
            return root + np.minimum(v, 0) * (kind == "ramp")

        def _value(self, x):
            return np.sum(np.maximum(x, 0) ** 3)

        def _conjugate(self, y):
            return 2 * np.sum((np.maximum(y, 0) / 3) ** 1.5)

        def _conic_form(self, shape):
            return [Block(np.arange(shape[0]), kind=kind, weight=1.0, exponent=3.0)]

    assert_form_is_right(pp.Conjugate(Cubes()), np.array([-1.0, 0.5, 2.0]))


@pytest.mark.parametrize("n", [13, 16, 21])
def test_a_sorting_network_gives_the_sorted_norm(n, rng):
    assert_form_is_right(pp.SortedL1Norm(np.linspace(2, 0.1, n)), 3 * rng.standard_normal(n))


def test_the_form_of_a_large_sparse_quadratic(rng):
    D = sparse.random_array((600, 520), density=0.002, rng=rng)
    assert_form_is_right(pp.QuadraticPenalty((D.T @ D).tocsr()), rng.standard_normal(520))


@pytest.mark.parametrize(
    "build",
    [
        pp.L1Ball,
        pp.L2Ball,
        lambda sizes: pp.LinfBall(sizes, center=[1.0, 0.0, -0.3]),
        lambda sizes: pp.LpBall(3, sizes),
        lambda sizes: pp.Simplex(np.minimum(sizes, 2)),
        lambda sizes: pp.PowerCone(np.clip(sizes, 0.1, 0.9)),
    ],
)
def test_sets_with_a_size_each_share_their_blocks(build, rng):
    sizes = np.r_[0, np.inf, rng.uniform(0.1, 1, 998)][:, None]
    assert len(pp.Along(build(sizes), 1)._conic_form((1000, 3))) < 10
    assert_form_is_right(pp.Along(build(sizes[:12]), 1), rng.standard_normal((12, 3)))


class Raised(pp.L1Norm):
    """‖x‖₁ + 5."""

    def _value(self, x):
        return np.abs(x).sum() + 5

    def _pieces(self, shape):
        return Pieces(l1=1.0)


def test_pieces_get_their_constant_from_the_value(rng):
    assert_form_is_right(Raised(), rng.standard_normal(3))


def test_a_form_that_lacks_its_constant_is_caught_but_serves_a_solve(rng):
    class Lacking(Raised):
        def _conic_form(self, shape):
            return [Block(np.arange(shape[0]), least=-1.0, most=1.0)]

    with pytest.raises(AssertionError, match="another value"):
        assert_form_is_right(Lacking(), np.ones(3))
    A, b, x = rng.standard_normal((9, 3)), rng.standard_normal(9), cp.Variable(3)
    result = pp.minimize(pp.AbsoluteDeviation(A, b), Lacking())
    assert_solved_by_forms(result, cp.norm1(A @ x - b) + cp.norm1(x) + 5)


def test_an_unknown_kind_of_block_is_refused():
    class Misspelt(Raised):
        def _conic_form(self, shape):
            return [Block(np.arange(shape[0]), kind="logarithm", weight=1.0)]

    with pytest.raises(ValueError, match=r"takes a kind among .* got 'logarithm'"):
        pp.minimize(pp.AbsoluteDeviation(np.tri(3), np.ones(3)), Misspelt())


def test_a_subclass_with_another_prox_loses_the_spectral_form():
    class Other(pp.NuclearNorm):
        def _prox(self, v, step):
            return super()._prox(v, 2 * step)

    assert Other()._conic_form((2, 2)) is None


def test_a_real_form_is_not_taken_for_a_complex_one():
    assert Raised()._conic_form(conic.Complex((3,))) is None


@pytest.mark.parametrize("g", [pp.PSDCone(), pp.NuclearNorm(), pp.EigenvalueLift(pp.L1Ball())])
def test_a_huge_program_is_refused_before_it_is_built(g, rng):
    n = 300
    f = pp.LeastSquares(rng.standard_normal((n, n)), np.ones((n, n)))
    problem = state(f, g, np.zeros((n, n)), "x0", split_kinks=True).problem
    tracemalloc.start()
    program, peak = formulate(problem, problem.start), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert program is None
    assert peak < 10 * problem.x0.nbytes


def test_splitting_ends_a_robust_pca_by_itself(rng):
    M = np.outer(*rng.standard_normal((2, 15))) + 10 * (rng.random((15, 15)) < 0.05)
    result = pp.minimize(None, [pp.NuclearNorm(), pp.Translated(pp.L1Norm(15**-0.5), M)])
    assert (result.success, result.methods) == (True, ("splitting",))


def test_complex_basis_pursuit(rng):
    A, b, x = normal(rng, 8, 20), normal(rng, 8), cp.Variable(20, complex=True)
    result = pp.minimize(None, [pp.L1Norm(), pp.Affine(A, b)])
    assert_solved_by_forms(result, cp.norm1(x), [A @ x == b])


def test_a_chebyshev_filter():
    w = np.pi * np.r_[np.linspace(0, 0.3, 20), np.linspace(0.45, 1, 30)]
    F, wanted = np.exp(-1j * np.outer(w, np.arange(9))), np.exp(-3j * w) * (w < 1)
    result = pp.minimize(None, pp.Composed(pp.Translated(pp.LinfNorm(), wanted), F))
    assert_solved_by_forms(result, cp.norm_inf(F @ cp.Variable(9, complex=True) - wanted))


def test_phase_lift_recovers_a_signal(rng):
    a, z = normal(rng, 16, 4), normal(rng, 4)
    K, lifted = (a.conj()[:, :, None] * a[:, None]).reshape(16, -1)[:14], np.outer(z, z.conj())
    terms = [pp.PSDCone(), pp.Composed(pp.Point(K @ lifted.ravel()), K)]
    result = pp.minimize(pp.Linear(np.eye(4)), terms, np.zeros((4, 4), complex))
    assert (result.success, result.methods) == (True, ("interior point",))
    np.testing.assert_allclose(result.x, lifted, atol=1e-5)


def test_complex_columns_with_weights_and_intercepts(rng):
    A, B, K, w = normal(rng, 9, 3), normal(rng, 9, 2), normal(rng, 4, 3), rng.random(9)
    f = pp.LeastSquares(A, B, weights=w, intercept=True) + pp.SquaredL2Norm(0.1)
    X, shifts = cp.Variable((3, 2), complex=True), cp.Variable((1, 2), complex=True)
    squares = cp.sum_squares(np.diag(w**0.5) @ (A @ X + np.ones((9, 1)) @ shifts - B))
    objective = (squares + 0.1 * cp.sum_squares(X)) / 2 + 0.2 * cp.sum(cp.abs(K @ X))
    assert_solved_by_forms(pp.minimize(f, pp.Composed(pp.L1Norm(0.2), K)), objective)


def test_a_complex_function_gets_a_hessian_from_its_gradients(rng):
    f = pp.Function(
        lambda x: np.sum(abs(x - 1j) ** 4), lambda x: 4 * abs(x - 1j) ** 2 * (x - 1j), convex=True
    )
    K, x = normal(rng, 6, 3), cp.Variable(3, complex=True)
    result = pp.minimize(f, pp.Composed(pp.LinfBall(0.5), K), np.zeros(3, complex))
    assert_solved_by_forms(result, cp.sum(cp.abs(x - 1j) ** 4), [cp.abs(K @ x) <= 0.5])


def test_an_operator_with_only_a_jacobian_is_solved_in_mixed_units(rng):
    class Barrier(pp.LogBarrier):
        def _conic_form(self, shape):
            return None

    Z, room, x = rng.standard_normal((40, 5)), rng.uniform(0.1, 1, 40), cp.Variable(5)
    term = pp.Composed(pp.Translated(Barrier(), -room), Z * np.geomspace(1, 1e4, 5))
    result = pp.minimize(None, term, max_iter=300)
    assert (result.success, result.methods[-1]) == (True, "semismooth newton")
    assert result.fun == pytest.approx(solve(-cp.log(Z @ x + room).sum(), [], Tally()).value)
