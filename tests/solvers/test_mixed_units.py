"""Curved and sorted terms are solved, with a proof, in any units and on collinear columns."""

import cvxpy as cp
import numpy as np
import pytest

import proxpgd as pp
from proxpgd.problem.problem import Evaluation
from proxpgd.solvers.methods.conic.curvature import hessian_at
from proxpgd.solvers.reductions.statement import state
from tests.solvers.test_hard_fits import minimum_of
from tests.solvers.test_hard_verdicts import assert_solved, solve

UNITS = np.array([1e6, 1e-5, 1, 1e-3, 1e4, 1e2])
N = len(UNITS)
ONES = np.ones(N)

# Each gives a term on x = u / s, whose value at that x does not depend on s.
CURVED = {
    "barrier": lambda s: pp.Composed(pp.LogBarrier(), np.diag(s)),
    "entropy": lambda s: pp.Composed(pp.NegativeEntropy(), np.diag(s)),
    "divergence": lambda s: pp.KLDivergence(1 / s, s),
    "sorted norm": lambda s: pp.Composed(pp.SortedL1Norm(np.linspace(2, 1, N)), np.diag(s)),
    "lp ball": lambda s: pp.Composed(pp.LpBall(3, 1.5), np.diag(s)),
}
COUPLED = {
    "hyperplane": lambda s: pp.Hyperplane(s, 1.0),
    "l1 ball": lambda s: pp.L1Ball(1.0, weights=s),
    "ellipsoid": lambda s: pp.Ellipsoid((np.eye(N) + 0.5) * np.outer(s, s), 1.0),
    "quadratic": lambda s: pp.QuadraticPenalty((np.eye(N) + 0.5) * np.outer(s, s)),
}


def data(rng):
    Z = rng.standard_normal((30, N))
    return Z, Z @ rng.standard_normal(N) + rng.standard_normal(30)


def assert_proven(result, minimum):
    assert_solved(result, minimum)
    assert result.certificate.kind == "gap"


def plain(term):
    """Return a term in units of 1 without its identity matrix."""
    return term.g if isinstance(term, pp.Composed) else term


@pytest.mark.parametrize("coupled", COUPLED.values(), ids=list(COUPLED))
@pytest.mark.parametrize("curved", CURVED.values(), ids=list(CURVED))
def test_the_units_of_the_columns_do_not_matter(curved, coupled, rng):
    (Z, b), u = data(rng), cp.Variable(N)
    minimum = minimum_of(cp.norm1(Z @ u + cp.Variable() - b), u, plain(curved(ONES)), coupled(ONES))
    f = pp.AbsoluteDeviation(Z * UNITS, b, intercept=True)
    assert_proven(solve(f, [curved(UNITS), coupled(UNITS)]), minimum)


@pytest.mark.parametrize("curved", CURVED.values(), ids=list(CURVED))
def test_the_units_of_the_rows_do_not_matter(curved, rng):
    K, c, u = rng.standard_normal((N, N)), 5 * rng.standard_normal(N), cp.Variable(N)
    g = plain(curved(ONES))
    minimum = minimum_of(c @ u, u, g, pp.Polyhedron(np.vstack([K, -K]), np.ones(2 * N)))
    rows = pp.Composed(pp.Box(-UNITS, UNITS), UNITS[:, None] * K)
    assert_proven(solve(pp.Linear(c), [g, rows]), minimum)


@pytest.mark.parametrize("p", [1.5, 3])
@pytest.mark.parametrize("loss", [pp.Huber, pp.AbsoluteDeviation])
def test_an_lp_ball_on_columns_in_mixed_units(loss, p, rng):
    (Z, b), u, units = data(rng), cp.Variable(N), np.logspace(-3, 3, N)
    fit = cp.sum(cp.huber(Z @ u - b)) / 2 if loss is pp.Huber else cp.norm1(Z @ u - b)
    minimum = minimum_of(fit, u / units, g := pp.LpBall(p, 1.0))
    assert_proven(solve(loss(Z * units, b), g), minimum)


@pytest.mark.parametrize("weight", [1e-3, 1e-6])
def test_a_sorted_norm_on_collinear_columns(weight):
    rng, g = np.random.default_rng(1), pp.SortedL1Norm(weight * np.linspace(2, 1, 10))
    Z, u = rng.standard_normal((60, 10)), cp.Variable(10)
    A, b = Z[:, :1] + 1e-4 * Z, Z @ rng.standard_normal(10) + rng.standard_normal(60)
    # The reference is solved in orthonormal columns.
    Q, R = np.linalg.qr(A)
    penalty = cp.dotsort(cp.abs(weight * np.linalg.inv(R) @ u), np.linspace(2, 1, 10))
    minimum = minimum_of(cp.sum_squares(Q @ u - b) / 2 + penalty, u)
    assert_proven(solve(pp.LeastSquares(A, b), g), minimum)


@pytest.mark.filterwarnings("ignore::proxpgd.ConvergenceWarning")
def test_a_ray_is_found_beside_a_sorted_norm(rng):
    c, a, norm = 8 * rng.standard_normal(N), rng.standard_normal(N), CURVED["sorted norm"](UNITS)
    result = pp.minimize(pp.Linear(c * UNITS), [norm, pp.Hyperplane(a * UNITS, 1.0)], max_iter=500)
    assert result.status == "unbounded"
    d = result.certificate.ray
    assert c @ (u := d * UNITS) + norm(d) < 0
    assert abs(a @ u) <= 1e-10 * np.abs(u).max()


def test_a_variation_behind_a_matrix_is_split_and_keeps_its_multiplier(rng):
    Y, s, g = rng.standard_normal((3, 4)), np.array([1e4, 1, 1e-3]), pp.TotalVariation2D(0.3)
    U, K = cp.Variable(Y.shape), np.diag(s)
    minimum = minimum_of(cp.sum_squares(U - Y) / 2, U, g, pp.NuclearNorm())
    result = solve(pp.LeastSquares(K, Y), [pp.Composed(g, K), pp.Composed(pp.NuclearNorm(), K)])
    assert_proven(result, minimum)
    np.testing.assert_allclose(sum(result.multipliers), Y - K @ result.x, atol=1e-7)


def test_differences_give_a_hessian_in_any_units(rng):
    Z, b = data(rng)
    A, u = Z * UNITS, rng.standard_normal(N) * [1, 1, 0, 1, 0, 1]
    f = pp.Function(
        lambda x: np.log(np.cosh(A @ x - b)).sum(), lambda x: np.tanh(A @ x - b) @ A, convex=True
    )
    problem = state(f, None, u / UNITS, "x0", split_kinks=False).problem
    H = hessian_at(problem, Evaluation(problem, problem.x0)).dense() / np.outer(UNITS, UNITS)
    np.testing.assert_allclose(H, Z.T / np.cosh(Z @ u - b) ** 2 @ Z, atol=1e-3)


def test_a_multiplier_that_underflows_raises_no_error():
    rows = pp.Composed(pp.Box(upper=1e3), np.ones((1, 2)))
    g = [pp.KLDivergence([1e-6, 1.0]), rows]
    certificate = pp.certify(None, g, [1e-6, 1.0], multipliers=[[5e-324, 0.0], [0.0]])
    assert certificate.gap <= 1e-12
