"""The default: which methods run, and in which order."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import ClassVar

from proxpgd.solvers.iterate import Iterate
from proxpgd.solvers.methods import admm, newton
from proxpgd.solvers.methods.base import Iterates
from proxpgd.solvers.methods.fista import Fista
from proxpgd.solvers.methods.pgd import ProximalGradient
from proxpgd.solvers.methods.primal_dual import PrimalDual
from proxpgd.solvers.methods.spg import Spectral
from proxpgd.solvers.methods.steps import Move, Steps
from proxpgd.solvers.methods.warm_prox import WarmProx
from proxpgd.solvers.problem import Point, Problem

# A run that has not ended by then is likely ill-conditioned, and gets help from second derivatives.
_STEPS_BEFORE_ADMM = 100


@dataclass(frozen=True, kw_only=True)
class Auto(Fista):
    """Newton steps while the problem offers them and they help; then FISTA with steps that adapt.

    A given ``step`` asks for gradient steps. Momentum has no proof under a nonconvex g, so that
    gets spectral steps, or plain ones if it has no value to search on.
    """

    _adaptive: ClassVar[bool] = True

    def steps(self, problem: Problem, start: Point, prox: WarmProx) -> Steps:
        if problem.g.convex or self.step is not None:
            return super().steps(problem, start, prox)
        method = Spectral() if problem.g.has_value else ProximalGradient()
        return method.steps(problem, start, prox)

    def moves(self, problem: Problem, start: Point, steps: Steps) -> Iterator[Move]:
        moves = super().moves if problem.g.convex else ProximalGradient().moves
        return moves(problem, start, steps)

    def descend(self, problem: Problem, start: Point, steps: Steps, prox: WarmProx) -> Iterates:
        if self.step is None and newton.applies(problem, start):
            for iterate in islice(
                newton.Newton().iterates(problem, Iterate(start, steps.step)), 1, None
            ):
                start = iterate.point if isinstance(iterate, Iterate) else start
                yield iterate
        yield from super().descend(problem, start, steps, prox)


@dataclass(frozen=True, kw_only=True)
class AutoSplitting(PrimalDual):
    """The primal-dual method, with a stretch of ADMM for a small problem that is slow."""

    def iterates(self, problem: Problem, start: Iterate) -> Iterates:
        splitting = self.splitting(problem, start)
        for latest in islice(splitting, _STEPS_BEFORE_ADMM + 1):
            yield latest
        if self.step is None and admm.applies(problem, latest.point):
            resumed = latest
            for resumed in admm.iterates(problem, latest):
                yield resumed
            splitting = islice(self.splitting(problem, resumed, latest.step), 1, None)
        yield from splitting
