"""The solver repairs a poor factor by further steps, so only a direct test would notice one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from proxpgd.kernels.solve.cholesky import factorise


@pytest.mark.parametrize("density", [0.03, 1.0])
@pytest.mark.parametrize("order", [0, 1, 3, 4, 5, 9, 38, 50])
def test_a_principal_submatrix(order, density, rng):
    B = rng.standard_normal((70, 50)) * (rng.random((70, 50)) < density)
    H, index, factor = B.T @ B + np.eye(50), rng.permutation(50)[:order], np.full((50, 50), np.nan)
    assert factorise(H, index, 0.0, factor) == order
    expected = np.linalg.cholesky(H[np.ix_(index, index)], upper=True)
    assert_allclose(np.triu(factor[:order, :order]), expected, rtol=0, atol=1e-13)
    assert np.isnan(factor[order:]).all()
    assert np.isnan(factor[:, order:]).all()


def test_it_stops_at_the_rank(rng):
    B, factor = rng.standard_normal((10, 20)), np.empty((20, 20))
    assert factorise(B.T @ B, np.arange(20), 1e-9, factor) == 10
    R = np.triu(factor[:10, :10])
    assert_allclose(R.T @ R, B[:, :10].T @ B[:, :10], rtol=0, atol=1e-12)
