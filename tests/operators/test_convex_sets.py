"""Planes, cut boxes, curved balls, cones and sets of matrices, on hard and on large input."""

from fractions import Fraction

import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

import proxpgd as pp
from verify import exact

EPS = np.finfo(float).eps
CAPPED = pp.BoxHyperplane(1, 1.5, 0, 1)

PROJECTIONS = {
    "stalled alternation": (pp.BoxHyperplane(1, 1, 0, 1), [10, 3], [1, 0]),
    "ties at a boundary": (pp.L1Cone(), [-0.5, 1, 1], [1 / 3, 1 / 6, 1 / 6]),
    "cancellation": (CAPPED, [1e17, 1e17, 0], [0.75, 0.75, 0]),
    "small entries beside a huge one": (CAPPED, [1e150, 0.3, 0.4], [1, 0.2, 0.3]),
    "overflow": (CAPPED, [1.7e308, 1.7e308, -1.7e308], [0.75, 0.75, 0]),
    "overflow of a sum": (
        pp.BoxHyperplane(1, 0, -inf, inf),
        [1e308] * 4 + [0],
        [2e307] * 4 + [-8e307],
    ),
    "largest bounds": (pp.BoxHyperplane(1, 1, 0, 1.7e308), [-3, -3, -9], [0.5, 0.5, 0]),
    "a corner by rounding": (pp.BoxHyperplane(1, 1, 0, 1 / 49), [0] * 49, [1 / 49] * 49),
    "signs and zeros": (pp.BoxHyperplane([1, -1, 0], 1, 0, [inf, 1, 2]), [0, 0, 5], [1, 0, 2]),
    "a slack cut": (pp.BoxHalfSpace(-1, 0, -1, 1), [5, -0.5], [1, -0.5]),
    "the far face of a slab": (pp.Slab([1, 1], -1, 1), [2.0**60, 2.0**60], [0.5, 0.5]),
    "the far face, at overflow": (pp.Slab([1, 1], -1, 1), [-1.5e308, -1.5e308], [-0.5, -0.5]),
    "overflow in a cone": (pp.SecondOrderCone(), [0, 3e200, 4e200], [2.5e200, 1.5e200, 2e200]),
    "underflow in a cone": (pp.RotatedCone(), [1e-200, -1e-200, 4e-200], [2e-200, 1e-200, 2e-200]),
    "a thin rotated cone": (pp.RotatedCone(), [1, 0, 1e-10], [1, 5e-21, 1e-10]),
    "a complex bound": (pp.SecondOrderCone(), [7j, 3 + 4j], [2.5, 1.5 + 2j]),
    "the flat face": (pp.ExponentialCone(), [-1, -2, 3], [-1, 0, 3]),
    "a far point and a ball": (pp.LpBall(3, 1e-150), [1e300, 0], [1e-150, 0]),
    "zero radius": (pp.LpBall(3, 0, center=1), [1, 2], [1, 1]),
    "unlike axes": (pp.Ellipsoid(np.diag([1, 1e-40])), [0, 1e300], [0, 1e20]),
    "a flat ellipsoid": (pp.Ellipsoid(np.ones((2, 2)), 0), [3, 1], [1, -1]),
    "huge correlations": (pp.CorrelationMatrices(), [[0, -1e300], [0, 0]], [[1, -1], [-1, 1]]),
    "a huge assignment": (pp.TransportPolytope(), [[0, 1e300], [1e300, 0]], [[0, 1], [1, 0]]),
}


@pytest.mark.parametrize("kind", PROJECTIONS)
def test_projection(kind):
    op, v, expected = PROJECTIONS[kind]
    x = op.project(v)
    assert_allclose(x, expected, rtol=1e-14 if op.exact else 1e-9)
    assert op.contains(x)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("the set is empty: ", lambda: pp.Slab([1], 1, 0)),
        ("the set is empty: ", lambda: pp.Slab([0, 0], 1, 2)),
        ("the set is empty: ", lambda: pp.BoxHyperplane([1, -1], 1.5, 0, 1)),
        ("the set is empty: ", lambda: pp.BoxHyperplane(1, 1e-30, [0, 0], 0)),
        ("the set is empty: ", lambda: pp.BoxHyperplane(1, 3, 0, 1).project([1, 2])),
        ("the set is empty: ", lambda: pp.BoxHalfSpace([1, 1], -1, 0, inf)),
        ("the set is empty: ", lambda: pp.BoxHalfSpace(1, 0, 1, 0)),
        ("the set is empty: ", lambda: pp.Ellipsoid(np.eye(2), -1)),
        ("the set is empty: ", lambda: pp.LpBall(3, -1)),
        ("the set is empty: ", lambda: pp.TransportPolytope([1, 2], [1, 1])),
        ("the set is empty: ", lambda: pp.TransportPolytope([-1, 2], [1])),
        ("the set is empty: ", lambda: pp.TransportPolytope().project(np.ones((2, 3)))),
        ("must be finite", lambda: pp.Point(nan)),
        ("broadcast", lambda: pp.BoxHyperplane([1, 1, 1], 0, [0, 0], 1)),
        ("within a factor", lambda: pp.BoxHyperplane([1, 1e-200], 0, 0, 1)),
        ("semidefinite", lambda: pp.Ellipsoid([[1, 2], [2, 1]])),
        ("square", lambda: pp.Ellipsoid([1, 2])),
        ("center", lambda: pp.Ellipsoid(np.eye(2), center=[1, 2, 3])),
        ("at least 1", lambda: pp.LpBall(0.5)),
        ("2 or more", lambda: pp.RotatedCone().project([1])),
        ("axis=-1", lambda: pp.ExponentialCone().project(np.ones((2, 3)))),
        ("square", lambda: pp.CorrelationMatrices().project(np.ones((2, 3)))),
        ("tol", lambda: pp.CorrelationMatrices(tol=0)),
        ("do not fit", lambda: pp.TransportPolytope([1, 1]).project(np.eye(3))),
        ("overflows", lambda: pp.Hyperplane([1, 1], 1e50).project(np.float32([1, 2]))),
        ("overflows", lambda: pp.BoxHyperplane(1, 1e50, 0, inf).project(np.float32([1, 2]))),
        ("overflows", lambda: pp.L1Cone().project(np.full(9, 3e38, np.float32))),
    ],
)
def test_bad_parameters(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def wild(rng, shape, orders):
    """Draw entries whose sizes spread over this many powers of ten on either side of 1."""
    return rng.standard_normal(shape) * 10.0 ** rng.integers(-orders, orders + 1, shape)


def knapsack(v, a, b, lower, upper):
    """Project in rational arithmetic, by interpolating between the kinks."""
    v, a, lower, upper = (np.array(exact.rational(z)) for z in (v, a, lower, upper))
    kinks = sorted(np.append(*((v - bound)[a != 0] / a[a != 0] for bound in (lower, upper))))
    points = [np.minimum(np.maximum(v - kink * a, lower), upper) for kink in kinks]
    turn = next(i for i, x in enumerate(points) if a @ x <= b)
    before, after = points[turn - 1], points[turn]
    return after + (before - after) * (Fraction(b) - a @ after) / (a @ (before - after))


@pytest.mark.parametrize("orders", [0, 3, 20, 300])
def test_a_cut_box_is_accurate_at_its_own_scale(orders, rng):
    for _ in range(40):
        a, lower, upper = rng.choice([-2, -1, 0.5, 1], 9), -rng.random(9), rng.random(9)
        v, b = wild(rng, 9, orders), a @ rng.uniform(lower, upper)
        x = pp.BoxHyperplane(a, b, lower, upper).project(v)
        assert exact.error_in_eps(x, knapsack(v, a, b, lower, upper), 1) <= 64


@pytest.mark.parametrize("scale", [1, 1e3, 1e17, 1e150])
@pytest.mark.parametrize("d", [9, 100, 20_000])
def test_large_cut_boxes(d, scale, rng):
    a = wild(rng, d, 2) * (rng.random(d) < 0.9)
    for lower, upper in (0, 1), (0, inf), (np.where(rng.random(d) < 0.1, -inf, -1), rng.random(d)):
        op = pp.BoxHyperplane(a, a @ np.clip(rng.random(d), lower, upper), lower, upper)
        v = scale * rng.standard_normal((5, d))
        for point, x in zip(v, op.project(v, axis=1), strict=True):
            assert abs(a @ x - op.b) <= 64 * EPS * np.abs(a) @ np.abs(x)
            free = np.argmax(np.abs(a) * ((lower < x) & (x < upper)))
            moved = point - (point - x)[free] / a[free] * a
            assert_allclose(x, np.clip(moved, lower, upper), atol=1e-9 * scale)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("d", [70, 300_000])
def test_long_rows_land_in_the_set(d, dtype, rng):
    a = np.full(d, 0.1)
    ops = [pp.Hyperplane(a, 1), pp.Slab(a, 1, 2), pp.BoxHyperplane(0.1, d / 30, 0, 1)]
    for op in *ops, pp.SecondOrderCone(), pp.RotatedCone(), pp.L1Cone():
        for v in rng.standard_normal(d), np.full(d, 0.7), np.arange(d) % 3 / 7:
            x = op.project(v.astype(dtype))
            assert op.contains(x)
            assert_allclose(x, op.project(v.astype(dtype).astype(float)), atol=1e-6, rtol=1e-6)


def test_the_kernel_and_numpy_agree_on_planes(rng):
    a, v = rng.standard_normal(100), rng.standard_normal((50, 100))
    for op in pp.Hyperplane(a, 1), pp.HalfSpace(a, 1), pp.Slab(a, -5, 5):
        assert_allclose(op.project(v, axis=1), op._project(v), atol=1e-14)


@pytest.mark.parametrize("d", [3, 40, 5000])
def test_cones_split_a_point_as_moreau_says(d, rng):
    v = rng.standard_normal((100, d))
    for op, power, outside_dual in (
        (pp.SecondOrderCone(), 0.5, lambda y: np.linalg.norm(y[:, 1:], axis=1) - y[:, 0]),
        (pp.RotatedCone(), 0.5, lambda y: (y[:, 2:] ** 2).sum(1) / d - 2 * y[:, 0] * y[:, 1] / d),
        (pp.L1Cone(), 1, lambda y: np.abs(y[:, 1:]).max(axis=1) - y[:, 0]),
    ):
        w = v.copy()
        w[:, 0] *= d ** (power * rng.random(100))
        x = op.project(w, axis=1)
        assert all(map(op.contains, x))
        assert outside_dual(x - w).max() <= 1e-14 * d
        assert np.abs(np.vecdot(x, x - w) / np.vecdot(w, w)).max() <= 1e-14


@pytest.mark.parametrize("orders", [0, 2, 10, 40, 300])
def test_exponential_cone_over_the_whole_range(orders, rng):
    v = wild(rng, (20_000, 3), orders) * (rng.random((20_000, 3)) < 0.9)
    x = pp.ExponentialCone().project(v, axis=1)
    size = np.maximum(np.abs(v).max(axis=1, keepdims=True), 1e-300)
    x, rest, room = x / size, (v - x) / size, 32 * EPS
    assert np.abs(np.vecdot(x, rest)).max() <= room
    # Each part enters its cone when it is moved inwards by a few roundings.
    a, b, c = (x + room * np.array([-1, 1, 2])).T
    assert (a <= b * np.log(c / b)).all()
    a, b, c = (rest + room * np.array([1, -1, -2])).T
    assert (b <= a * (1 + np.log(-c / a))).all()


@pytest.mark.parametrize("p", [1 + 1e-12, 1.001, 1.5, 3, 50, 1e6, 1e15])
@pytest.mark.parametrize("orders", [0, 5, 100])
def test_lp_ball_meets_the_optimality_conditions(p, orders, rng):
    for d in 2, 7, 1000:
        v = wild(rng, d, orders) * rng.choice([0, 1, 1, 1], d) + (np.arange(d) == 0)
        top = np.abs(v).max()
        length = top * np.linalg.norm(v / top, p)
        for share in 1e-150, 1e-9, 0.01, 0.5, 0.999, 1 - 1e-12:
            op = pp.LpBall(p, share * length)
            x = op.project(v)
            assert op.contains(x)
            assert abs(op.support(v - x) - (v - x) @ x) <= 1e-13 * op.support(v)


@pytest.mark.parametrize("rank", [200, 50])
def test_a_large_ellipsoid_meets_the_optimality_conditions(rank, rng):
    factor = np.logspace(0, -4, rank)[:, None] * rng.standard_normal((rank, 200))
    center = rng.standard_normal(200)
    op = pp.Ellipsoid(factor.T @ factor, 2.0, center=center)
    v = rng.standard_normal((4, 200)) * np.logspace(0, 3, 4)[:, None]
    for point, x in zip(v, op.project(v, axis=1), strict=True):
        assert op.contains(x)
        assert np.linalg.norm(factor @ (x - center)) == pytest.approx(2.0, rel=1e-8)
        normal, move = op.Q @ (x - center), point - x
        assert_allclose(normal / np.linalg.norm(normal), move / np.linalg.norm(move), atol=1e-8)
    assert_array_equal(op.project(center + 1e-3), center + 1e-3)


@pytest.mark.parametrize("scale", [0.1, 1, 100, 1e5])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_large_correlation_matrices(scale, imaginary, rng):
    v = scale * (rng.standard_normal((60, 60)) + imaginary * rng.standard_normal((60, 60)))
    x = (op := pp.CorrelationMatrices()).project(v)
    assert op.contains(x)
    assert op.support(v - x) == pytest.approx(np.vdot(v - x, x).real, rel=1e-8)


@pytest.mark.parametrize("scale", [0.001, 1, 1e3, 1e17])
@pytest.mark.parametrize("shape", [(130, 130), (40, 25), (3, 400)])
def test_large_transport_polytopes(shape, scale, rng):
    rows, columns = (rng.dirichlet(np.ones(n)) for n in shape)
    op = pp.TransportPolytope() if shape[0] == shape[1] else pp.TransportPolytope(rows, columns)
    x = op.project(v := scale * rng.standard_normal(shape))
    assert op.contains(x)
    assert x.min() >= 0
    assert op.support(v - x) == pytest.approx(np.vdot(v - x, x), rel=1e-8)


def test_a_huge_cost_masks_an_entry_of_a_transport_plan(rng):
    v, allowed = (
        rng.standard_normal((30, 30)),
        (rng.random((30, 30)) < 0.3) | np.eye(30, dtype=bool),
    )
    near, far = (pp.TransportPolytope().project(np.where(allowed, v, -c)) for c in (1e3, 1e30))
    assert_allclose(far, near, atol=1e-9)


@pytest.mark.parametrize("cls", [pp.CorrelationMatrices, pp.TransportPolytope])
def test_running_out_of_steps_warns_and_stays_feasible(cls, rng):
    with pytest.warns(pp.ConvergenceWarning, match="max_iter") as caught:
        x = cls(max_iter=1).project(100 * rng.standard_normal((20, 20)))
    assert caught[0].filename == __file__
    assert cls().contains(x)


def test_a_transport_plan_whose_rows_differ_in_scale(rng):
    v = wild(rng, (40, 1), 4) * rng.standard_normal((40, 40)) * 1e3
    x = (op := pp.TransportPolytope()).project(v)
    assert op.support(v - x) == pytest.approx(np.vdot(v - x, x), rel=1e-12)


@pytest.mark.parametrize("p", [1.0004, np.pi, 1500.5])
def test_the_model_of_an_lp_ball_takes_any_p(p):
    import cvxpy as cp

    x = cp.Variable(50)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), pp.LpBall(p, 2.0).to_cvxpy(x)[1])
    assert problem.solve(cp.CLARABEL) == pytest.approx(2 * 50 ** (1 - 1 / p), rel=1e-7)
