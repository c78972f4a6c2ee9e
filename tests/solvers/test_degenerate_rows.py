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
