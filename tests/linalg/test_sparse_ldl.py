"""Sparse LDLᵀ."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from proxpgd.linalg.sparse_ldl import LDL

REGULAR = np.array([[4.0, 1, 0], [1, 3, 0], [0, 0, -2]])
PATTERN = sparse.triu(sparse.csc_array(REGULAR), format="csc")


@pytest.mark.parametrize("is_update", [False, True])
@pytest.mark.parametrize("entries", [[1, 1, 1, -2], [0, 1, 0, -2], [4, 1, 3, 0]])
def test_a_zero_pivot_is_noticed_and_a_retry_succeeds(entries, is_update):
    factors, singular = LDL(), PATTERN.copy()
    singular.data[:] = entries
    if is_update:
        factors.factorise(2 * PATTERN)
    with pytest.raises(np.linalg.LinAlgError):
        factors.factorise(singular)
    factors.factorise(PATTERN)
    assert_allclose(REGULAR @ factors.solve(np.ones(3)), 1)
