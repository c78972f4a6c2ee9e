"""The line search. A caller gives the direction and the test, and the search chooses the steps.

A trial that fails gives its *ratio*: about how many times too long its step was. For a gradient
step that is the step times the curvature that it met. The search looks for a ratio of 1.
"""

from collections.abc import Callable
from math import inf
from typing import TypeAlias, TypeVar

State = TypeVar("State")
# Maps a step to its ratio and its state. Without a state, the step is too long.
Trial: TypeAlias = Callable[[float], tuple[float, State | None]]

# The ratio of a step that passes its test, and of one that fails with no estimate of by how much.
ACCEPT, HALVE = 1.0, 2.0
# A step grows by this factor until one is too long.
_GROWTH = 4.0
# The next step lies between these shares of the bracket, so that it shrinks at a linear rate
# however the ratio curves. While no step has been too short, the share may be as small as the last.
_LEAST_SHARE, _MOST_SHARE, _DEEPEST_CUT = 1 / 3, 0.9, 0.1
# `by_slope` takes a step that leaves a share of the first slope between these two.
_PAST_THE_MINIMUM, _SHORT_OF_IT = -0.03, 0.5


def line_search(trial: Trial[State], step: float = 1.0, trials: int = 60) -> State | None:
    """Return the state of a step that passes, or else that of the longest one that was too short.

    The ratio is interpolated between the ends of a bracket, and is 0 at a step of 0.
    """
    low, high, at_low, at_high, best = 0.0, inf, 0.0, inf, None
    for _ in range(trials):
        ratio, state = trial(step)
        if ratio == ACCEPT and state is not None:
            return state
        if ratio < 1 and state is not None:
            low, at_low, best = step, ratio, state
        else:
            high, at_high = step, ratio if ratio > 1 else HALVE
        if high == inf:
            step *= _GROWTH
        else:
            share = max(_LEAST_SHARE if low else _DEEPEST_CUT, (1 - at_low) / (at_high - at_low))
            step = low + (high - low) * min(share, _MOST_SHARE)
        if not low < step < high:
            break
    return best


def by_slope(slope_at: Callable[[float], tuple[float, State]], first: float) -> State | None:
    """Minimise a convex function up to a step of 1, by slopes, which keep digits that values lose.

    ``slope_at`` gives the slope and the state at a step, and ``first`` is the slope at 0.
    """

    def trial(step: float) -> tuple[float, State | None]:
        slope, state = slope_at(step)
        left = slope / first
        passes = left >= _PAST_THE_MINIMUM and (left <= _SHORT_OF_IT or step == 1)
        return ACCEPT if passes else 1 - left, state

    return line_search(trial) if first < 0 else None
