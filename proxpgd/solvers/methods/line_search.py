"""Minimise a convex function along a step by its slope, which keeps digits that values lose."""

from collections.abc import Callable
from math import isnan
from typing import TypeVar

State = TypeVar("State")

# The search ends where the slope is this share of the first.
_FLAT = 0.03


def by_slope(trial: Callable[[float], tuple[float, State]], first: float, start: State) -> State:
    """Return the state at the best share of a step, up to the whole of it.

    ``trial`` gives the slope and the state at a share. ``first`` and ``start`` are those at 0.
    """
    seen = {0.0: (first, start)}

    def slope(share: float) -> float:
        if share not in seen:
            value, state = trial(share)
            value = -first if isnan(value) else value  # An overflow counts as a rise.
            seen[share] = 0.0 if abs(value) <= -_FLAT * first else value, state
        return seen[share][0]

    if not first < 0:
        return start
    if slope(1.0) <= 0:
        return seen[1.0][1]
    from scipy.optimize import brentq

    return seen[brentq(slope, 0.0, 1.0, xtol=1e-15, disp=False)][1]
