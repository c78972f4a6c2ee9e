"""What the projections by a semismooth Newton method on the dual share."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from proxpgd._arrays import Array, norm
from proxpgd._warnings import ConvergenceWarning, warn
from proxpgd.linalg.line_search import ACCEPT, line_search

# The share of the slope that a step aims to shed. It is under 1, as no step may pass the minimum.
_AIM = 7 / 8


class Iterate(Protocol):
    """A dual point. Its residual is the gradient of a convex function that is to be minimised."""

    residual: Array


T = TypeVar("T", bound=Iterate)


def improved(move: Callable[[Array], T], start: T, direction: Array, record: float) -> T | None:
    """Return a better ``move(t·direction)``, or None if rounding hides every one.

    It reads slopes alone, since values stop showing progress at half the digits. A point is taken
    if it halves the ``record`` of the residual, or has shed half the slope without passing 0.
    """
    first = float(start.residual @ direction)
    if not first < 0:
        return None

    def trial(step: float) -> tuple[float, T]:
        point = move(step * direction)
        shed = 1 - float(point.residual @ direction) / first
        passes = 0.5 <= shed <= 1 or norm(point.residual) <= record / 2
        return ACCEPT if passes else shed / _AIM, point

    return line_search(trial)


def warn_unfinished(name: str, bound: float, goal: float, steps: int) -> None:
    """Warn that a feasible point may not be the nearest one."""
    warn(
        f"{name} stopped after {steps} steps at a point of the set that may be {bound / goal:.1e} "
        "times as far from the projection as tol allows; raise max_iter or tol",
        ConvergenceWarning,
    )
