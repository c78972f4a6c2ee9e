"""Every path of the linear projection, against the sort and the optimality conditions."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import proxpgd as pp
from proxpgd.kernels.prox.threshold import LONGEST_SHORT_ROW, SHORTEST_LONG_ROW, linear
from proxpgd.kernels.runtime import threads
from verify import exact
from verify.hard_inputs import PATTERNS, newton_worst_case

THREADED = 2 * threads.BYTES_PER_THREAD // 4 + 5
PATHS = {
    "short rows": (37, LONGEST_SHORT_ROW),
    "rows": (3, LONGEST_SHORT_ROW + 1),
    "longest row": (1, SHORTEST_LONG_ROW - 1),
    "sampled": (2, SHORTEST_LONG_ROW),
    "threaded": (1, THREADED),
    "threaded short rows": (THREADED // 11, 11),
    "threaded rows": (THREADED // 300 + 1, 300),
}
both_sets = pytest.mark.parametrize("name", ["l1_ball", "simplex"])
both_types = pytest.mark.parametrize("dtype", [np.float64, np.float32])


@pytest.fixture(autouse=True)
def three_threads():
    pp.set_num_threads(3)
    yield
    pp.set_num_threads(None)


def assert_is_projection(name, v, radius, x, **options):
    """Compare with the sort, and check feasibility and that one threshold explains every entry."""
    eps = float(np.finfo(v.dtype).eps)
    v, x = v.astype(float), x.astype(float)
    expected = pp.registry[name](radius, method="sort", **options).project(v, axis=-1)
    w = options.get("weights", 1.0)
    # Each entry is held to its own size too, which at a large radius is much the tighter bound.
    size = np.abs(v).max() * np.max(w) / np.min(w)
    assert np.abs(x - expected).max() <= 16 * eps * min(
        radius / np.min(w), 64 * (size + expected.max())
    )
    if name == "l1_ball":
        assert (x * v >= 0).all()
        v, x = np.abs(v), np.abs(x)
    assert (x >= 0).all()
    totals = (w * x).sum(axis=-1)
    inside = name == "l1_ball" and (x == v).all(axis=-1)
    assert (np.where(inside, totals - radius, np.abs(totals - radius)) <= 256 * eps * radius).all()
    thresholds = (v - x) / w
    lowest = np.where(x > 0, thresholds, np.inf).min(axis=-1)
    assert (thresholds.max(axis=-1) - lowest <= 8 * eps * (size + x.max()) / np.min(w)).all()


@both_types
@pytest.mark.parametrize("path", PATHS)
@both_sets
def test_path(name, path, dtype):
    rng, shape = np.random.default_rng(0), PATHS[path]
    for pattern in PATTERNS.values():
        v = pattern(max(np.prod(shape), SHORTEST_LONG_ROW), rng)[: np.prod(shape)]
        v = v.reshape(shape).astype(dtype)
        norm = np.abs(v).sum(axis=1, dtype=float).mean() or 1.0
        for radius in 1.0, 0.1 * norm, 0.9 * norm, 1.1 * norm:
            x = pp.registry[name](radius).project(v, axis=1)
            assert_is_projection(name, v, radius, x)


@both_types
@pytest.mark.parametrize("path", PATHS)
def test_weighted_l1_ball_path(path, dtype):
    rng = np.random.default_rng(0)
    v, w = rng.standard_cauchy(PATHS[path]).astype(dtype), rng.lognormal(size=PATHS[path][1])
    for share in 1e-6, 0.1, 0.9, 1.1:
        radius = share * (w * np.abs(v)).sum(axis=1).mean()
        x = pp.L1Ball(radius, weights=w).project(v, axis=1)
        assert_is_projection("l1_ball", v, radius, x, weights=w)


@both_types
@pytest.mark.parametrize("path", [path for path in PATHS if "threaded" in path])
@both_sets
def test_threads_change_no_bit(name, path, dtype):
    v = np.random.default_rng(0).standard_normal((*PATHS[path], 3)).astype(dtype)
    v = v.reshape(1, -1) if len(v) == 1 else v.reshape(-1, v.shape[1])
    for radius in 1.0, 0.3 * v.shape[1]:
        results = []
        for count in 1, 2, 5:
            pp.set_num_threads(count)
            results.append(pp.registry[name](radius).project(v, axis=1))
        in_place = v.copy()
        for x in *results[1:], pp.registry[name](radius).project(in_place, axis=1, out=in_place):
            assert_array_equal(x, results[0])


@both_types
@both_sets
@given(data=st.data())
def test_any_guess_gives_the_right_answer(name, dtype, data):
    """Wrong brackets, up to the last resort of the proved one, cost only time."""
    rng = np.random.default_rng(data.draw(st.integers(0, 100)))
    v = rng.standard_normal(SHORTEST_LONG_ROW + 77)
    v = (np.round(2 * v) / 2 if data.draw(st.booleans()) else v).astype(dtype)
    radius = data.draw(st.sampled_from([0.0, 1.0, 3e3, 2e4, 1e5]))
    ends = st.one_of(st.integers(-12, 12).map(lambda n: n / 4), st.sampled_from([np.nan, np.inf]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linear.sample, "guess", lambda *_: (data.draw(ends), data.draw(ends)))
        x = pp.registry[name](radius).project(v)
    assert_is_projection(name, v, radius, x)


@pytest.mark.parametrize(("pattern", "passes"), [("gaussian", 1), ("sample too low", 2)])
def test_l1_ball_samples_again_only_when_misled(pattern, passes, monkeypatch):
    calls, sweep = [], linear.stream.sweep
    monkeypatch.setattr(linear.stream, "sweep", lambda *a: calls.append(1) or sweep(*a))
    pp.L1Ball(1e4).project(PATTERNS[pattern](10**5, np.random.default_rng(0)))
    assert len(calls) == passes


@pytest.mark.parametrize("jitter", [0.0, 1e-290])
@both_types
def test_simplex_with_a_crowd_at_the_threshold(jitter, dtype):
    v, radius = newton_worst_case(THREADED)
    v = (v + jitter * np.random.default_rng(0).random(len(v))).astype(dtype)
    for scale in 0.5, 1 - 1e-7, 1.0, 1 + 1e-7, 2.0:
        assert_is_projection("simplex", v, scale * radius, pp.Simplex(scale * radius).project(v))


def test_simplex_sums_a_crowd_of_ties_at_the_second_pass(monkeypatch):
    calls, sweep = [], linear.stream.sweep
    monkeypatch.setattr(linear.stream, "sweep", lambda *a: calls.append(a[-1]) or sweep(*a))
    v, radius = newton_worst_case(10**5)
    pp.Simplex(radius).project(v)
    assert sum(calls) == 2


@pytest.mark.parametrize("d", [100, 3000])
def test_simplex_selection_fallback(d):
    from proxpgd.kernels.prox.threshold.select import NEWTON_PASSES

    v = newton_worst_case(d)[0]
    candidates, passes = exact.rational(v), 0
    while min(candidates) < (threshold := (sum(candidates) - 1) / len(candidates)):
        candidates, passes = [entry for entry in candidates if entry > threshold], passes + 1
    assert passes > 3 * NEWTON_PASSES
    x = pp.Simplex().project(v)
    assert exact.error_in_eps(x, exact.simplex(exact.rational(v), Fraction(1)), 1.0) <= 16


@both_types
@pytest.mark.parametrize("level", [0.0, 1.0, 1e6, 1e17, 1e38])
@both_sets
def test_sampled_path_against_exact_arithmetic(name, level, dtype):
    rng = np.random.default_rng(1)
    v = (level + rng.integers(0, 50, SHORTEST_LONG_ROW) / 3e5).astype(dtype)
    # Few values occur, so each distinct pair of an entry and its result is worked out once.
    pairs = np.stack([v, pp.registry[name](1).project(v)])
    (v, x), counts = np.unique(pairs, axis=1, return_counts=True)
    truth = getattr(exact, name)(exact.rational(v), Fraction(1), counts=counts.tolist())
    assert x.dtype == dtype
    assert exact.error_in_eps(x, truth, 1.0) <= 16


@pytest.mark.parametrize("radius", [1.0, 1e308])
@both_sets
def test_sums_that_overflow(name, radius):
    v = np.random.default_rng(0).uniform(-1, 1, SHORTEST_LONG_ROW) * 1.7e308
    x, expected = (pp.registry[name](radius, method=m).project(v) for m in ("linear", "sort"))
    assert np.abs(x - expected).max() <= 16 * np.finfo(float).eps * radius


@pytest.mark.parametrize("path", PATHS)
def test_simplex_masks(path):
    v = np.random.default_rng(0).standard_normal(PATHS[path])
    for kept in slice(None, None, 3), slice(5, 6):
        masked = np.full_like(v, -np.inf)
        masked[:, kept] = v[:, kept]
        x = pp.Simplex(50).project(masked, axis=1)
        assert not x[np.isinf(masked)].any()
        assert_is_projection("simplex", v[:, kept], 50, x[:, kept])


@pytest.mark.parametrize("d", [1, 7, 60, SHORTEST_LONG_ROW - 1, SHORTEST_LONG_ROW + 77, THREADED])
@both_sets
def test_projected_steps_are_right_whatever_came_before(name, d):
    """Runs of like steps make the last threshold a guess, and the jumps between a wrong one."""
    rng, radius = np.random.default_rng(0), 0.1 * d
    steps = linear.ProjectedSteps(d, name == "simplex", radius)
    for pattern in "gaussian", *rng.choice(list(PATTERNS), 3, replace=False):
        x = PATTERNS[pattern](max(d, SHORTEST_LONG_ROW), rng)[:d] + rng.choice([0.0, 1e-3, 1e9])
        gradient = rng.standard_normal(d)
        for step in 1.0, 1.0, 1.0 + 1e-6, 1.0 + 2e-6, 1.1, 1e-3:
            z, *norms = steps(x, gradient, step)
            assert_is_projection(name, x - step * gradient, radius, z)
            assert norms == pytest.approx([np.linalg.norm(a) for a in (z - x, z, gradient)])


@pytest.mark.parametrize("d", [9, SHORTEST_LONG_ROW])
@pytest.mark.parametrize("entry", [np.nan, np.inf, -np.inf, 1e305])
@both_sets
def test_projected_steps_decline_what_is_not_finite(name, d, entry):
    steps, x, gradient = linear.ProjectedSteps(d, name == "simplex", 1.0), np.ones(d), np.ones(d)
    assert steps(x, np.where(np.arange(d) == 3, entry, 1.0), 1e10) is None
    assert steps(x, gradient, 0.5)[0] == pytest.approx(x / d)


def test_projected_steps_stop_sampling_once_the_threshold_has_settled(monkeypatch):
    samples, guess = [], linear.sample.guess
    monkeypatch.setattr(linear.sample, "guess", lambda *a: samples.append(1) or guess(*a))
    x, gradient = np.random.default_rng(0).standard_normal((2, THREADED))
    results = []
    for count in 1, 3:
        pp.set_num_threads(count)
        steps = linear.ProjectedSteps(THREADED, False, 1e4)
        results.append([steps(x, gradient, 1 + 0.5**k) for k in range(10, 20)][-1])
    assert len(samples) == 2 * 2
    assert_array_equal(results[0][0], results[1][0])
    assert results[0][1:] == results[1][1:]


@both_types
@pytest.mark.parametrize("share", [1e-6, 0.5])
@pytest.mark.parametrize("entry", [np.nan, np.inf])
@both_sets
def test_a_long_row_is_refused_wherever_its_bad_entry_is(name, entry, share, dtype):
    v = np.random.default_rng(0).standard_normal(SHORTEST_LONG_ROW + 77).astype(dtype)
    for place in 0, 9001, v.size - 1:
        bad = v.copy()
        bad[place] = entry
        with pytest.raises(ValueError, match="finite"):
            pp.registry[name](share * v.size).project(bad)
