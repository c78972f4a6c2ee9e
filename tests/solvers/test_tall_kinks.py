"""Thousands of kinks beside a constraint or a penalty, whose multipliers must outweigh them all."""

import cvxpy as cp
import numpy as np
import pytest

import proxpgd as pp


def regression(seed, rows, columns):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns))
    return A, A[:, :6] @ (2 * rng.standard_normal(6)) + 0.5 * rng.standard_t(3, rows)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "g",
    [pp.L1Ball(2.0), pp.GroupL1Ball(2, 2.0), pp.Composed(pp.L1Ball(2.0), np.diff(np.eye(12)).T)],
    ids=["ball", "groups", "differences"],
)
def test_a_tight_ball_takes_few_steps(g, seed):
    A, b = regression(seed, 3000, 12)
    result = pp.minimize(pp.AbsoluteDeviation(A, b), g, max_iter=45)
    assert result.success
    assert result.gap <= 1e-6 * result.fun


def test_a_ball_has_the_zeros_of_its_vertex():
    (A, b), x = regression(0, 300, 30), cp.Variable(30)
    least = cp.Problem(cp.Minimize(cp.norm1(A @ x - b)), [cp.norm1(x) <= 2]).solve(cp.CLARABEL)
    result = pp.minimize(pp.AbsoluteDeviation(A, b), pp.L1Ball(2.0))
    assert result.fun == pytest.approx(least, rel=1e-7)
    assert np.array_equal(result.x != 0, np.abs(x.value) > 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_zeros_are_exact_where_the_first_finish_fails(seed):
    f = pp.Quantile(*regression(seed, 3000, 60), 0.5)
    x = pp.minimize(f, pp.L1Norm(0.4 * np.abs(f.grad(np.zeros(60))).max())).x
    assert 0 < np.count_nonzero(x) <= 6
