"""Proven lower bounds on the minimum of ``f + g``, for convex ``f``."""

from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from proxpgd._arrays import EPS, Array, inner, norm
from proxpgd.solvers.problem import Point, Problem

# The rounding allowed for in a bound, relative to the terms that it adds up.
_ROUNDING = 16 * EPS


class Minorant(NamedTuple):
    """``z ↦ value + <slope, z − center> + (modulus/2)·‖z − center‖²``, which lies under ``f``."""

    center: Array
    value: float
    slope: Array
    modulus: float

    @classmethod
    def at(cls, point: Point, modulus: float) -> "Minorant":
        # Far out along a flat direction, rounding in the value dwarfs the value's own precision.
        doubt = point.loss_error / 8 + point.minorant_error
        return cls(point.x, point.loss - doubt, point.gradient, modulus)

    def around(self, center: Array) -> "Minorant":
        """Return the same function, written around another centre."""
        shift = center - self.center
        value = self.value + inner(self.slope + self.modulus / 2 * shift, shift)
        return Minorant(center, value, self.slope + self.modulus * shift, self.modulus)

    def blend(self, other: "Minorant", share: float) -> "Minorant":
        """Return the convex combination that gives ``other`` this share."""
        _, value, slope, _ = other.around(self.center)
        value, slope = share * (value - self.value), share * (slope - self.slope)
        return Minorant(self.center, self.value + value, self.slope + slope, self.modulus)


def lower_bound(problem: Problem, minorant: Minorant, floor: float | None = None) -> float:
    """Minimise the minorant plus ``g``. The result is ``-inf`` if that proves nothing.

    ``floor`` lies under the same function as the minorant. By default that is the loss.
    """
    floor = problem.f._floor if floor is None else floor
    bounds = _by_duality(problem, minorant, floor), _by_curvature(problem, minorant)
    return max((bound for bound in bounds if isfinite(bound)), default=-inf)


def _by_duality(problem: Problem, minorant: Minorant, floor: float) -> float:
    """Minimise the linear part, which is Fenchel duality and, for a set, its support function.

    A slope too steep for ``g`` is blended with the flat minorant that the loss's floor gives.
    """
    center, value, slope, _ = minorant
    share = problem.dual_scale(-slope)
    tilt, conjugate = inner(slope, center), problem.conjugate(-share * slope)
    bound = share * (value - tilt) - conjugate + ((1 - share) * floor if share < 1 else 0.0)
    bound -= _ROUNDING * (share * (abs(value) + inner(abs(slope), abs(center))) + abs(conjugate))
    flat = floor - problem.conjugate(np.zeros_like(slope)) if floor > -inf else -inf
    return bound if bound > flat else flat


def _by_curvature(problem: Problem, minorant: Minorant) -> float:
    """Minimise the whole minorant, which is one prox."""
    center, value, slope, modulus = minorant
    if modulus == 0 or (lowest := problem.forward_backward(center, slope, 1 / modulus)) is None:
        return -inf
    penalty = Problem.penalty(problem, lowest.x)  # That of g alone, even beside other terms.
    error = _ROUNDING if problem.g is None or problem.g.exact else 1e-8
    terms = abs(value) + abs(penalty) + norm(slope) * (norm(center) + norm(lowest.x))
    return minorant.around(lowest.x).value + penalty - error * terms
