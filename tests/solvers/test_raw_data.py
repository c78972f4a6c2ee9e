"""Data that lie far from 0 give the answer that the centred data give."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import proxpgd as pp
from tests.solvers.test_huge_entries import assert_proves


def time_series(seed, m=300):
    """Return seconds within a day, amounts of money, and a response."""
    rng = np.random.default_rng(seed)
    t, money = np.sort(rng.integers(0, 86400, m)), np.round(rng.lognormal(11, 1, m), 2)
    return t, money, t / 8640 + rng.standard_normal(m)


@pytest.mark.parametrize(
    "g",
    [pp.Box([0, 0, -np.inf], np.inf), pp.Composed(pp.NonNegative(), [[1, 1e-3, 0], [0, 1, 0]])],
    ids=["bounds", "rows"],
)
@pytest.mark.parametrize("seed", [2, 3, 12, 21])
def test_constrained_median_regression_on_time_stamps_and_ones(seed, g):
    t, money, y = time_series(seed)
    ones, slacks = np.ones(m := len(y)), np.c_[np.eye(m), -np.eye(m)]
    best = linprog(
        np.r_[0, 0, 0, np.full(2 * m, 0.5)],
        A_eq=np.c_[t / 1e4, money / 1e5, ones, slacks],
        b_eq=y,
        bounds=[(0, None), (0, None), (None, None)] + [(0, None)] * (2 * m),
    )
    assert best.x[0] > 0  # So the first constraint is idle in both of its forms.
    f = pp.Quantile(np.c_[1.7e9 + t, money, ones], y, 0.5)
    assert_proves(pp.minimize(f, g, max_iter=400), best.fun)


@pytest.mark.parametrize("level", [1e6, 1e9])
@pytest.mark.parametrize("unevenness", [0.0, 1.0])
def test_convex_regression_far_from_zero(unevenness, level):
    rng, n = np.random.default_rng(11), 2000
    y, widths = 1e3 * np.cumsum(rng.standard_normal(n)), 1 + unevenness * rng.random(n - 1)
    first, second = (
        sparse.eye_array(k - 1, k, k=1) - sparse.eye_array(k - 1, k) for k in (n, n - 1)
    )
    g = pp.Composed(pp.NonNegative(), second @ sparse.diags_array(1 / widths) @ first)
    centred = pp.minimize(pp.LeastSquares(None, y), g)
    raw = pp.minimize(pp.LeastSquares(None, y + level), g, max_iter=400)
    assert raw.success, raw.message
    assert raw.fun == pytest.approx(centred.fun, rel=1e-6)
    assert raw.fun - raw.gap <= centred.fun


def test_a_run_that_is_cut_short_at_a_feasible_point_does_not_blame_the_constraints():
    t, money, y = time_series(0)
    f = pp.LeastSquares(np.c_[t, money], y)
    with pytest.warns(pp.ConvergenceWarning, match="did not pass") as caught:
        pp.minimize(
            f, [pp.NonNegative(), pp.Composed(pp.L1Norm(), [[1, 1]])], step=1e-15, max_iter=5
        )
    assert "common point" not in str(caught[0].message)
