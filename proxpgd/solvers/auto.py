"""The default method for a smooth loss."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from proxpgd.solvers import newton
from proxpgd.solvers.fista import Fista
from proxpgd.solvers.pgd import ProximalGradient
from proxpgd.solvers.problem import Point, Problem
from proxpgd.solvers.spg import Spectral
from proxpgd.solvers.steps import Backtracking, Move, Schedule, Steps


@dataclass(frozen=True, kw_only=True)
class Auto(Fista):
    """Newton steps while the problem offers them and they help; then FISTA with steps that adapt.

    A given ``step`` asks for gradient steps. Momentum has no proof under a nonconvex g, so that
    gets spectral steps.
    """

    _adaptive: ClassVar[bool] = True

    def steps(self, problem: Problem, start: Point, schedule: Schedule | None) -> Steps:
        if schedule is None and not problem.g_is_convex:
            return Spectral().steps(problem, start, None)
        return super().steps(problem, start, schedule)

    def moves(self, problem: Problem, start: Point, steps: Steps) -> Iterator[Move]:
        if not problem.g_is_convex:
            yield from ProximalGradient().moves(problem, start, steps)
        if isinstance(steps, Backtracking) and newton.applies(problem, start):
            run = newton.Newton(problem, start, steps)
            yield from run.moves()
            start = run.point
        yield from super().moves(problem, start, steps)
