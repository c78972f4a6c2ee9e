"""True subgradients of the terms near an iterate, from the guesses that it carries."""

from itertools import zip_longest
from math import inf
from typing import NamedTuple

import numpy as np

from proxpgd._arrays import Array, absolute_inner, inner, norm
from proxpgd.problem.problem import Problem
from proxpgd.problem.terms import Subgradient
from proxpgd.solvers.bounds import minorant_of
from proxpgd.solvers.iterate import Iterate, Minorant
from proxpgd.solvers.methods.steps import first_step

# A multiplier moves its term's argument by at least this share of the way from 0 to the kinks.
_SHORTEST = 1e-5
# A step from 0 is at most this many times the one at which the tangent of the loss reaches 0.
_LONGEST = 1e3


class Split(NamedTuple):
    """What a certificate needs of a term that is split off. Behind a matrix, z is left empty.

    Attributes
    ----------
    distance
        How far x would have to move to take ``Kx`` to the point of the subgradient.
    too_low
        How much too low the objective may be, where ``Kx`` may be just outside the domain.
    slack
        See `slack_of`.
    """

    subgradient: Subgradient
    minorant: Minorant
    distance: float
    too_low: float
    slack: float


class Subgradients:
    """Builds each when it is first asked for, as it may be several times the size of x.

    ``step`` is the step on x behind them, and ``dual_size`` the size of ``Kᵀy`` for the guesses.
    """

    def __init__(self, problem: Problem, iterate: Iterate) -> None:
        self._point = point = iterate.point
        self._guesses = list(zip_longest(problem.terms, iterate.multipliers, iterate.warm))
        self._splits: dict[int, Split] = {}
        sizes = (norm(t.row_scales * y) for t, y, _ in self._guesses[1:] if y is not None)
        self.dual_size, self.step = max(sizes, default=0.0), iterate.step
        # The step comes from the problem, so no method passes by a vanishing or a huge one. Only
        # the fixed points of a nonconvex or an iterative prox depend on it, and then it stays.
        slope = max(point.slope, point.sensitivity_norms[0], self.dual_size)
        if problem.g.convex and problem.g.exact and slope > 0:
            self.step = point.size / slope
            if not self.step:  # A curvature that is only rounding would give a huge first step.
                longest = _LONGEST * abs(point.loss) / slope / slope or inf
                self.step = min(iterate.step, first_step(problem, point), longest)

    def split(self, j: int) -> Split:
        """Return what there is to know of term j, which is not the first."""
        if j not in self._splits:
            self._splits[j] = self._split(j)
        return self._splits[j]

    def first(self) -> tuple[Subgradient, float, Array]:
        """Return a subgradient of the first term, its step, and the slope that all terms leave."""
        (g, _, warm), point = self._guesses[0], self._point
        slopes = (self.split(j).minorant.slope for j in range(1, len(self._guesses)))
        wanted = -sum(slopes, point.gradient)
        found = g.subgradient(point.x, wanted, self.step, warm)
        return found, self.step if warm is None else warm.step, np.asarray(found.y - wanted)

    def _split(self, j: int) -> Split:
        (term, y, warm), x = self._guesses[j], self._point.x
        guess = term.zero if y is None else y
        # Beside an x near 0, a kink far from 0 would round the guess away.
        least = _SHORTEST * term.height / (length := norm(guess) or inf) / length
        step = np.maximum(term.step_for(self.step), least)[()]
        u = term.apply(x)
        outside = term.is_set or (value := term.value(u)) == inf
        found = term.subgradient(u, guess, step, warm)
        offset = u - found.z
        del u
        distance, pairing = term.length(offset), inner(found.y, offset)
        del offset
        minorant = minorant_of(term, x, found, pairing)
        kept = found if term.K is None else found._replace(z=np.empty(0))
        if outside:
            return Split(kept, minorant, distance, abs(pairing), 0.0)
        return Split(kept, minorant, distance, 0.0, slack_of(value, minorant))


def slack_of(value: float, minorant: Minorant) -> float:
    """Return how far a term's value lies above its minorant, beyond rounding."""
    return value - minorant.value - absolute_inner(minorant.error, minorant.center)
