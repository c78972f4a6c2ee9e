"""Operators on the order of entries: hard inputs, bad parameters and larger cases."""

import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

import proxpgd as pp
from verify.hard_inputs import PATTERNS


@pytest.mark.parametrize(
    ("op", "v", "expected"),
    [
        (pp.LinfNorm(1), [0.2, -0.3], [0, 0]),
        (pp.LinfNorm(inf), [1e308, 1e308], [0, 0]),
        (pp.LinfNorm(0), [1, -2], [1, -2]),
        (pp.LinfNorm(2.5), [3 + 4j, 1], [1.5 + 2j, 1]),
        (pp.LinfNorm(1e17), [3e17, 1e-30], [2e17, 1e-30]),
        (pp.LinfNorm(1.5e308), [1e308, 1e308, -1e308], [5e307, 5e307, -5e307]),
        (pp.Max(1e308), [1e308, 1e308, -1e308], [5e307, 5e307, -1e308]),
        (pp.Max(4), [1, 1], [-1, -1]),
        (pp.SumLargest(2), [3, 3, 3, 3], [2.5] * 4),
        (pp.SumLargest(2), [1e17, 1, 0.5], [1e17, 0.25, 0.25]),
        (pp.SumLargest(2), [1, 5], [0, 4]),
        (pp.SumLargest(1, 1e308), [1e308, 1e308, -1e308], [5e307, 5e307, -1e308]),
        (pp.SortedL1Norm([inf, 0]), [1e308, 1e308], [0, 0]),
        (pp.SortedL1Norm([1e308, 0]), [1e308, -1e308], [5e307, -5e307]),
        (pp.SortedL1Norm([2, 1, 1]), [1e17, 3, 0], [1e17, 2, 0]),
        (pp.SortedL1Norm([1e-281, 0]), [1e280, 1e-296], [1e280, 1e-296]),
        (pp.MonotoneCone(), [1.5e308, 1.5e308, 0], [1e308] * 3),
        (pp.MonotoneCone(), [-1e17, 2, 1], [-1e17, 1.5, 1.5]),
        (pp.MonotoneCone(increasing=False), [1, 3, 0], [2, 2, 0]),
    ],
)
def test_hard_cases(op, v, expected):
    assert_allclose(op.prox(v), expected, rtol=1e-14)


def test_a_monotone_point_stays():
    v = np.repeat([0.1, 0.7], 11)
    assert_array_equal(pp.MonotoneCone().project(v), v)


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (ValueError, "not be negative", lambda: pp.LinfNorm(-1)),
        (ValueError, "must be finite", lambda: pp.Max(inf)),
        (ValueError, "must be finite", lambda: pp.Max().prox([1, -inf])),
        (ValueError, "overflows", lambda: pp.Max(1e300).prox([1], 1e300)),
        (ValueError, "overflows", lambda: pp.Max(1e300).prox(np.float32([1]))),
        (ValueError, "at least 1", lambda: pp.SumLargest(0)),
        (TypeError, "an integer", lambda: pp.SumLargest(1.5)),
        (ValueError, "only 2 entries", lambda: pp.SumLargest(3).prox([1, 2])),
        (ValueError, "must not rise", lambda: pp.SortedL1Norm([1, 2])),
        (ValueError, "a vector", lambda: pp.SortedL1Norm(1)),
        (ValueError, "points of shape", lambda: pp.SortedL1Norm([2, 1]).prox([1, 2, 3])),
        (TypeError, "True or False", lambda: pp.MonotoneCone(increasing="no")),
    ],
)
def test_bad_parameters(error, message, call):
    with pytest.raises(error, match=message):
        call()


@pytest.fixture(params=[(1, 40_000), (300, 333), (301, 13)])
def rows(request, rng):
    v = rng.standard_normal(request.param)
    v[:, ::3] = v[:, ::3].round(1)
    return v


def pooled(v, weights):
    """Lower each row's entries by weights that go with their ranks, using SciPy's pooling."""
    x = np.empty_like(v)
    for row, result in zip(v, x, strict=True):
        order = np.argsort(-row)
        result[order] = isotonic_regression(row[order] - weights, increasing=False).x
    return x


def nested(d, rng):
    """Clusters within clusters, which take a radix sort through all of its passes."""
    return 1 + rng.random(d) * 2.0 ** -rng.integers(0, 52, d)


@pytest.mark.parametrize("weight", [0.01, 2.0, 1e3])
def test_larger_penalties_match_scipy(rows, weight):
    rank = np.arange(rows.shape[1])
    slope, k = weight / (1 + rank / 50), min(70, len(rank) // 2)
    for op, weights in [
        (pp.Max(weight), weight * (rank < 1)),
        (pp.SumLargest(k, weight), weight * (rank < k)),
    ]:
        assert_allclose(op.prox(rows, axis=1), pooled(rows, weights), atol=1e-11)
    for op, weights in (pp.LinfNorm(weight), weight * (rank < 1)), (pp.SortedL1Norm(slope), slope):
        expected = np.sign(rows) * pooled(np.abs(rows), weights).clip(0)
        assert_allclose(op.prox(rows, axis=1), expected, atol=1e-11)


@pytest.mark.parametrize("increasing", [True, False])
@pytest.mark.parametrize("trend", [0.0, 0.1])
def test_larger_projections_match_scipy(rows, increasing, trend):
    v = rows + trend * np.arange(rows.shape[1])
    x = pp.MonotoneCone(increasing=increasing).project(v, axis=1)
    assert_allclose(x, [isotonic_regression(row, increasing=increasing).x for row in v], atol=1e-11)
    assert (np.diff(x if increasing else -x) >= 0).all()


@pytest.mark.parametrize("pattern", [*PATTERNS.values(), nested], ids=[*PATTERNS, "nested"])
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_a_long_sorted_norm_matches_scipy(pattern, dtype, rng):
    v = pattern(40_001, rng).astype(dtype)[None]
    slope = np.median(np.abs(v)) * np.linspace(1, 0, v.size)
    expected = np.sign(v) * pooled(np.abs(v).astype(float), slope).clip(0)
    allowed = (np.finfo(dtype).eps + 1e-12) * (np.abs(v) + slope[0])
    assert (np.abs(pp.SortedL1Norm(slope).prox(v, axis=1) - expected) <= allowed).all()


@pytest.mark.parametrize("d", [9, 5001])
@pytest.mark.parametrize("name", ["linf_norm", "max", "sum_largest", "sorted_l1_norm"])
@pytest.mark.parametrize("bad", [np.nan, inf, -inf])
@pytest.mark.parametrize("where", [5, -1, slice(None)])
def test_rows_refuse_what_is_not_finite(name, d, bad, where):
    op = pp.registry[name]({"sum_largest": 4, "sorted_l1_norm": np.ones(d)}.get(name, 1.0))
    v = np.linspace(0, 1, d)
    v[where] = bad
    with pytest.raises(ValueError, match="must be finite"):
        op.prox(v)


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_long_rows_at_extreme_weights(dtype):
    v = np.linspace(-1, 2, 5001, dtype=dtype)
    for op in pp.LinfNorm(0), pp.Max(0), pp.Max(1e-150):
        assert_array_equal(op.prox(v), v, strict=True)
    assert not pp.LinfNorm(inf).prox(v).any()
    assert_allclose(pp.Max(5001e20).prox(v), -1e20, rtol=1e-7)


@pytest.mark.parametrize("pattern", PATTERNS.values(), ids=PATTERNS)
def test_a_long_sum_of_the_largest_is_the_complement_of_a_capped_simplex(pattern, rng):
    v = np.clip(pattern(40_001, rng), -1e3, 1e3)
    for k in 1, 9, 4000, 39_000, len(v):
        for cut in 1e-6, 0.3, 50.0:
            capped = pp.Intersection(pp.Box(0, cut), pp.Hyperplane(np.ones(len(v)), k * cut))
            expected = v - (capped.project(v) if k < len(v) else cut)
            assert_allclose(pp.SumLargest(k).prox(v, cut), expected, rtol=0, atol=1e-10)
