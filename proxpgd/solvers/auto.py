"""The default method for a smooth loss."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from proxpgd.solvers.fista import Fista
from proxpgd.solvers.pgd import ProximalGradient
from proxpgd.solvers.problem import Point, Problem
from proxpgd.solvers.steps import Move, Steps


@dataclass(frozen=True, kw_only=True)
class Auto(Fista):
    """FISTA with steps that adapt; without momentum under a nonconvex g, where it has no proof."""

    _adaptive: ClassVar[bool] = True

    def moves(self, problem: Problem, start: Point, steps: Steps) -> Iterator[Move]:
        if problem.g_is_convex:
            return super().moves(problem, start, steps)
        return ProximalGradient().moves(problem, start, steps)
