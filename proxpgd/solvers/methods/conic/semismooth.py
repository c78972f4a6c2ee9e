"""The proximal method of multipliers with semismooth Newton steps (Li, Sun and Toh, 2018).

It needs only the Jacobian of each prox, so it serves a user's operator with no conic form, and a
form that is too large. It also takes over where the interior-point method stalls. Its matrices are
dense. Every step, weight and residual is in the units that an equilibration finds.
"""

from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import inf, sqrt

import numpy as np

from proxpgd._arrays import EPS, Array, inner
from proxpgd.linalg import kkt
from proxpgd.linalg.stacked import dense
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.problem.terms import FAR
from proxpgd.solvers.iterate import Direction, InnerIterate, Iterate
from proxpgd.solvers.methods.base import Iterates
from proxpgd.solvers.methods.conic.envelopes import Envelope
from proxpgd.solvers.methods.conic.equilibration import Units, equilibrated
from proxpgd.solvers.methods.conic.lagrangian import NOISE, Lagrangian, State, newton_system
from proxpgd.solvers.methods.conic.method import STEP_OVERHEAD
from proxpgd.solvers.methods.conic.program import matrix_of

_LARGEST_ORDER, _MOST_ENTRIES = 3000, 3e7
_MOST_UPDATES, _MOST_STEPS, _PATIENCE = 100, 40, 5
# A first-order method gives a good start only if all units lie within the first factor, and if its
# loss is under the second times that at the anchor.
_EVEN, _FARTHEST = 100.0, 1e6
# The multipliers are updated once Newton's decrement is this share of their squared move.
_ACCURACY = 0.03
# The step of the proxes is a share of the ratio of x to y, between these two. A shorter one would
# round away the multipliers.
_LONGEST, _SHORTEST = 0.1, 1e-6
# The share shrinks by this factor over the Newton steps that the last update took.
_SHRINK = 20.0
# The sizes behind the ratio fall by no more than this factor in an update, so that x or y can
# vanish beside them. Where Newton's steps cannot finish, the ratio is too small, and rises by it.
_LEAP = 30.0
# The weight of the proximal term on x, beside that of the terms at a share of 1. It shrinks with
# the share, but must outweigh the noise of the Jacobians.
_PROXIMAL = 1e-6
# An update that does not halve the residual counts against the method's patience, if that is under
# the first or x runs off. The second is worth a check, and the third is rounding.
_NEAR, _SOLVED, _EXACT = 1e-6, 1e-9, 64 * EPS
# The times of a line search and of one product with a Jacobian, counted in steps of splitting.
_SEARCH_COST, _PRODUCT_COST = 6, 0.3


@dataclass(frozen=True)
class SemismoothNewton:
    """The method for one problem. It ends when it can do no better."""

    problem: Problem

    @classmethod
    def prepare(cls, problem: Problem, point: Evaluation) -> "SemismoothNewton | None":
        """Return the method, if every term offers a Jacobian and dense matrices would fit."""
        x, terms = problem.x0, problem.terms
        fits = (
            x.size <= _LARGEST_ORDER and x.size * sum(t.zero.size for t in terms) <= _MOST_ENTRIES
        )
        offered = all(term.structure.has_jacobian for term in terms)
        suits = problem.convex and problem.exact and x.dtype.kind != "c"
        return cls(problem) if fits and offered and suits else None

    def cost_in_gradient_steps(self) -> int:
        """Return about how many steps of splitting take as long as one of these."""
        n, terms = self.problem.x0.size, self.problem.terms
        rows = sum(term.zero.size for term in terms if term.K is not None)
        products = sum(min(term.zero.size, n) for term in terms if not term.separable) / len(terms)
        factorisation = (n**3 / 6 + rows * n * n / 2) / kkt.BLAS_SPEEDUP
        arithmetic = factorisation / (STEP_OVERHEAD + 30 * (n + rows))
        return int(_SEARCH_COST + _PRODUCT_COST * products + arithmetic)

    def iterates(self, start: Iterate) -> Iterates:
        """Go on from the given iterate if that is a good start, and then begin afresh."""
        terms, fresh = self.problem.terms, Iterate(self.problem.anchor or start.point, start.step)
        found = (matrix_of(term, _MOST_ENTRIES) for term in terms)
        matrices = [None if K is None else dense(K) for K in found]
        own = [Envelope(j, t, matrices[j]) for j, t in enumerate(terms) if t.g is not None]
        with suppress(np.linalg.LinAlgError, NotImplementedError):
            units = equilibrated(fresh.point, own)
            attempt = _Attempt(self.problem, own, units)
            far = start.point.loss > _FARTHEST * abs(fresh.point.loss) > 0
            if units.spread <= _EVEN and not far:
                yield from attempt.iterates(start)
            yield from attempt.iterates(fresh)


class _Attempt:
    """The method in some units."""

    def __init__(self, problem: Problem, envelopes: list[Envelope], units: Units) -> None:
        self._problem, self._envelopes, self._units = problem, envelopes, units
        self._system = newton_system(envelopes, len(units.variables))

    def iterates(self, start: Iterate) -> Iterates:
        """Yield the steps from a point."""
        with suppress(np.linalg.LinAlgError):
            yield from self._updates(start)

    def _updates(self, start: Iterate) -> Iterates:
        units, point, given = self._units, start.point, dict(enumerate(start.multipliers))
        w = point.x.ravel()
        known = ((one.rows, given.get(one.owner)) for one in self._envelopes)
        ys = [np.zeros(rows) if y is None else y.ravel() for rows, y in known]
        dual_size = self._dual_size(point, ys)
        ratio, share = units.size(w) / (dual_size or inf) or 1.0, _LONGEST
        least, waited = inf, 0
        for _ in range(_MOST_UPDATES):
            steps = [share * ratio * unit**2 for unit in units.rows]
            if not all(0 < one.min() <= one.max() < FAR**2 for one in steps):
                return
            weights = max(_PROXIMAL * share, NOISE / share) / ratio * units.squares
            lagrangian = Lagrangian(self._envelopes, w, ys, steps, weights)
            at, guesses, count, settled = yield from self._minimise(lagrangian, point, start.step)
            size, before = units.size(at.w), dual_size
            dual_size = max(self._dual_size(at.point, at.ys), before / _LEAP) or size / ratio or 1.0
            moves = [new - old for new, old in zip(at.ys, ys, strict=True)]
            slope = units.slope(lagrangian.proximal_slope(at.w))
            error = max(share * units.length(moves), slope) / dual_size
            runs_off = size > 2 * units.size(w)
            steady = error > _NEAR and settled and not runs_off
            waited = 0 if error < least / 2 or steady else waited + 1
            # Where the terms have no common point, the multipliers grow, and move along a ray.
            grown = dual_size > 2 * before and least < inf
            least, ends = min(least, error), waited >= _PATIENCE or error <= EPS
            # Newton's own multipliers cancel the gradient to rounding, however short the step.
            yield Iterate(
                self._feasible(at),
                start.step,
                self._of_terms(guesses),
                residual=0.0 if error <= _SOLVED else inf,
                final=error <= (_NEAR if ends else _SOLVED if waited else _EXACT),
                ray=Direction(None, self._of_terms(moves)) if grown else None,
            )
            if runs_off and waited:  # A ray counts only from a point that rounding has not blurred.
                yield start._replace(final=False, ray=Direction(at.point.x - point.x))
            if ends:
                return
            point, w = at.point, at.w
            if count == _MOST_STEPS and share == _LONGEST:
                ratio *= _LEAP
                continue
            change = max(size / dual_size / ratio, 1 / _LEAP)
            # The share rests while the ratio falls, which shortens the step enough.
            shrink = min(max(_SHRINK / count, 0.5), 10.0)
            share /= max(shrink * min(change, 1.0), min(shrink, 1.0))
            ys, ratio, share = at.ys, change * ratio, min(max(share, _SHORTEST), _LONGEST)

    def _minimise(
        self, lagrangian: Lagrangian, point: Evaluation, step: float
    ) -> Generator[InnerIterate, None, tuple[State, list[Array], int, bool]]:
        """Return the last state, Newton's multipliers, the steps, and whether they sufficed."""
        at, count = lagrangian.at(point, lagrangian.center), 0
        while True:
            count += 1
            dw, guesses = lagrangian.newton(at, self._system)
            before, slope = at, inner(at.gradient, dw)
            at = lagrangian.search(at, dw, slope)
            settled = -slope <= _ACCURACY * lagrangian.squared_move(at) + lagrangian.noise(at)
            if settled or at is before or count == _MOST_STEPS:
                return at, guesses, count, settled
            yield InnerIterate(partial(self._feasible, at), step)

    def _dual_size(self, point: Evaluation, ys: list[Array]) -> float:
        """Return the size of the multipliers or the gradient. It stays well above their noise."""
        units, floor = self._units, sqrt(EPS) * self._units.slope(point.gradient_terms)
        return max(units.length(ys), units.slope(point.gradient), floor)

    def _of_terms(self, ys: list[Array]) -> tuple[Array, ...]:
        totals = [np.zeros(term.zero.shape) for term in self._problem.terms]
        for one, y in zip(self._envelopes, ys, strict=True):
            totals[one.owner] += y.reshape(totals[one.owner].shape)
        return tuple(totals)

    def _feasible(self, at: State) -> Evaluation:
        """Return a point beside a state's that lies in the domain of the first term."""
        problem, first, x = self._problem, self._problem.g, at.point.x
        return at.point if first.g is None else Evaluation(problem, at.zs[0].reshape(x.shape))
