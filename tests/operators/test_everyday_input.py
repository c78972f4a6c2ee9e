"""Missing bounds, rounded covariances and colour images."""

import pickle
from math import inf

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import proxpgd as pp
from proxpgd.testing import check_operator

A = np.array([[1.0, 2.0], [1.0, -1.0]])


@pytest.mark.parametrize(
    ("g", "same"),
    [
        (pp.Polyhedron(A, [inf, 1]), pp.HalfSpace(A[1], 1)),
        (pp.Polyhedron(sparse.csr_array(A), [1, inf]), pp.HalfSpace(A[0], 1)),
        (pp.Polyhedron(A, [inf, inf]), pp.Box()),
        (pp.HalfSpace(A[0], inf), pp.Box()),
        (pp.BoxHalfSpace(A[0], inf, -1, [inf, 2]), pp.Box(-1, [inf, 2])),
    ],
    ids=repr,
)
def test_an_infinite_bound_frees_its_row(g, same):
    v, f = np.array([9.0, 4.0]), pp.LeastSquares(A, [30, 9])
    assert_allclose(pickle.loads(pickle.dumps(g)).project(v), same.project(v))
    for others in [], [pp.L1Norm()], [pp.Box(-5, 5)], [pp.HalfSpace([0, 1], 1)]:
        expected = pp.minimize(f, [same, *others]).x
        assert_allclose(pp.minimize(f, [g, *others]).x, expected, atol=1e-6)
    check_operator(g, (2,), examples=5)


@pytest.mark.parametrize(
    "build",
    [
        lambda b: pp.Polyhedron(A, [b, 1]),
        lambda b: pp.HalfSpace(A[0], b),
        lambda b: pp.BoxHalfSpace(1, b, 0, 1),
    ],
)
def test_a_bound_of_minus_infinity_is_empty(build):
    with pytest.raises(ValueError, match="empty"):
        build(-inf)


def covariance(seed, unit=0, spread=0):
    rng = np.random.default_rng(seed)
    samples = rng.normal(size=(6, 3)) + unit * rng.normal(size=(6, 3))
    samples *= np.logspace(0, spread, 6)[:, None]
    return np.cov(samples), np.cov(samples, dtype="F" if unit else "f")


@pytest.mark.parametrize("spread", [0, 4])
@pytest.mark.parametrize("unit", [0, 1j])
@pytest.mark.parametrize("seed", range(3))
def test_a_covariance_in_single_precision_is_semidefinite(seed, unit, spread):
    exact, rounded = covariance(seed, unit, spread)
    v, scales = np.arange(6.0), np.sqrt(np.outer(exact.diagonal(), exact.diagonal()).real)
    for g in pp.Ellipsoid(rounded), pp.QuadraticPenalty(rounded):
        assert (abs(g.Q - exact) < 1e-6 * scales).all()
        assert_array_equal(pickle.loads(pickle.dumps(g)).prox(v), g.prox(v))
    pp.QuadraticPenalty(sparse.csr_array(rounded))
    if not unit:
        result = pp.minimize(pp.Quadratic(rounded), pp.Simplex())
        assert result.success
        assert result.gap is not None
        assert pickle.loads(pickle.dumps(pp.Quadratic(rounded))).convex


def test_more_than_rounding_is_refused():
    exact, rounded = covariance(0)
    for Q in rounded.astype(float), (exact - 1e-4 * np.eye(6)).astype("f"), np.diag([1, -1e-9]):
        assert not pp.Quadratic(Q).convex
        for cls in pp.Ellipsoid, pp.QuadraticPenalty:
            with pytest.raises(ValueError, match="semidefinite"):
                cls(Q)


every_variation = pytest.mark.parametrize(
    "cls", [pp.TotalVariation2D, pp.AnisotropicTotalVariation2D]
)


@every_variation
@pytest.mark.parametrize("channels", [3, 4])
def test_a_colour_image_warns(cls, channels, rng):
    image = rng.random((6, 5, channels))
    for call in (
        cls(0.1).prox,
        cls(0.1),
        (2 * cls(0.1)).prox,
        lambda y: pp.minimize(pp.LeastSquares(None, y), cls(0.1)),
    ):
        with pytest.warns(UserWarning, match="channel_axis=-1") as caught:
            call(image)
        assert caught[0].filename == __file__


@every_variation
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_each_channel_is_an_image(cls, axis, rng):
    planes = rng.random((3, 6, 5))
    image, g, grey = np.moveaxis(planes, 0, axis), cls(0.1, channel_axis=axis), cls(0.1)
    expected = np.moveaxis(grey.prox(planes), 0, axis)
    assert_array_equal(pickle.loads(pickle.dumps(g)).prox(image), expected)
    assert g(image) == pytest.approx(grey(planes))
    result = pp.minimize(pp.LeastSquares(None, image), g)
    assert result.gap < 1e-6
    assert_allclose(result.x, expected, atol=1e-3)
    with pytest.raises(ValueError, match="two more"):
        g.prox(planes[0])


@every_variation
def test_channels_against_cvxpy(cls):
    check_operator(cls(0.3, channel_axis=-1), (2, 3, 2), examples=5)
