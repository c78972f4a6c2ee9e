"""Splitting, for several terms and for terms behind a matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, zip_longest
from math import inf, sqrt

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Array, inner, norm
from proxpgd.problem.problem import UNRESOLVED_MOVE, Evaluation, Problem
from proxpgd.solvers.iterate import Iterate
from proxpgd.solvers.methods.base import Iterates, Method
from proxpgd.solvers.methods.first_order import sliding
from proxpgd.solvers.methods.steps import (
    STEP_TOO_LONG,
    Move,
    curvature,
    first_step,
    forward_backward,
)
from proxpgd.solvers.methods.warm_prox import WarmProx
from proxpgd.solvers.outputs import Output
from proxpgd.solvers.status import Ended, Status
from proxpgd.solvers.variation import is_reconstruction

_FIRST_BALANCING = 10
# The step stays within this factor of the longest, so that no prox is lost in rounding.
_SHORTEST = 1e-8
_MOST_ALTERNATIONS = 100
# Two moves whose cosine is this near 1 count as terms of one geometric series.
_PARALLEL = 1e-3


@dataclass(frozen=True, kw_only=True)
class PrimalDual(Method):
    """PD3O (Yan, 2018). Without a matrix it is the three-operator splitting of Davis and Yin."""

    def check(self, name: str, problem: Problem) -> None:
        if not problem.f.smooth:
            raise ValueError(
                f"splitting needs a smooth loss, and {problem.f!r} has kinks; "
                'write it as a Composed term, or use method="subgradient" with one operator'
            )

    def iterates(self, problem: Problem, start: Iterate) -> Iterates:
        return self.splitting(problem, start)

    def splitting(
        self, problem: Problem, start: Iterate, step: float | None = None
    ) -> Iterator[Iterate]:
        """Yield the start, and then the iterates. The balancing begins at a given ``step``."""
        if self.step is None and is_reconstruction(problem):
            return sliding.iterates(problem, start)
        return self._pd3o(problem, start, step)

    def _pd3o(self, problem: Problem, start: Iterate, step: float | None) -> Iterator[Iterate]:
        terms, point, schedule = problem.terms[1:], start.point, self.step
        first, *proxes = (WarmProx(term, point.x) for term in problem.terms)
        given = [y for _, y in zip_longest(terms, start.multipliers[1:])]
        ys = [term.zero if y is None else y for term, y in zip(terms, given, strict=True)]
        L = problem.f.smoothness
        longest = 1.5 / L if L and schedule is None else inf
        initial = first_step(problem, point) if longest == inf else longest
        t = step or initial
        warm = problem.exact and any(y is not None for y in given)
        yield Iterate(point, t, (None, *ys), residual=0.0 if warm else inf)

        adjoint = _adjoint(problem, ys)
        mark, next_balancing = (point.x, ys), _FIRST_BALANCING
        for k in count(1):
            old = point
            if schedule is not None:
                t = _validate.positive(f"step({k})", schedule(k))
            while not _is_stable(
                old,
                new := forward_backward(problem, first, old.x, old.gradient + adjoint, t),
                t,
                schedule is None,
            ):
                t = longest = t / 2
                if schedule is not None or t == 0:
                    raise Ended(Status.DIVERGED, f"The loss is no longer finite: {STEP_TOO_LONG}.")
            assert new is not None
            point, change = new, (old.x - new.x) / t + new.gradient - old.gradient
            ahead, before, ys, mismatch = new.x - t * change, ys, [], 0.0
            for term, prox, y in zip(terms, proxes, before, strict=True):
                own = t * len(terms) * term.squared_norm
                z = prox(v := np.asarray(term.apply(ahead) + own * y), own)
                ys.append((v - z) / own)
                mismatch = max(mismatch, term.distance(term.apply(new.x), z) - prox.error)
            previous, adjoint = adjoint, _adjoint(problem, ys)
            yield Iterate(
                point,
                t,
                (None, *ys),
                warm=tuple(prox.warm for prox in (first, *proxes)),
                residual=max(norm(change + adjoint - previous), mismatch / t, 5e-324),
                gradient_norm=max(norm(new.gradient), _length(problem, ys)),
            )
            if schedule is None and k == next_balancing:
                # Match the step to how far x and y have moved (Applegate and others, 2021).
                moved = sqrt(len(ys)) * _length(
                    problem, [a - b for a, b in zip(ys, mark[1], strict=True)]
                )
                wanted = min(
                    max(norm(point.x - mark[0]) / moved if moved else inf, t / 100), 100 * t
                )
                shortest = min(_SHORTEST * min(longest, initial), t)
                t, mark = min(max(sqrt(t * wanted), shortest), longest, 1e300), (point.x, ys)
                next_balancing += max(_FIRST_BALANCING, k // 4 if moved else 0)

    def candidate(self, problem: Problem, latest: Iterate, output: Output) -> Iterate:
        """Give x the zeros that the other terms find, and bring it into all their domains."""
        if latest.ray is not None and latest.ray.multipliers:  # They may have no common point.
            return latest
        if latest.polished is not None:
            return latest.polished()
        x, zeros = latest.point.x, np.zeros(latest.point.x.shape, bool)
        for term, y in zip(problem.terms[1:], latest.multipliers[1:], strict=False):
            if term.K is None and term.exact and y is not None:
                zeros |= term.prox(np.asarray(x + latest.step * y), latest.step) == 0
        if any(term.K is None for term in problem.terms[1:]):
            zeros |= x == 0
        return _restored(problem, latest, zeros) or _restored(problem, latest, False) or latest

    def fallback(self, problem: Problem, latest: Iterate, output: Output) -> Iterate:
        if (best := output.iterate).deferred is not None:
            best = best._replace(multipliers=best.deferred())
        return _restored(problem, best, False) or best

    def advice(self, problem: Problem, latest: Iterate) -> str:
        if not 0 < (distance := latest.residual * latest.step) < inf:
            return super().advice(problem, latest)
        return (
            f"The terms still disagree by {distance:.1e}. Raise max_iter or "
            "tol; if that figure does not fall, the constraints have no common point."
        )


def _adjoint(problem: Problem, ys: list[Array]) -> Array:
    """Return ``Σ Kᵀy`` over the terms that are split off."""
    return np.asarray(sum(t.adjoint(y) for t, y in zip(problem.terms[1:], ys, strict=True)))


def _length(problem: Problem, ys: list[Array]) -> float:
    """Return the norm of the multipliers, as if each K had norm 1."""
    pairs = zip(problem.terms[1:], ys, strict=True)
    return norm(np.array([sqrt(term.squared_norm) * norm(np.asarray(y)) for term, y in pairs]))


def _is_stable(old: Evaluation, new: Evaluation | None, step: float, adaptive: bool) -> bool:
    """Return whether a step stays finite and, if it may be shortened, suits the curvature."""
    if new is None or not new.finite:
        return False
    if not adaptive or curvature(Move(old, new, step)) * step <= 1.6:
        return True
    return norm(new.x - old.x) <= UNRESOLVED_MOVE * norm(new.x)


def _restored(problem: Problem, iterate: Iterate, zeros: Array | bool) -> Iterate | None:
    """Move x into the domain of every term without a matrix, by alternating projections.

    They creep where sets meet at a small angle, so their moves are summed as a series (Aitken).
    """
    plain = [term for term in problem.terms if term.K is None]
    x, last = np.where(zeros, 0.0, iterate.point.x), None
    for _ in range(_MOST_ALTERNATIONS):
        if all(term.value(x) < inf for term in plain):
            same = np.array_equal(x, iterate.point.x)
            return iterate if same else iterate._replace(point=Evaluation(problem, x))
        before, apart = x, 0.0
        for term in reversed(plain):
            if term.value(x) == inf:
                x, outside = term.into_domain(x), x
                apart += norm(x - outside)
        x = np.where(zeros, 0.0, x)
        if (length := norm(move := x - before)) <= _PARALLEL * apart:
            break  # The sets do not meet near here.
        if (
            last is not None
            and inner(move, last) > (1 - _PARALLEL) * length * norm(last) > length**2
        ):
            x, last = x + length / (norm(last) - length) * move, None
        else:
            last = move
    return None
