"""The products and factors behind a step with semidefinite cones, against their definitions."""

import numpy as np
import pytest
from scipy import sparse

from proxpgd.linalg import schur
from proxpgd.linalg.householder import Householder
from proxpgd.linalg.stacked import dense

STACKS = [(5, 2), (1, 3), (2, 6)]


def _problem(share):
    """Return the rows of some cones, their roots, and the scaled matrices of each stack."""
    rng, blocks, roots, scaled = np.random.default_rng(0), [], [], []
    for count, n in STACKS:
        shape = (9, count, n, n)
        A = rng.normal(size=shape) * (rng.random(shape) < share * (n != 3))
        A, G = A + A.mT, rng.normal(size=shape[1:])
        blocks.append(A.reshape(9, -1).T)
        roots.append(G)
        scaled.append(G.mT @ A @ G)
    return sparse.csr_array(np.vstack(blocks)), roots, scaled


@pytest.mark.parametrize("share", [0.03, 1.0])
@pytest.mark.parametrize("by_blas", [False, True])
@pytest.mark.parametrize("is_dense", [False, True])
def test_the_complement_is_the_gram_matrix_of_the_scaled_rows(share, by_blas, is_dense):
    A, roots, scaled = _problem(share)
    complement = schur.Complement(A, STACKS)
    complement.is_dense = is_dense
    for _, part in complement._parts:
        part._is_dense = by_blas
    H = dense(complement.form(roots, [G @ G.mT for G in roots]))
    columns = np.hstack([own.reshape(9, -1) for own in scaled])
    np.testing.assert_allclose(np.triu(H), np.triu(columns @ columns.T), atol=1e-9)


@pytest.mark.parametrize("share", [0.03, 1.0])
def test_congruences_are_the_upper_triangles_of_the_scaled_rows(share):
    A, roots, scaled = _problem(share)
    triangles = [own[..., np.tri(own.shape[-1], dtype=bool).T].reshape(9, -1) for own in scaled]
    expected = np.hstack([*triangles, np.zeros((9, 2))])
    schur.Congruences(A, STACKS).write(roots, found := np.zeros(expected.shape))
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(4, 1), (5, 5), (90, 70)])
def test_reflections_turn_a_matrix_into_its_triangle_and_back(shape):
    A = np.random.default_rng(0).normal(size=shape)
    A[1:, 0] = 0.0  # This column needs no reflection.
    factors, turned = Householder(A), A.T.copy()
    for column in turned:
        factors.apply(column, transposed=True)
    np.testing.assert_allclose(turned.T, np.eye(*shape) @ np.triu(factors.R), atol=1e-12)
    for column in turned:
        factors.apply(column)
    np.testing.assert_allclose(turned.T, A, atol=1e-12)
