"""Accuracy at any scale, against rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import proxpgd as pp
from verify import exact

THRESHOLDS = {"l1_ball": exact.l1_ball, "simplex": exact.simplex}


@st.composite
def vectors_and_radii(draw, dtype):
    """Draw any floats, or a cluster a few radii wide around a level that may dwarf the radius."""
    width, span = np.finfo(dtype).bits, np.finfo(dtype).maxexp
    floats = st.floats(allow_nan=False, allow_infinity=False, width=width)
    radius = draw(st.floats(1, 2)) * 2.0 ** draw(st.integers(30 - span, span - 2))
    if draw(st.booleans()):
        return np.array(draw(st.lists(floats, min_size=1, max_size=40)), dtype), radius
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    d = draw(st.sampled_from([2, 7, 16, 17, 32, 33, 300]))
    level = Fraction(radius) * Fraction(2) ** draw(st.integers(-10, 60))
    level = float(min(level, Fraction(2) ** (span - 2)))
    spread = radius * 2.0 ** -draw(st.integers(0, 10))
    signs = rng.choice(draw(st.sampled_from([[1], [-1], [1, -1]])), d)
    return (signs * (level + spread * rng.random(d))).astype(dtype), radius


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("method", ["linear", "sort"])
@pytest.mark.parametrize("name", THRESHOLDS)
@given(data=st.data())
def test_within_16_eps_of_the_radius(name, method, dtype, data):
    v, radius = data.draw(vectors_and_radii(dtype))
    op = pp.registry[name](radius, method=method)
    truth = THRESHOLDS[name](exact.rational(v), Fraction(radius))
    for x in op.project(v), op.project(np.stack([v[::-1], v]), axis=1)[1]:
        assert exact.error_in_eps(x, truth, radius) <= 16
        assert op.contains(x)


@pytest.mark.parametrize("method", ["linear", "sort"])
@given(data=st.data())
def test_weighted_l1_ball(method, data):
    v, radius = data.draw(vectors_and_radii(np.float64))
    # Powers of two keep |v| / w exact, so that the only errors are the projection's own.
    powers = data.draw(st.lists(st.integers(0, 30), min_size=len(v), max_size=len(v)))
    weights = 2.0 ** np.array(powers)
    op = pp.L1Ball(radius, weights=weights, method=method)
    x = op.project(v)
    truth = exact.l1_ball(exact.rational(v), Fraction(radius), exact.rational(weights))
    # Making room for |v| / w and normalising w can each divide the radius by the largest weight,
    # so a radius that close to the underflow threshold has fewer digits.
    underflow = 16 * np.finfo(float).smallest_normal * weights.max() ** 2
    assert exact.error_in_eps(x, truth, max(radius, underflow)) <= 16
    assert op.contains(x)


@pytest.mark.parametrize("method", ["linear", "sort"])
def test_weighted_l1_ball_whose_scaled_radius_underflows(method):
    for radius in np.geomspace(1e-305, 1e-295, 50):
        op = pp.L1Ball(radius, weights=[2.0**29, 128, 1], method=method)
        assert op.contains(op.project([1.0, 1.7e308, 1.0]))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["max", "linf_norm", "sum_largest", "sorted_l1_norm"])
@given(data=st.data())
def test_penalties_on_ranks(name, dtype, data):
    """Each entry is right beside its own size and the largest cut, whatever the others are."""
    v, cut = data.draw(vectors_and_radii(dtype))
    d = len(v)
    k = 1 if name in ("max", "linf_norm") else data.draw(st.integers(1, d))
    cuts = cut * (np.arange(d) < k)
    if name == "sorted_l1_norm":
        op = pp.SortedL1Norm(cuts := cuts * np.linspace(1, 0.1, d))
    else:
        op = pp.SumLargest(k, cut) if name == "sum_largest" else pp.registry[name](cut)
    reference = exact.by_magnitude if name.endswith("norm") else exact.by_rank
    truth = reference(exact.rational(v), exact.rational(cuts))
    try:
        found = op.prox(v), op.prox(np.stack([v[::-1]] * 8 + [v]), axis=1)[8]
    except ValueError:
        assert min(truth) < -float(np.finfo(dtype).max)
        return
    for x in found:
        for i, entry in enumerate(exact.rational(v)):
            error = exact.error_in_eps(x[i : i + 1], truth[i : i + 1], abs(entry) + Fraction(cut))
            assert error <= 4 + d**0.5


@pytest.mark.parametrize("level", [1e9, 1e11, 3e13, 7e13])
def test_a_long_pool_far_above_its_cuts(level):
    v = level + np.random.default_rng(0).random(3000) / 500
    cuts = np.linspace(1, 0.1, len(v)) * (np.arange(len(v)) < 400)
    truth = exact.by_magnitude(exact.rational(v), exact.rational(cuts))
    assert exact.error_in_eps(pp.SortedL1Norm(cuts).prox(v), truth, level) <= 2


@pytest.mark.parametrize("make", [pp.Hyperplane, lambda a, b: pp.Affine([a], [b])])
def test_a_subnormal_right_side_keeps_its_digits(make):
    a, b = np.array([1.0, -3.0, 7.0]) * 1e-295, 1e-315
    truth = exact.hyperplane(exact.rational(0 * a), exact.rational(a), Fraction(b))
    x = make(a, b).project(np.zeros(3))
    assert exact.error_in_eps(x, truth, np.abs(x).max()) <= 8


@pytest.mark.parametrize("name", ["hyperplane", "half_space", "affine", "polyhedron"])
@given(data=st.data())
def test_one_linear_constraint(name, data):
    def floats(count):
        sizes = st.lists(st.integers(-300, 300), min_size=count, max_size=count)
        rng = np.random.default_rng(data.draw(st.integers(0, 1000)))
        return rng.standard_normal(count) * 10.0 ** np.array(data.draw(sizes))

    a, v = floats(3), floats(3)
    b = np.abs(a).max() * np.clip(floats(1)[0], -1e7, 1e7)
    op = pp.registry[name](*((a, b) if name in ("hyperplane", "half_space") else ([a], [b])))
    a, b, truth = exact.rational(a), Fraction(b), exact.rational(v)
    if name in ("hyperplane", "affine") or np.dot(a, truth) > b:
        truth = exact.hyperplane(truth, a, b)
    x = op.project(v)
    assert exact.error_in_eps(x, truth, max(np.abs(v).max(), np.abs(x).max())) <= 32
    assert op.contains(x)
