"""The default: which methods run, and in which order."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import inf
from typing import ClassVar

from proxpgd.problem.problem import LARGEST_FACTORISED, Evaluation, Problem
from proxpgd.solvers.iterate import Iterate
from proxpgd.solvers.methods.base import Iterates
from proxpgd.solvers.methods.conic.method import InteriorPoint
from proxpgd.solvers.methods.conic.semismooth import SemismoothNewton
from proxpgd.solvers.methods.first_order import sliding
from proxpgd.solvers.methods.first_order.fista import Fista
from proxpgd.solvers.methods.first_order.pgd import ProximalGradient
from proxpgd.solvers.methods.first_order.primal_dual import PrimalDual
from proxpgd.solvers.methods.first_order.spg import Spectral
from proxpgd.solvers.methods.newton import method as newton
from proxpgd.solvers.methods.newton.log_det import LogDetNewton
from proxpgd.solvers.methods.steps import Move, Steps
from proxpgd.solvers.methods.warm_prox import WarmProx

# Splitting rarely ends in fewer steps than this.
_FEWEST_STEPS = 100
# Steps that go on beyond the first count are slow. They then get as much more time as the
# second count of factorisations would take, which is about one interior-point run.
_SLOW, _FACTORISATIONS = 500, 20
# Splitting gets the time of this many semismooth Newton steps, and finds the scales for them.
_NEWTON_STEPS = 8


@dataclass(frozen=True, kw_only=True)
class Auto(Fista):
    """Newton steps while the problem offers them and they help; then FISTA with steps that adapt.

    If that is slow too, interior-point steps take over.

    A given ``step`` asks for gradient steps. Momentum has no proof under a nonconvex g, so that
    gets spectral steps, or plain ones if it has no value to search on.
    """

    _adaptive: ClassVar[bool] = True

    def steps(self, problem: Problem, start: Evaluation, prox: WarmProx) -> Steps:
        if problem.g.convex or self.step is not None:
            return super().steps(problem, start, prox)
        method = Spectral() if problem.g.has_value else ProximalGradient()
        return method.steps(problem, start, prox)

    def moves(self, problem: Problem, start: Evaluation, steps: Steps) -> Iterator[Move]:
        moves = super().moves if problem.g.convex else ProximalGradient().moves
        return moves(problem, start, steps)

    def descend(
        self, problem: Problem, start: Evaluation, steps: Steps, prox: WarmProx
    ) -> Iterates:
        def gradient_steps(iterate: Iterate) -> Iterates:
            return Fista.descend(self, problem, iterate.point, steps, prox)

        def own_steps() -> Iterates:
            if self.step is None and newton.applies(problem, start):
                yield from islice(newton.Newton().iterates(problem, latest), 1, None)
            yield from gradient_steps(latest)

        latest, ongoing, count = Iterate(start, steps.step), own_steps(), 0
        while self.step is None and count < _SLOW:
            iterate = next(ongoing)
            yield iterate
            latest = iterate if isinstance(iterate, Iterate) else latest
            # The inner steps of a large problem are on a working set, and so cheap.
            count += iterate is latest or start.x.size <= LARGEST_FACTORISED
        if self.step is None and (method := InteriorPoint.prepare(problem, latest.point)):
            for iterate in islice(ongoing, _FACTORISATIONS * method.cost_in_gradient_steps()):
                yield iterate
                latest = iterate if isinstance(iterate, Iterate) else latest
            yield from _take_over(method, latest, ongoing, gradient_steps)
        yield from ongoing


@dataclass(frozen=True, kw_only=True)
class AutoSplitting(PrimalDual):
    """Interior-point steps where the problem allows them; else semismooth Newton, or splitting.

    Splitting may end in less time than a large factorisation takes, so it first gets that time.
    """

    def iterates(self, problem: Problem, start: Iterate) -> Iterates:
        if self.step or not (first := sliding.head_start(problem)):
            yield from self._by_cost(problem, start)
            return
        yield from islice(steps := self.splitting(problem, start), first)
        method = InteriorPoint.prepare(problem, start.point)
        yield from steps if method is None else _take_over(method, start, steps, lambda _: steps)

    def stops_at_a_proof(self, problem: Problem) -> bool:
        """On a large image, the residuals would take several times as long as the gap."""
        return sliding.head_start(problem) > 0

    def _by_cost(self, problem: Problem, start: Iterate) -> Iterates:
        if self.step is None and (newton := LogDetNewton.prepare(problem)):
            yield start._replace(residual=0.0 if start.multipliers else inf)
            yield from newton.iterates(start.point)
        method = None if self.step else InteriorPoint.prepare(problem, start.point)
        if method is None:
            yield from self._without_conic_form(problem, start)
            return
        head_start = method.cost_in_gradient_steps()
        if not problem.f.convex:
            head_start = max(head_start, _FEWEST_STEPS)
        if head_start >= _FEWEST_STEPS:
            splitting = self.splitting(problem, start)
            yield from islice(splitting, head_start)
        else:
            feasible = start.multipliers and problem.g.value(start.point.x) < inf
            yield start._replace(residual=0.0 if feasible and start.point.objective < inf else inf)
            splitting = islice(self.splitting(problem, start), 1, None)
        yield from _take_over(method, start, splitting, partial(self._go_on, problem))

    def _without_conic_form(self, problem: Problem, start: Iterate) -> Iterates:
        latest, steps = start, self.splitting(problem, start)
        if self.step is None and (method := SemismoothNewton.prepare(problem)):
            for latest in islice(steps, _NEWTON_STEPS * method.cost_in_gradient_steps()):
                yield latest
            yield from _take_over(method, latest, steps, partial(self._go_on, problem))
        yield from steps

    def _go_on(self, problem: Problem, last: Iterate) -> Iterates:
        return islice(self.splitting(problem, last), 1, None)


def _take_over(
    method: InteriorPoint | SemismoothNewton,
    start: Iterate,
    ongoing: Iterates,
    restart: Callable[[Iterate], Iterates],
) -> Iterates:
    """Yield second-order steps, and then first-order ones from their solution if there is one."""
    for iterate in method.iterates(start):
        yield iterate
        if isinstance(iterate, Iterate) and iterate.final:
            ongoing = restart(iterate)
    yield from ongoing
