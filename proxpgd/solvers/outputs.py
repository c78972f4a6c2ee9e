"""Which point a run returns: the best, the last or an average. Each takes O(d) memory."""

from collections.abc import Callable
from math import inf
from typing import Protocol

from proxpgd._arrays import EPS
from proxpgd.solvers.problem import Point, Problem
from proxpgd.solvers.steps import Move

# The weight of the point that step k of T starts from, given that step's length.
_WEIGHTS: dict[str, Callable[[int, int, float], float]] = {
    "average": lambda k, T, step: 1.0,
    "weighted-average": lambda k, T, step: k,
    "tail-average": lambda k, T, step: step if 2 * k >= T else 0.0,
}
OUTPUTS = "best", "last", *_WEIGHTS


class Output(Protocol):
    """A feasible point that sums up the run so far."""

    @property
    def point(self) -> Point: ...

    def add(self, move: Move) -> None: ...


class Last:
    """The latest iterate."""

    def __init__(self, first: Point) -> None:
        self.point = first

    def add(self, move: Move) -> None:
        self.point = move.point


class Best:
    """The iterate of least objective. Among ties to rounding, the latest."""

    def __init__(self, first: Point) -> None:
        self.point = first
        self._least = first.objective if first.finite else inf

    def add(self, move: Move) -> None:
        if (objective := move.point.objective) <= self._least + 8 * EPS * abs(self._least):
            self.point, self._least = move.point, min(self._least, objective)


class Average:
    """A weighted mean of the points that steps began at, or the last until one counts."""

    def __init__(self, name: str, problem: Problem, first: Point, horizon: int) -> None:
        self._weight, self._problem, self._horizon = _WEIGHTS[name], problem, horizon
        self._latest, self._mean = first, first.x
        self._count, self._total, self._step = 0, 0.0, 1.0

    @property
    def point(self) -> Point:
        if self._total == 0:
            return self._latest
        return self._problem.feasible(Point(self._problem, self._mean), self._step)  # For drift.

    def add(self, move: Move) -> None:
        self._count += 1
        if (weight := self._weight(self._count, self._horizon, move.step)) > 0:
            self._total += weight
            self._mean = self._mean + weight / self._total * (self._latest.x - self._mean)
        self._latest, self._step = move.point, move.step


def output(name: str, problem: Problem, first: Point, horizon: int) -> Output:
    """Build the output of this name, for a run of ``horizon`` steps from a feasible point."""
    if name in ("best", "last"):
        return Best(first) if name == "best" else Last(first)
    if not problem.g_is_convex:
        raise ValueError(f'an average can leave a nonconvex g; use output="best", not {name!r}')
    return Average(name, problem, first, horizon)
