"""The accelerated proximal gradient method."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import sqrt

from proxpgd._arrays import inner
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.solvers.methods.first_order.gradient import GradientMethod
from proxpgd.solvers.methods.steps import Move, Steps


@dataclass(frozen=True, kw_only=True)
class Fista(GradientMethod):
    """FISTA (Beck and Teboulle, 2009), with the gradient restart of O'Donoghue and Candès (2015).

    Under backtracking the momentum follows the ratio of successive steps, which keeps the rate when
    they grow (Scheinberg, Goldfarb and Bai, 2014).
    """

    restart: bool = True

    def moves(self, problem: Problem, start: Evaluation, steps: Steps) -> Iterator[Move]:
        point, before = start, start
        weight = next_weight = 0.0

        def origin(ratio: float) -> Evaluation:
            nonlocal next_weight
            next_weight = (1 + sqrt(1 + 4 * ratio * weight**2)) / 2 if weight else 1.0
            if weight <= 1:
                return point
            momentum = (weight - 1) / next_weight
            predictor = point.predictor + momentum * (point.predictor - before.predictor)
            ahead = Evaluation(problem, point.x + momentum * (point.x - before.x), predictor)
            if ahead.finite:
                return ahead
            next_weight = 1.0  # The momentum has left the domain of f.
            return point

        while True:
            move = steps.take(origin)
            point, before, weight = move.point, point, next_weight
            if self.restart and inner(move.origin.x - point.x, point.x - before.x) > 0:
                weight = 0.0
            yield move
