"""The accelerated proximal gradient method."""

from collections.abc import Iterator
from dataclasses import dataclass

from proxpgd._arrays import inner
from proxpgd.linalg.momentum import Momentum
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.solvers.methods.first_order.gradient import GradientMethod
from proxpgd.solvers.methods.steps import Move, Steps


@dataclass(frozen=True, kw_only=True)
class Fista(GradientMethod):
    """FISTA (Beck and Teboulle, 2009): gradient steps from a point ahead, by `Momentum`."""

    restart: bool = True

    def moves(self, problem: Problem, start: Evaluation, steps: Steps) -> Iterator[Move]:
        point, before, momentum = start, start, Momentum()

        def origin(ratio: float) -> Evaluation:
            if not (share := momentum.share(ratio)):
                return point
            predictor = point.predictor + share * (point.predictor - before.predictor)
            ahead = Evaluation(problem, point.x + share * (point.x - before.x), predictor)
            if ahead.finite:
                return ahead
            momentum.decline()  # It has left the domain of f.
            return point

        while True:
            move = steps.take(origin)
            point, before = move.point, point
            uphill = self.restart and inner(move.origin.x - point.x, point.x - before.x) > 0
            momentum.advance(restart=uphill)
            yield move
