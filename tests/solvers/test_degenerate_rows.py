"""Rows whose terms vanish at a solution still have to hold to the rounding of those terms."""

import numpy as np
import pytest
from scipy import sparse

import proxpgd as pp


@pytest.mark.parametrize("seed", range(3))
def test_right_hand_sides_of_the_size_of_rounding_are_met(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((60, 150)) * (rng.random((60, 150)) < 0.04)
    large = rng.random(150) < 0.1
    x = np.where(large, 1.0, 1e-16) * rng.random(150)
    c, b = ~large * rng.random(150) - rng.standard_normal(60) @ A, A @ x
    terms = [pp.NonNegative(), pp.Composed(pp.Point(b), sparse.csr_array(A))]
    result = pp.minimize(pp.Linear(c), terms, max_iter=40)
    assert result.success
    assert result.fun == pytest.approx(c @ x, rel=1e-9)
    assert (np.abs(A @ result.x - b) <= 1e-12 * (np.abs(A) @ result.x)).all()


def rounded_row(bound):
    """With x >= 0, the first row holds only if its bound is at least 0."""
    rows = [[1.0, 2.0, 0.0], [1.0, 0.0, 1.0]]
    return [pp.NonNegative(), pp.Composed(pp.Box([bound, 500.0], [bound, np.inf]), rows)]


def test_a_bound_that_only_its_rounding_makes_infeasible_is_read_as_0():
    result = pp.minimize(pp.Linear([1.0, 1.0, 2.0]), rounded_row(-8.9e-16), max_iter=100)
    assert result.success
    assert result.x == pytest.approx([0, 0, 500], rel=1e-12, abs=1e-15)


def test_a_small_bound_that_is_more_than_rounding_is_kept():
    with pytest.warns(pp.ConvergenceWarning):
        result = pp.minimize(pp.Linear([1.0, 1.0, 2.0]), rounded_row(-1e-6), max_iter=300)
    assert result.status == "infeasible"


def test_a_tiny_bound_counts_where_its_price_is_high():
    result = pp.minimize(pp.Linear([1e15, 1e15, 2.0]), rounded_row(2e-12), max_iter=300)
    assert result.success
    assert result.fun == pytest.approx(2000, rel=1e-6)
