"""What the projections by a semismooth Newton method on the dual share."""

from collections.abc import Callable
from math import inf
from typing import Protocol, TypeVar

import numpy as np

from proxpgd._arrays import Array, norm
from proxpgd._warnings import ConvergenceWarning, warn

_MOST_TRIALS = 60


class Iterate(Protocol):
    """A dual point. Its residual is the gradient of a convex function that is to be minimised."""

    residual: Array


T = TypeVar("T", bound=Iterate)


def conjugate_gradients(
    apply: Callable[[Array], Array], diagonal: Array, b: Array, tol: float
) -> Array:
    """Solve a positive definite system roughly. Any iterate is a direction of descent."""
    x, residual, goal = np.zeros_like(b), b.copy(), tol * norm(b)
    direction = residual / diagonal
    energy = residual @ direction
    for _ in range(2 * len(b) + 10):
        product = apply(direction)
        if not (curvature := direction @ product) > 0:
            break
        x += energy / curvature * direction
        residual -= energy / curvature * product
        if norm(residual) <= goal:
            break
        scaled = residual / diagonal
        before, energy = energy, residual @ scaled
        direction = scaled + energy / before * direction
    return x


def line_search(move: Callable[[Array], T], start: T, direction: Array, record: float) -> T | None:
    """Return a better ``move(t·direction)``, or None if rounding hides every one.

    It reads slopes alone, since values stop showing progress at half the digits. A point is taken
    if it halves the ``record`` of the residual, or has shed half the slope without passing 0.
    """
    first = float(start.residual @ direction)
    if not first < 0:
        return None
    lo, hi, at_lo, at_hi, t, best = 0.0, inf, first, inf, 1.0, None
    for _ in range(_MOST_TRIALS):
        trial = move(t * direction)
        slope = float(trial.residual @ direction)
        if first / 2 <= slope <= 0 or norm(trial.residual) <= record / 2:
            return trial
        if slope < 0:
            lo, at_lo, best = t, slope, trial
        else:
            hi, at_hi = t, slope
        if hi == inf:
            t *= 4
        else:
            t = lo + (hi - lo) * min(max((at_lo - first / 8) / (at_lo - at_hi), 0.2), 0.9)
    return best


def warn_unfinished(name: str, bound: float, goal: float, steps: int) -> None:
    """Warn that a feasible point may not be the nearest one."""
    warn(
        f"{name} stopped after {steps} steps at a point of the set that may be {bound / goal:.1e} "
        "times as far from the projection as tol allows; raise max_iter or tol",
        ConvergenceWarning,
    )
