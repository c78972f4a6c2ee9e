"""The quick tests of the constructors accept and refuse just what the thorough ones do."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import proxpgd as pp
from proxpgd.losses.linear_model import signed_labels

SPECIAL = [-np.inf, -1e308, -1.0, 0.0, 1.0, 1e308, np.inf, np.nan]


def accepts(build, *arguments):
    try:
        build(*arguments)
    except ValueError:
        return False
    return True


@pytest.mark.parametrize("form", [float, np.float64, lambda x: np.array([x, x])])
def test_special_numbers(form):
    for x in SPECIAL:
        assert accepts(pp.Point, form(x)) == np.isfinite(x)
        assert accepts(pp.L1Norm, form(x)) == (x >= 0)
        assert accepts(pp.SquaredL2Norm, form(x)) == (0 <= x < np.inf)
    for low, high in product(SPECIAL, repeat=2):
        has_points = low <= high and low < np.inf and high > -np.inf
        assert accepts(pp.Box, form(low), form(high)) == has_points


def test_labels_are_of_one_of_the_two_kinds():
    for labels in product([-1.0, 0.0, 1.0, 2.0, 1e-30], repeat=3):
        valid = set(labels) <= {-1, 1} or set(labels) <= {0, 1}
        assert accepts(signed_labels, labels) == valid
        if valid:
            assert_array_equal(signed_labels(labels), np.where(np.array(labels) > 0, 1, -1))


@pytest.mark.parametrize("form", [np.array, sparse.csc_matrix, sparse.csr_array])
def test_every_pattern_is_told_from_its_transpose(form):
    for entries in product([0.0, 1.0], repeat=6):
        Q = np.eye(3)
        Q[np.eye(3) == 0] = entries
        assert accepts(pp.Quadratic, form(Q)) == (Q == Q.T).all()


def test_a_sparse_matrix_that_was_changed_in_place_is_checked_again():
    A = sparse.csr_array([[1.0, 2.0]])
    assert A.has_canonical_format
    A.indices[:] = 1
    assert pp.Composed(pp.L1Norm(), A)._map.matrix.nnz == 1
    assert_array_equal(A.indices, [1, 1])
    A.data = A.data[:1]
    assert not accepts(pp.Composed, pp.L1Norm(), A)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_rows_wait_for_their_first_use_only_if_they_can_show_no_fault(form):
    A = form(np.array([[1.0, 1.0, 0.0], [0.0, 0.0, 2.0]]))
    for g, work in (pp.Affine(A, [-2, -2]), "_equations"), (pp.Polyhedron(A, [-2, -2]), "_point"):
        assert work not in vars(g)
        assert_allclose(g.project(np.zeros(3)), -1.0)
    opposed = form(np.array([[0.1, 0.7, 0.3], [-0.3, -2.1, -0.9]]))
    for kind in pp.Affine, pp.Polyhedron:
        with pytest.raises(ValueError, match="the set is empty"):
            kind(opposed, [-1.0, -1.0])
        with pytest.raises(ValueError, match="overflows"):
            kind(1e-300 * A, [1e40, 1.0])
