"""The subgradient methods: their outputs, their claims of success, and their losses."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

import proxpgd as pp
from proxpgd.solvers.outputs import OUTPUTS

both = pytest.mark.parametrize("method", ["subgradient", "sgd"])
KINKED = [pp.Hinge, pp.AbsoluteDeviation, pp.MaxViolation]


@pytest.fixture
def A(rng):
    return rng.standard_normal((40, 5))


@pytest.fixture
def y(rng):
    return rng.choice([-1.0, 1.0], 40)


@pytest.mark.parametrize("T", [1, 8, 9])
@pytest.mark.parametrize("output", OUTPUTS)
def test_outputs(A, y, output, T):
    f, g, path, k = pp.Hinge(A, y), pp.L1Ball(0.5), [np.zeros(5)], np.arange(1, T + 1)
    for step in 0.1 / k:
        path.append(g.project(path[-1] - step * f.grad(path[-1])))
    weights = {"average": k**0, "weighted-average": k, "tail-average": (2 * k >= T) / k}
    expected = {"best": min(path, key=f), "last": path[-1]}
    expected |= {name: np.average(path[:-1], 0, w) for name, w in weights.items()}
    options = {"step": lambda k: 0.1 / k, "tol": 0, "max_iter": T, "output": output}
    for more in {"method": "subgradient"}, {"method": "sgd", "batch_size": 40}:
        assert_allclose(pp.minimize(f, g, **options, **more).x, expected[output], atol=1e-14)


@both
@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("budget", [0, 1, 5])
def test_the_result_is_feasible_from_any_start(A, y, method, output, budget):
    x0, g = np.full(5, -9), pp.Simplex()
    with pytest.warns(pp.ConvergenceWarning, match="proven gap"):
        result = pp.minimize(pp.Hinge(A, y), g, x0, method=method, output=output, max_iter=budget)
    assert g.contains(result.x)
    assert not result.success
    assert (x0 == -9).all()


@both
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("g", ["box", "penalty"])
def test_success_is_a_proven_gap(A, y, method, scale, g):
    eye, cost = np.eye(40), 0.0 if g == "box" else 3.0
    reach = 0.1 if g == "box" else None
    rows = np.block([[A, -A, -eye], [-A, A, -eye]])
    limits = [(0, reach)] * 10 + [(0, None)] * 40
    minimum = scale * linprog([cost] * 10 + [1] * 40, rows, [*y, *-y], bounds=limits).fun
    g = pp.LinfBall(scale * reach) if reach else pp.L1Norm(cost)
    options = {"rng": 0} if method == "sgd" else {}
    result = pp.minimize(pp.AbsoluteDeviation(A, scale * y), g, method=method, tol=0.1, **options)
    assert result.success
    assert result.fun - minimum <= result.gap <= 0.1 * result.fun


def test_auto_solves_a_support_vector_machine(A, y):
    as_loss = pp.minimize(pp.Hinge(A, y) + pp.SquaredL2Norm(5))
    as_penalty = pp.minimize(pp.Hinge(A, y), pp.SquaredL2Norm(5))
    assert as_loss.success
    assert as_penalty.success
    assert as_loss.fun == pytest.approx(as_penalty.fun, rel=1e-6)
    plain = pp.minimize(pp.Hinge(A, y), pp.SquaredL2Norm(5), method="subgradient")
    assert plain.fun - plain.gap <= as_loss.fun <= plain.fun


def test_no_proof_no_success():
    f = pp.Function(lambda x: abs(x[0]), np.sign, smooth=False)  # Not known to be convex.
    with pytest.warns(pp.ConvergenceWarning):
        result = pp.minimize(f, pp.Box(-1, 1), [0.0], max_iter=20)
    assert (result.success, result.gap) == (False, None)
    result = pp.minimize(f, None, [1.0], step=0.125, target=0.25)
    assert (result.success, result.nit, result.fun) == (True, 6, 0.25)


def test_divergence(A, y):
    with pytest.warns(pp.ConvergenceWarning, match="step"):
        result = pp.minimize(pp.LeastSquares(A, y), method="sgd", step=10.0, rng=0)
    assert result.status == "diverged"
    assert np.isfinite(result.fun)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_sgd_is_repeatable_and_unbiased(A, y, form):
    f = 2 * pp.Logistic(form(A), y) + pp.SquaredL2Norm()
    options = {"method": "sgd", "step": 1.0, "tol": 0, "max_iter": 1, "output": "last"}

    def estimate(rng):
        return 1 - pp.minimize(f, None, np.ones(5), batch_size=20, rng=rng, **options).x

    assert_array_equal(estimate(1), estimate(np.random.default_rng(1)))
    draws = np.array([estimate(seed) for seed in range(200)])
    assert (abs(draws.mean(0) - f.grad(np.ones(5))) < 4 * draws.std(0) / np.sqrt(200)).all()


@both
@pytest.mark.parametrize("output", ["best", "tail-average"])
def test_memory_does_not_grow_with_the_steps(method, output, rng):
    f = pp.AbsoluteDeviation(rng.standard_normal((4, 2000)), np.ones(4))
    tracemalloc.start()
    pp.minimize(f, method=method, output=output, tol=0, max_iter=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * 8 * 2000


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("loss", KINKED)
def test_subgradients_and_their_bound(A, y, loss, form, rng):
    f = loss(form(A), y)
    for x, z in rng.standard_normal((20, 2, 5)):
        value, slope = f.value_and_grad(x)
        assert f(z) >= value + slope @ (z - x) - 1e-12
        assert np.linalg.norm(slope) <= f.lipschitz * (1 + 1e-12)
    assert pp.check_gradient(f, x) < 1e-8


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ('needs a smooth loss.*"subgradient"', {"method": "pgd"}),
        ('needs a smooth loss.*"subgradient"', {"method": "fista", "step": 0.1}),
        ("output must be one of", {"output": "median"}),
        ("does not take batch_size", {"method": "subgradient", "batch_size": 1}),
        ("batch_size must be at least 1", {"method": "sgd", "batch_size": 0}),
        ("cannot exceed the 2 rows", {"method": "sgd", "batch_size": 3}),
        ("sum over the rows", {"method": "sgd", "f": pp.MaxViolation(np.eye(2), [1, 1])}),
        ("target must be finite", {"target": np.nan}),
    ],
)
def test_bad_input(message, options):
    with pytest.raises(ValueError, match=message):
        pp.minimize(**{"f": pp.Hinge(np.eye(2), [0, 1]) + pp.SquaredL2Norm(), **options})
