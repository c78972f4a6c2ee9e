"""The spectral proximal gradient method."""

from collections import deque
from dataclasses import dataclass

from proxpgd import _validate
from proxpgd._arrays import norm
from proxpgd.solvers.pgd import ProximalGradient
from proxpgd.solvers.problem import Point, Problem
from proxpgd.solvers.steps import Backtracking, Move, Schedule, Steps

_MEMORY = 10
_SUFFICIENT = 1e-4


@dataclass(frozen=True, kw_only=True)
class Spectral(ProximalGradient):
    """Barzilai-Borwein steps with a non-monotone line search (Birgin, Martínez and Raydan, 2000).

    The search runs along the prox's path, so that it suits penalties too (Wright, Nowak and
    Figueiredo, 2009). A given ``step`` is the first trial.
    """

    def steps(self, problem: Problem, start: Point, schedule: Schedule | None) -> Steps:
        first = None if schedule is None else _validate.positive("step(1)", schedule(1))
        return _SpectralSteps(problem, start, first)


class _SpectralSteps(Backtracking):
    def __init__(self, problem: Problem, start: Point, first: float | None) -> None:
        super().__init__(problem, start, first)
        self._recent: deque[float] = deque(maxlen=_MEMORY)

    def _accepts(self, move: Move, load: float) -> bool:
        length = norm(move.point.x - move.origin.x)
        fall = _SUFFICIENT * length / move.step * length
        below = bool(self._recent) and move.point.objective <= max(self._recent) - fall
        return below or super()._accepts(move, load)

    def _next_trial(self, move: Move, load: float) -> float:
        self._recent.append(move.point.objective)
        return (
            min(move.step / load, self._longest(move))
            if load > 0
            else super()._next_trial(move, load)
        )
