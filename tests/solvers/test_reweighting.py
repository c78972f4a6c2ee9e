"""Nonconvex penalties beside a loss with kinks."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxpgd as pp

ROWS, TRUTH = 80, np.array([3.0, -2.0, 0, 0, 1.5, 2.5, 0, 0, 0, 0, 0, 0])
# Each penalty, the size of its groups, and its slope at a length t.
PENALTIES = {
    "mcp": (ROWS * pp.MCP(0.2, 3.0), 1, lambda t: ROWS * np.maximum(0.2 - t / 3, 0)),
    "scad": (pp.SCAD(4.0, 3.0), 1, lambda t: np.clip((12 - t) / 2, 0, 4)),
    "log-sum": (pp.LogSum(3.0, 0.5), 1, lambda t: 3 / (0.5 + t)),
    "group mcp": (ROWS * pp.GroupMCP(2, 0.2, 9.0), 2, lambda t: ROWS * np.maximum(0.2 - t / 9, 0)),
    "group scad": (pp.GroupSCAD(2, 2.0, 3.0), 2, lambda t: np.clip((6 - t) / 2, 0, 2)),
}
LOSSES = {
    "median": (pp.AbsoluteDeviation, lambda z, b: cp.norm1(z - b)),
    "quantile": (
        partial(pp.Quantile, q=0.7),
        lambda z, b: cp.sum(0.7 * cp.pos(b - z) + 0.3 * cp.pos(z - b)),
    ),
    "hinge": (
        lambda A, b, **options: pp.Hinge(A, b > 0, **options),
        lambda z, b: cp.sum(cp.pos(1 - cp.multiply(np.sign(b), z))),
    ),
}


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((ROWS, len(TRUTH)))
    return A, A @ TRUTH + 0.3 * rng.standard_t(2, ROWS)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_the_result_minimises_its_own_reweighted_problem(loss, penalty, intercept, data):
    (A, b), (make, model), (g, size, slope) = data, LOSSES[loss], PENALTIES[penalty]
    f = make(A, b, intercept=intercept)
    result = pp.minimize(f, g)
    assert (result.success, result.certificate.kind, result.gap) == (True, "stationary", None)
    assert result.fun == pytest.approx(f(result.x) + g(result.x), rel=1e-12)
    lengths, x = np.linalg.norm(result.x.reshape(-1, size), axis=1), cp.Variable(len(TRUTH))
    norms = cp.norm(cp.reshape(x, (len(lengths), size), order="C"), 2, axis=1)
    objective = model(A @ x + intercept * cp.Variable(), b) + slope(lengths) @ norms
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    assert f(result.x) + slope(lengths) @ lengths == pytest.approx(least, rel=1e-6)


def test_a_strong_signal_gets_the_unpenalised_fit_on_its_support(data):
    """The weight is three standard deviations of the slope along a feature with no effect."""
    (A, b), support = data, TRUTH != 0
    result = pp.minimize(pp.AbsoluteDeviation(A, b), ROWS * pp.MCP(0.35))
    assert_array_equal(result.x != 0, support)
    assert_allclose(result.x[support], pp.minimize(pp.AbsoluteDeviation(A[:, support], b)).x)


def test_certify_tells_the_result_from_the_first_convex_solution(data):
    f, g = pp.AbsoluteDeviation(*data), PENALTIES["mcp"][0]
    points = pp.minimize(f, g).x, pp.minimize(f, pp.L1Norm(ROWS * 0.2)).x
    good, bad = (pp.certify(f, g, x) for x in points)
    assert (good.kind, good.gap) == ("stationary", None)
    assert max(good.primal_residual, good.dual_residual) < 1e-6
    assert max(bad.primal_residual, bad.dual_residual) > 1e-4


def test_a_run_that_is_cut_short_reports_the_true_objective_and_goes_on(data):
    f, g, seen = pp.AbsoluteDeviation(*data), PENALTIES["mcp"][0], []
    with pytest.warns(pp.ConvergenceWarning):
        short = pp.minimize(f, g, max_iter=4, callback=lambda s: seen.append((s.fun, s.x)))
    assert_allclose([fun for fun, _ in seen], [f(x) + g(x) for _, x in seen])
    result = pp.minimize(f, g, short)
    assert result.fun == pytest.approx(pp.minimize(f, g).fun)
    assert pp.minimize(f, g, result).nit == 0


def test_a_path_is_stationary_at_every_point(data):
    f = pp.Quantile(*data, 0.7, intercept=True)
    results = pp.path(f, lambda w: ROWS * pp.SCAD(w), weights=[1.0, 0.3, 0.1, 0.03])
    assert [result.success for result in results] == [True] * 4
    assert not results[0].x.any()
    assert results[-1].x[TRUTH != 0].all()


def test_an_infinite_weight_pins_its_entry(data):
    result = pp.minimize(pp.AbsoluteDeviation(*data), pp.MCP(np.r_[np.inf, np.full(11, 5.0)]))
    assert result.success
    assert result.x[0] == 0
