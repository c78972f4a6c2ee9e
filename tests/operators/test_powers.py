"""The power cone, the power penalty and log-sum-exp, over the whole range of floats."""

from decimal import MAX_EMAX, MIN_EMIN, Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxpgd as pp


@pytest.mark.parametrize("orders", [0, 3, 20, 140])
@pytest.mark.parametrize("alpha", [1e-12, 0.01, 0.3, 0.5, 0.9, 1 - 1e-9])
def test_a_point_splits_between_the_power_cone_and_its_polar(alpha, orders, rng):
    v = rng.standard_normal((4000, 3)) * 10.0 ** rng.uniform(-orders, orders, (4000, 3))
    v[rng.random(v.shape) < 0.05] = 0.0
    edge = np.abs(v[:1000, 0]) ** alpha * np.abs(v[:1000, 1]) ** (1 - alpha)
    v[:1000, 2] = edge * (1 + 10.0 ** rng.uniform(-17, 0, 1000))
    x = pp.PowerCone(alpha).project(v, axis=1)
    assert (x[:, :2] >= 0).all()
    peak = np.abs(v).max(axis=1, keepdims=True) + 1e-300
    x, polar, room = x / peak, (v - x) / peak, 2e-14
    for a, b, c in (x + room).T, ((room - polar) / [alpha, 1 - alpha, 1]).T:
        assert (a**alpha * b ** (1 - alpha) + room >= np.abs(c - room)).all()
    assert np.abs(np.vecdot(x, polar)).max() <= room


def test_each_power_cone_may_have_its_own_exponent(rng):
    alpha, v, u = rng.uniform(0.1, 0.9, (20, 1)), *rng.standard_normal((2, 20, 3))
    cones, each = pp.Along(pp.PowerCone(alpha), 1), [pp.PowerCone(a) for a in alpha]
    x = np.array([g.project(row) for g, row in zip(each, v, strict=True)])
    assert_array_equal(cones.project(v), x)
    moved = [g.jacobian(row) @ d for g, row, d in zip(each, v, u, strict=True)]
    assert_allclose(cones.jacobian(v) @ u.ravel(), np.ravel(moved), atol=1e-14)
    result = pp.minimize(
        pp.LeastSquares(None, v.ravel()), pp.Composed(cones, np.eye(60), None, v.shape)
    )
    assert result.success
    assert_allclose(result.x, x.ravel(), atol=1e-4)


@pytest.mark.parametrize("alpha", [0, 1.0, -0.5, np.nan, [[0.5], [1.0]]])
def test_an_exponent_at_the_end_of_its_range_is_refused(alpha):
    with pytest.raises(ValueError, match="alpha must lie strictly between 0 and 1"):
        pp.PowerCone(alpha)


@pytest.mark.parametrize("p", [1 + 1e-9, 1.01, 1.3, 1.5, 2.0, 2.5, 3.0, 40.0, 1e6])
def test_the_prox_of_a_power_is_right_in_each_entry(p, rng):
    v, weight = 10.0 ** rng.uniform(-100, 100, (2, 300))
    v[:100], weight[:100] = rng.uniform(0, 3, (2, 100))
    x = pp.PowerPenalty(p, weight).prox(-v, 0.5)
    with localcontext(prec=60, Emin=MIN_EMIN, Emax=MAX_EMAX):
        for size, root, w in (map(Decimal, row) for row in zip(v, -x, weight, strict=True)):
            share, least, q = Decimal("1e-12"), Decimal("1e-300"), Decimal(p)
            under, over = (max(root + k * (share * root + least), 0) for k in (-1, 1))
            assert under + q * w / 2 * under ** (q - 1) <= size * (1 + share / 100)
            assert over + q * w / 2 * over ** (q - 1) >= size * (1 - share / 100)


@pytest.mark.parametrize("step", [1e-300, 1e-9, 1.0, 30.0, 1e9, 1e200])
@pytest.mark.parametrize("spread", [0.0, 1.0, 50.0, 1e9, 1e200])
def test_the_prox_of_log_sum_exp_lowers_by_the_softmax(spread, step, rng):
    v = spread * rng.standard_normal((20, 200))
    x = pp.LogSumExp().prox(v, step, axis=1)
    room = 1e-13 * (np.abs(v).max() + step) + 1e-290
    assert np.abs((v - x).sum(axis=1) - step).max() <= 200 * room
    # Each amount is step·exp(xᵢ − level), with one level for the row.
    lowest = (x - room - np.log(v - x + room)).max(axis=1)
    with np.errstate(divide="ignore"):
        highest = (x + room - np.log(np.maximum(v - x - room, 0.0))).min(axis=1)
    assert (lowest <= highest + 1e-12).all()


def test_a_concave_power_is_refused():
    with pytest.raises(ValueError, match="p must be at least 1"):
        pp.PowerPenalty(0.5)
