"""Affine functions that lie under the loss or a term, whatever guess they are built from."""

from functools import cached_property
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from proxpgd._arrays import EPS, Array, absolute_inner, inner, norm, sum_rounding
from proxpgd.problem.problem import Evaluation
from proxpgd.problem.terms import Term, WarmStart

# Each verdict is exact for data that differ from the given ones by this share, entry by entry.
PERTURBATION = 1e-13
# The error of an exact prox, relative to its argument.
_PROX_ROUNDING = 16 * EPS


class Tangent(NamedTuple):
    """``w ↦ value + <slope, w − center>``, which lies under the loss.

    If that is μ-strongly convex, so does this plus ``(μ/2)·‖w − center‖²``. ``error`` bounds the
    rounding of each entry of the slope.
    """

    center: Array
    value: float
    slope: Array
    error: Array

    @classmethod
    def at(cls, point: Evaluation, *, thorough: bool = False) -> "Tangent":
        """Return the tangent at a point, lowered by the rounding of its value."""
        error = point.measured_gradient_error() if thorough else point.gradient_error
        return cls(point.x, point.loss - point.value_error, point.gradient, error)

    def around(self, center: Array, modulus: float = 0.0) -> "Tangent":
        """Return the same function, with its quadratic part, written around another centre."""
        if center is self.center:
            return self
        shift = center - self.center
        value = self.value + inner(self.slope + modulus / 2 * shift, shift)
        return Tangent(center, value, self.slope + modulus * shift, self.error)

    def blend(self, other: "Tangent", share: float, modulus: float) -> "Tangent":
        """Return the convex combination that gives ``other`` this share."""
        pairs = zip(self[1:], other.around(self.center, modulus)[1:], strict=True)
        return Tangent(self.center, *(a + share * (b - a) for a, b in pairs))  # type: ignore[operator]


class Minorant:
    """``w ↦ height + share·<slope, w − x>``, which lies under a term. The slope is ``Kᵀy``.

    It is Fenchel's inequality at ``share·y``, the largest multiple at which the conjugate is
    finite. ``rounding`` bounds the error of the height, and ``noise`` that of the slope.
    """

    def __init__(self, term: Term, x: Array, y: Array, share: float, conjugate: float) -> None:
        self.term, self.y, self.share, self.slope = term, y, share, term.adjoint(y)
        self.noise: Array | float = 0.0
        self.height, self.conjugate = share * inner(self.slope, x) - conjugate, conjugate
        # The products in <y, Kx> and in the conjugate are added up in two stages.
        products = absolute_inner(y if term.K is None else self.sizes, x)
        if term.structure.homogeneous and not term.separable:
            products += norm(y) * norm(term.apply(x)[y != 0])  # g* forgives y an error in norm.
        self.rounding = (sum_rounding(y.size) + sum_rounding(x.size)) * (products + abs(conjugate))

    @cached_property
    def sizes(self) -> Array:
        """``|K|ᵀ|y|``, the size of the terms that each entry of the slope is the sum of."""
        return self.term.adjoint_sizes(self.y)

    @classmethod
    def by_conjugate(cls, term: Term, x: Array, y: Array) -> "Minorant | None":
        """Return the minorant from the conjugate, if that is known and finite at a share of y."""
        share, conjugate = term.dual_point(y) or (0.0, inf)
        return cls(term, x, y, share, conjugate) if share > 0 else None

    @classmethod
    def by_prox(
        cls, term: Term, x: Array, guess: Array, step: float, warm: WarmStart | None
    ) -> "Minorant":
        """Return the minorant from the subgradient that a prox proves near ``Kx``.

        A computed prox is off by its rounding, and so the subgradient by that over the step. It
        proves a bound only if that error is a mere `PERTURBATION` of the subgradient.
        """
        u = term.apply(x)
        z, y, excess, error = term.subgradient(u, guess, step, warm)
        step, value = step if warm is None else warm.step, term.value_inside(z)
        rounding = _PROX_ROUNDING * (norm(u) / step + norm(guess))
        if term.exact and y.any():
            excess += rounding * (norm(u[y != 0]) + norm(u - z))
            excess = excess if rounding <= PERTURBATION * norm(y) else inf
        found = cls(term, x, y, 1.0, inner(y, z) - value + excess if term.convex else inf)
        # What the prox cannot resolve counts against the point. A coupled one spreads that evenly.
        sizes = np.abs(u) if term.separable else np.full(u.shape, norm(u) / sqrt(u.size))
        found.noise = term.adjoint_sizes((EPS * sizes + error / sqrt(u.size)) / step)
        return found

    @classmethod
    def near(
        cls, term: Term, x: Array, y: Array, step: float | None, warm: WarmStart | None
    ) -> "Minorant":
        """Return a minorant whose multiplier is y, or as near to y as it can be."""
        if term.exact and term.convex:
            found = cls.by_conjugate(term, x, y)
            if (found is None or found.share < 1 - PERTURBATION / 4) and term.has_conjugate:
                found = cls.by_conjugate(term, x, term.into_dual_domain(y))
            if found is not None and found.share >= 1 - PERTURBATION / 4:
                return found
        natural = norm(term.apply(x)) / (norm(y) or inf)
        return cls.by_prox(term, x, y, step or (natural if 0 < natural < inf else 1.0), warm)


def total_slope(slope: Array, minorants: list[Minorant], *, scaled: bool = False) -> Array:
    """Add the slopes of some minorants to that of the loss."""
    for one in minorants:
        slope = slope + (one.share * one.slope if scaled and one.share < 1 else one.slope)
    return np.asarray(slope)
