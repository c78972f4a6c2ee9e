"""The spectral proximal gradient method."""

from collections import deque
from dataclasses import dataclass

from proxpgd import _validate
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.solvers.iterate import Iterate
from proxpgd.solvers.methods.base import Method
from proxpgd.solvers.methods.first_order.pgd import ProximalGradient
from proxpgd.solvers.methods.steps import Backtracking, Move, Prox, Steps
from proxpgd.solvers.methods.warm_prox import WarmProx

_MEMORY = 10
_SUFFICIENT = 1e-4


@dataclass(frozen=True, kw_only=True)
class Spectral(ProximalGradient):
    """Barzilai-Borwein steps with a non-monotone line search (Birgin, Martínez and Raydan, 2000).

    The search runs along the prox's path, so that it suits penalties too (Wright, Nowak and
    Figueiredo, 2009). A given ``step`` is the first trial.
    """

    def steps(self, problem: Problem, start: Evaluation, prox: WarmProx) -> Steps:
        first = None if self.step is None else _validate.positive("step(1)", self.step(1))
        return _SpectralSteps(problem, prox, start, first)

    def advice(self, problem: Problem, latest: Iterate) -> str:
        return Method.advice(self, problem, latest)  # Its steps are meant to outrun the curvature.


class _SpectralSteps(Backtracking):
    def __init__(
        self, problem: Problem, prox: Prox, start: Evaluation, first: float | None
    ) -> None:
        super().__init__(problem, prox, start, first)
        self._recent: deque[float] = deque(maxlen=_MEMORY)

    def _accepts(self, move: Move, ratio: float) -> bool:
        decrease = _SUFFICIENT * move.length / move.step * move.length
        below = bool(self._recent) and move.point.objective <= max(self._recent) - decrease
        return below or super()._accepts(move, ratio)

    def _next_trial(self, move: Move, ratio: float) -> float:
        self._recent.append(move.point.objective)
        return (
            min(move.step / ratio, self._longest(move))
            if ratio > 0
            else super()._next_trial(move, ratio)
        )
