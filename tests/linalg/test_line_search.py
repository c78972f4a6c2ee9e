"""The line search and the momentum that every method shares."""

from math import inf, nan, sqrt

import pytest

from proxpgd.linalg.line_search import ACCEPT, HALVE, by_slope, line_search
from proxpgd.linalg.momentum import Momentum


def noted(steps, trial):
    return lambda step: steps.append(step) or trial(step)


@pytest.mark.parametrize(
    ("ratio", "factor"), [(HALVE, 0.5), (nan, 0.5), (0.3, 0.5), (4.0, 0.25), (inf, 0.1)]
)
def test_a_step_with_no_state_shrinks_by_its_ratio(ratio, factor):
    steps = []
    assert line_search(noted(steps, lambda step: (ratio, None)), 8.0, trials=3) is None
    assert steps == pytest.approx([8.0, 8 * factor, 8 * factor**2])


def test_the_search_ends_before_a_step_of_zero():
    steps = []
    assert line_search(noted(steps, lambda step: (inf, None)), trials=1000) is None
    assert 0 < steps[-1] < 1e-320


@pytest.mark.parametrize("best", [1e-9, 0.3, 7.0, 1e9])
def test_a_narrow_window_is_found_from_either_side(best):
    def trial(step):
        ratio = (step / best) ** 3
        return ACCEPT if abs(ratio - 1) < 0.01 else ratio, step

    assert line_search(trial) == pytest.approx(best, rel=0.004)


def test_without_a_step_that_passes_the_longest_short_one_is_returned():
    step = line_search(lambda step: (0.0 if step < 0.37 else 50.0, step))
    assert 0.37 - 1e-9 < step < 0.37


@pytest.mark.parametrize("steepness", [3.0, 1e3, 1e9])
def test_a_search_by_slope_stops_at_a_wall(steepness):
    def slope_at(step):
        slope = steepness * max(step - 0.2, 0.0) - 1
        return slope, slope

    assert -0.5 <= by_slope(slope_at, -1.0) <= 0.03


def test_a_search_by_slope_goes_neither_uphill_nor_past_the_whole_step():
    assert by_slope(lambda step: (-1.0, step), -1.0) == 1.0
    assert by_slope(lambda step: (1.0, step), 0.0) is None


def test_momentum_follows_the_textbook_and_begins_again_at_a_restart():
    weights = [1.0]
    for _ in range(8):
        weights.append((1 + sqrt(1 + 4 * weights[-1] ** 2)) / 2)
    textbook = [0.0, *((weights[k] - 1) / weights[k + 1] for k in range(8))]
    momentum, shares = Momentum(), []
    for k in range(18):
        shares.append(momentum.share())
        momentum.advance(restart=k == 8)
    assert shares == 2 * textbook
