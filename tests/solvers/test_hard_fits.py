"""Columns in odd units, far starts and early stops leave a verdict true."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import load_iris, load_wine

import proxpgd as pp
from proxpgd.testing import reference
from tests.solvers.test_hard_verdicts import MAX_ITER, assert_solved, solve

pytestmark = pytest.mark.filterwarnings("ignore::proxpgd.ConvergenceWarning")


def regression(rng, mean, spread):
    """Return standard columns, the same with a mean and a spread in the first, and a target."""
    Z = rng.standard_normal((60, 4))
    b = Z @ [1, 2, -1, 0.5] + rng.standard_normal(60)
    return Z, np.column_stack([mean + spread * Z[:, 0], Z[:, 1:]]), b


def minimum_of(objective, x, *terms):
    """Return cvxpy's minimum of an expression plus some operators at the expression x."""
    z = cp.Variable(x.shape)
    constraints = [z == x]
    for term in terms:
        expression, more = term.to_cvxpy(z)
        objective, constraints = objective + expression, constraints + more
    return reference.solve(objective, constraints, reference.Tally()).value


def centred_minimum(Z, b, spread, g):
    u = cp.Variable(4)
    loss = cp.sum_squares(Z @ u + cp.Variable() - b) / 2
    return minimum_of(loss, cp.multiply(u, [1 / spread, 1, 1, 1]), g)


@pytest.mark.parametrize(
    ("mean", "g"),
    [
        (1.7e12, pp.L2Norm(0.1)),
        (1.7e13, pp.L2Norm(0.1)),
        (1.7e12, pp.GroupNorm(2, 0.1)),
        (1.7e12, pp.LinfNorm(0.1)),
    ],
    ids=repr,
)
def test_a_rounded_prox_is_not_taken_as_a_subgradient(mean, g, rng):
    _, A, b = regression(rng, mean, mean / 170)
    result = solve(pp.MaxViolation(A, b), g)
    assert result.success
    # A coefficient of -4 / mean on the large column meets every row.
    assert result.fun < 1e-12


@pytest.mark.parametrize("mean", [1.7e18, 1.7e15])
@pytest.mark.parametrize("g", [pp.L2Norm(20), pp.GroupNorm(2, 20), pp.LinfNorm(20)], ids=repr)
def test_certify_charges_the_rounding_of_a_prox(g, mean, rng):
    spread = mean / 170
    Z, A, b = regression(rng, mean, spread)
    fit, (squares,), *_ = np.linalg.lstsq(np.column_stack([Z, np.ones(60)]), b, rcond=None)
    x = fit[:4] / [spread, 1, 1, 1]
    excess = squares / 2 + g(x) - centred_minimum(Z, b, spread, g)
    assert excess > 1
    gap = pp.certify(pp.LeastSquares(A, b, intercept=True), g, x).gap
    assert gap is None or gap >= excess * (1 - 1e-6)


@pytest.mark.parametrize("mean", [1.7e9, 1.7e12])
@pytest.mark.parametrize(
    "g", [pp.GroupNorm(2), pp.L2Norm(), pp.L2Norm(20), pp.SparseGroupNorm(2, 5, 1)], ids=repr
)
def test_a_timestamp_beside_an_intercept_is_solved(g, mean, rng):
    Z, A, b = regression(rng, mean, mean / 170)
    result = solve(pp.LeastSquares(A, b, intercept=True), g)
    assert_solved(result, centred_minimum(Z, b, mean / 170, g))


@pytest.mark.parametrize("units", [[1e5, 1, 1e-3, 1], [1e6, 1, 1e-2, 1], [1, 1e-4, 1, 1e4]])
@pytest.mark.parametrize("norm", [pp.SortedL1Norm(np.linspace(2, 1, 4)), pp.L2Norm()], ids=repr)
def test_noise_is_not_taken_as_a_ray(norm, units, rng):
    Z = rng.standard_normal((30, 4))
    b, A, u = Z.sum(axis=1) + rng.standard_normal(30), Z * units, cp.Variable(4)
    smooth = cp.sum_squares(Z @ u - b) / 2 + cp.quad_form(u, np.cov(Z.T)) / 2
    result = solve(pp.LeastSquares(A, b), [pp.QuadraticPenalty(np.cov(A.T)), norm])
    assert_solved(result, minimum_of(smooth, u / np.array(units), norm))


@pytest.mark.parametrize("start", [[300, 0, 0], [250, 0, 0], [0, 200, 0]])
@pytest.mark.parametrize("norm", [pp.L2Norm(), pp.LinfNorm()], ids=repr)
def test_a_far_start_is_solved(norm, start, rng):
    A, x = rng.standard_normal((40, 3)), cp.Variable(3)
    y, g = np.exp(A[:, 0]), [pp.KLDivergence(np.ones(3)), norm]
    minimum = minimum_of(cp.sum(cp.exp(A @ x)) - y @ A @ x, x, *g)
    assert_solved(solve(pp.Poisson(A, y), g, start), minimum)


def transport(rng, size, weight):
    shares = np.full(size, 1 / size)
    g = [pp.TransportPolytope(shares, shares), pp.NegativeEntropy(weight)]
    return pp.Linear(rng.random((size, size))), g


def fit(rng, loss, g):
    _, A, b = regression(rng, 0, 1)
    return loss(A + A[:, :1], b), [g]


PROVABLE = {
    "transport": lambda rng: transport(rng, 6, 0.01),
    "smoother transport": lambda rng: transport(rng, 4, 0.1),
    "sorted norm": lambda rng: fit(rng, pp.Huber, pp.SortedL1Norm([4, 3, 2, 1])),
    "kinks in a box": lambda rng: fit(rng, pp.AbsoluteDeviation, pp.Box(-1, 1)),
}


@pytest.mark.parametrize("limit", ["max_iter", "callback"])
@pytest.mark.parametrize("name", PROVABLE)
def test_a_run_that_is_stopped_with_a_proof_succeeds(name, limit, rng):
    f, g = PROVABLE[name](rng)

    def stopped_after(steps):
        if limit == "max_iter":
            return pp.minimize(f, g, max_iter=steps)
        left = iter(range(steps - 1))
        return pp.minimize(f, g, max_iter=MAX_ITER, callback=lambda state: next(left))

    whole = solve(f, g)
    assert whole.success
    # A run has its proof some steps before x has all its digits.
    stops = {whole.nit, whole.nit - 1, whole.nit - 2, whole.nit * 9 // 10, whole.nit * 3 // 4}
    proved = [
        result
        for result in map(stopped_after, sorted(steps for steps in stops if steps > 0))
        if result.gap is not None
        and result.gap <= 5e-7 * abs(result.fun)
        and result.certificate.primal_residual <= 1e-9
    ]
    assert proved
    for result in proved:
        assert result.success, result.message
        assert result.fun == pytest.approx(whole.fun, rel=1e-6)


def sparse_component(load, weight):
    """Return the objective at the top eigenvector, and the result of a run from there."""
    S = np.corrcoef(load().data.T)
    start, f, g = np.linalg.eigh(S)[1][:, -1], pp.Quadratic(-S), pp.L1Norm(weight)
    return f(start) + g(start), solve(f, [pp.L2Ball(), g], start)


def test_a_sparse_component_of_the_wine_data():
    _, result = sparse_component(load_wine, 0.3)
    assert result.success
    assert result.fun == pytest.approx(-1.399049, abs=1e-6)


@pytest.mark.parametrize(("load", "weight"), [(load_wine, 0.1), (load_wine, 0.6), (load_iris, 0.3)])
def test_a_nonconvex_run_ends_no_higher_than_it_starts(load, weight):
    at_start, result = sparse_component(load, weight)
    assert result.success
    assert result.fun <= at_start < 0


@pytest.mark.parametrize("start", [[900.0, -900.0], [2000.0, -4000.0]])
def test_a_start_whose_projection_overflows_is_solved(start):
    A, y, x = np.array([[1.0, 1.0], [1.0, 2.0]]), np.array([1.0, 2.0]), cp.Variable(2)
    minimum = minimum_of(cp.sum(cp.exp(A @ x)) - y @ A @ x, x, pp.NonNegative())
    assert_solved(solve(pp.Poisson(A, y), pp.NonNegative(), start), minimum)
