"""The projection onto a polyhedron, where it takes in and drops many faces."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import nnls

import proxpgd as pp
from proxpgd.operators.sets.active_faces import _Faces


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_array, sparse.coo_array, np.asarray])
def test_differences_give_isotonic_regression(form, rng):
    n = 200
    D, v = np.eye(n - 1, n) - np.eye(n - 1, n, k=1), rng.standard_normal(n)
    x = pp.Polyhedron(form(D), np.zeros(n - 1)).project(v)
    np.testing.assert_allclose(x, pp.MonotoneCone().project(v), rtol=0, atol=1e-13)


def test_a_far_point_goes_to_a_vertex(rng):
    A, v = rng.standard_normal((150, 40)), 100 * rng.standard_normal(40)
    x = pp.Polyhedron(A, np.ones(150)).project(v)
    assert (A @ x).max() <= 1 + 1e-12
    assert nnls(A[A @ x > 1 - 1e-10].T, v - x)[1] <= 1e-10


def test_the_factors_follow_the_faces_as_they_come_and_go(rng):
    d = 40
    A, faces = rng.standard_normal((300, d)), _Faces(d)
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    for row, a in enumerate(A):
        if len(faces.rows) == d or (faces.rows and rng.random() < 0.4):
            faces.drop(int(rng.integers(len(faces.rows))))
        faces.add(row, 0.0, *faces.split(a))
        Q, k, weights = faces.Q, len(faces.rows), rng.standard_normal(len(faces.rows))
        np.testing.assert_allclose(Q.T @ Q, np.eye(k), atol=1e-13)
        np.testing.assert_allclose(faces.solve(weights @ A[faces.rows] @ Q), weights, atol=1e-9)
