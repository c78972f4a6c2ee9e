"""Huber's loss and the squared hinge beside several terms, with few rows that have curvature."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import proxpgd as pp

ROWS, COLUMNS, DELTA = 30, 50, 1e-3


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((ROWS, COLUMNS)) * 10 ** rng.uniform(-1, 1, COLUMNS)
    weights = rng.random(ROWS) * (np.arange(ROWS) > 2)
    return A, rng.standard_t(3, ROWS), {"weights": weights, "offset": rng.random(ROWS)}


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", ["huber", "squared hinge"])
def test_a_sum_with_a_fused_penalty_takes_few_steps(loss, intercept, layout, data):
    (A, b, options), x = data, cp.Variable(COLUMNS)
    z = A @ x + options["offset"] + intercept * cp.Variable()
    if loss == "huber":
        f = pp.Huber(layout(A), b, DELTA, intercept=intercept, **options) / DELTA
        rows = cp.huber(z - b, DELTA) / (2 * DELTA)
    else:
        f = 3 * pp.SquaredHinge(layout(A), b > 0, intercept=intercept, **options)
        rows = 3 * cp.square(cp.pos(1 - cp.multiply(np.sign(b), z)))
    differences = np.diff(np.eye(COLUMNS), axis=0)
    terms = [pp.Composed(pp.L1Norm(0.5), differences), pp.Box(-0.2, 0.2)]
    result = pp.minimize(f + pp.SquaredL2Norm(0.01), terms, max_iter=40)
    objective = options["weights"] @ rows + cp.sum_squares(x) / 200 + cp.norm1(differences @ x) / 2
    least = cp.Problem(cp.Minimize(objective), [cp.abs(x) <= 0.2]).solve(cp.CLARABEL)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-6)


@pytest.mark.filterwarnings("ignore::proxpgd.ConvergenceWarning")
@pytest.mark.parametrize(("slope", "status"), [(0.9, "converged"), (1.1, "unbounded")])
def test_a_ray_has_to_outweigh_the_clipped_slope(slope, status):
    f = pp.Huber(np.eye(2), [5.0, -3.0]) + pp.Linear([-slope, 0.0])
    assert pp.minimize(f, pp.Composed(pp.NonNegative(), [[1.0, 1.0]])).status == status
