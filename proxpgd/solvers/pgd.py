"""Proximal gradient descent, of which projected gradient descent is the case of a set."""

from collections.abc import Iterator
from dataclasses import dataclass

from proxpgd.solvers.problem import Point, Problem
from proxpgd.solvers.smooth import SmoothMethod
from proxpgd.solvers.steps import Move, Steps


@dataclass(frozen=True, kw_only=True)
class ProximalGradient(SmoothMethod):
    """``x ← g.prox(x − step·∇f(x), step)``."""

    def moves(self, problem: Problem, start: Point, steps: Steps) -> Iterator[Move]:
        point = start

        def origin(ratio: float) -> Point:
            return point

        while True:
            move = steps.take(origin)
            point = move.point
            yield move
