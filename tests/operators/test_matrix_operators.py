"""Functions of a matrix, and the quadratic: hard inputs, bad parameters and larger cases."""

import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import proxpgd as pp


def gaussian(rng, shape, dtype):
    x = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    return (x if np.dtype(dtype).kind == "c" else x.real).astype(dtype)


def second_differences(d):
    """Return a singular semidefinite matrix whose diagonal is not dominant."""
    D = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(d - 2, d))
    return D.T @ D


@pytest.mark.parametrize(
    ("op", "v", "expected"),
    [
        (pp.PSDCone(), [-1e17, 1], [0, 1]),
        (pp.NuclearBall(), [1e17, -1e17, 0], [0.5, -0.5, 0]),
        (pp.NuclearBall(0), [1, 2], [0, 0]),
        (pp.SpectralBall(), [3e200 + 4e200j, 0], [0.6 + 0.8j, 0]),
        (pp.NuclearNorm(inf), [1, 2], [0, 0]),
        (pp.NegativeLogDet(), [1e17, 0, -1e17], [1e17, 1, 1e-17]),
    ],
)
def test_hard_diagonals(op, v, expected):
    x = op.prox(np.diag(v))
    assert_allclose(x, np.diag(expected), rtol=1e-14)
    assert op(x) < inf


@pytest.mark.parametrize("op", [pp.PSDCone(), pp.NuclearBall(9), pp.SpectralBall(9)], ids=repr)
def test_an_interior_point_stays(op):
    v = np.array([[2.0, 0.3], [0.3, 1.1]])
    assert_array_equal(op.project(v), v)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, float, complex])
@pytest.mark.parametrize("scale", [1e4, 1e17, 1e30])
@pytest.mark.parametrize("n", [2, 40])
def test_log_det_stays_definite(dtype, scale, n, rng):
    v, op = scale * gaussian(rng, (20, n, n), dtype), pp.NegativeLogDet()
    x = op.prox(v)
    assert abs(op(x)) < inf
    assert_array_equal(x, x.conj().mT)
    assert_allclose(x, pp.PSDCone().project(v), atol=2 + 200 * np.finfo(dtype).eps * scale)


@pytest.mark.parametrize("x", [[[1, 1], [1, 1]], [[-1, 0], [0, -1]], [[2, 1], [0, 2]]])
def test_log_det_is_infinite_outside_its_domain(x):
    assert pp.NegativeLogDet()(x) == inf


@pytest.mark.parametrize("dtype", [float, complex])
def test_larger_matrices_are_optimal(dtype, rng):
    v = gaussian(rng, (60, 40), dtype)
    for ball in pp.NuclearBall(30), pp.SpectralBall(5):
        x = ball.project(v)
        assert ball.contains(x)
        assert np.vdot(v - x, x).real == pytest.approx(ball.support(v - x), rel=1e-12)
    assert_allclose(pp.NuclearNorm(5).prox(v), v - pp.SpectralBall(5).project(v), atol=1e-12)
    h = v[:40] + v[:40].conj().T
    x = pp.PSDCone().project(h)
    assert min(np.linalg.eigvalsh([x, x - h]).flat) > -1e-12
    assert_allclose(x @ (x - h), 0, atol=1e-11)
    x = pp.NegativeLogDet(2).prox(h, 1.5)
    assert_allclose(x @ (x - h), 3 * np.eye(40), atol=1e-11)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("d", [200, 100_000])
def test_quadratic_is_optimal_at_any_step(d, dtype, rng):
    Q, c, v = second_differences(d), rng.standard_normal(d), gaussian(rng, (2, d), dtype)
    op = pp.QuadraticPenalty(Q, c)
    for step in 0.1, 30.0, 0.1:
        x = op.prox(v, step, axis=1)
        assert_allclose(x + step * (x @ Q + c), v, atol=1e-10)


def test_sparse_conjugate(rng):
    Q = sparse.block_diag([second_differences(6)] * 100)
    op, x = pp.QuadraticPenalty(Q), rng.standard_normal(600)
    y = np.stack([Q @ x, Q @ x + 1e-6])
    assert_allclose(op._conjugate_stack(y, np.zeros_like(y)), [op(x), inf], rtol=1e-10)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("square", lambda: pp.PSDCone().project(np.ones((2, 3)))),
        ("takes matrices", lambda: pp.NuclearNorm().prox([1, 2])),
        ("limited to order", lambda: pp.PSDCone().project(np.broadcast_to(0.0, (30_000, 30_000)))),
        ("the set is empty: ", lambda: pp.NuclearBall(-1)),
        ("the set is empty: ", lambda: pp.SpectralBall(-1)),
        ("single number", lambda: pp.NuclearNorm([1, 2])),
        ("must be positive", lambda: pp.NegativeLogDet(0)),
        ("square", lambda: pp.QuadraticPenalty(np.ones((2, 3)))),
        ("c must have shape", lambda: pp.QuadraticPenalty(np.eye(2), [1])),
        ("semidefinite", lambda: pp.QuadraticPenalty([[1, 2], [2, 1]])),
        (
            "semidefinite",
            lambda: pp.QuadraticPenalty(second_differences(600) - 1e-6 * sparse.eye_array(600)),
        ),
        ("smaller", lambda: pp.QuadraticPenalty(second_differences(600)).prox(np.ones(600), 1e30)),
    ],
)
def test_bad_parameters(message, call):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("scale", [1.0, 1e-3, 1e200])
@pytest.mark.parametrize(
    "cls",
    [pp.PSDCone, pp.Spectraplex, pp.NegativeLogDet, pp.NuclearNorm, pp.NuclearBall, pp.Stiefel],
)
def test_one_small_matrix_is_as_in_a_batch(cls, scale, rng):
    v = scale * rng.standard_normal((2, 6, 6))
    expected = cls().prox(v, 0.5)[0]
    for matrix in v[0], np.asfortranarray(v[0]), np.repeat(v[0], 2, axis=1)[:, ::2]:
        x = cls().prox(matrix, 0.5)
        assert not np.shares_memory(x, matrix)
        assert np.abs(x - expected).max() <= 1e-13 * np.abs(expected).max()


def test_a_lift_obeys_a_subclass_on_a_small_matrix():
    class Doubled(pp.L1Norm):
        _symmetry = "signed"

        def prox(self, v, step=1.0, axis=None, out=None):
            return super().prox(v, 2 * step, axis, out)

    x = pp.SingularValueLift(Doubled()).prox(np.diag([3.0, 1.0]))
    assert np.abs(x - np.diag([1.0, 0.0])).max() <= 1e-15
