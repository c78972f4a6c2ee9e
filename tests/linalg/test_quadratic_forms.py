"""The matrix of a quadratic form must be symmetric, but for rounding."""

import pickle

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose
from scipy import sparse

import proxpgd as pp

every_class = pytest.mark.parametrize("cls", [pp.Quadratic, pp.QuadraticPenalty, pp.Ellipsoid])
UPPER = np.array([[4.0, 1.0], [0.0, 2.0]])


@every_class
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "Q", [UPPER, UPPER.T, [[4, 1], [2, 2]], [[1e12, 10], [0, 1e-4]], [[1, 1e-5], [0, 1]]]
)
def test_an_asymmetric_matrix_is_refused(cls, Q, dtype):
    with pytest.raises(ValueError, match=r"Q must be symmetric, but Q\[0, 1\] is"):
        cls(np.array(Q, dtype))


@pytest.mark.parametrize("form", [np.array, sparse.csc_array, sparse.csr_matrix])
def test_both_remedies_in_the_message_work(form):
    with pytest.raises(ValueError, match="one triangle") as caught:
        pp.Quadratic(form(UPPER), [1, 1])
    mirror, rest = str(caught.value).split("mirror it: ")[1].split(". If you")
    for remedy, coupling in (mirror, 1), (rest.split("symmetrise it: ")[1], 0.5):
        Q = eval(remedy, {"Q": form(UPPER), "np": np, "scipy": scipy})
        assert pp.Quadratic(Q).grad([1, 0]).tolist() == [4, coupling]


@pytest.mark.parametrize("cls", [pp.QuadraticPenalty, pp.Ellipsoid])
def test_a_complex_matrix_must_be_hermitian(cls):
    with pytest.raises(ValueError, match="Hermitian"):
        cls([[2, 1j], [1j, 2]])


@every_class
@pytest.mark.parametrize(("computed", "given"), [("f8", "f8"), ("f4", "f4"), ("f4", "f8")])
@pytest.mark.parametrize("inverted", [False, True])
def test_rounding_is_accepted(cls, computed, given, inverted, rng):
    B = (rng.standard_normal((40, 6)) * np.logspace(-3, 3, 6)).astype(computed)
    Q = B.T * rng.random(40).astype(computed) @ B
    Q = (
        scipy.linalg.lu_solve(scipy.linalg.lu_factor(Q), np.eye(6, dtype=computed))
        if inverted
        else Q
    ).astype(given)
    assert (Q != Q.T).any()
    thing, v = cls(Q), rng.standard_normal(6)
    same = cls((Q.astype(float) + Q.T) / 2)
    for each in thing, pickle.loads(pickle.dumps(thing)):
        found, expected = (g.grad(v) if cls is pp.Quadratic else g.prox(v) for g in (each, same))
        assert_allclose(found, expected, rtol=1e-14)
