"""The slope of the loss or of a term far out along a direction: its recession function.

An entry of a product with the direction counts as 0 if it is within the share ``allowed`` of its
own terms. The support function of a domain, which is the recession function of the conjugate,
holds a normal to the same share.
"""

from collections.abc import Sequence
from math import inf, isfinite, sqrt
from typing import Any, NamedTuple

import numpy as np

from proxpgd._arrays import EPS, Array, absolute_inner, inner, norm, peak
from proxpgd.linalg.maps import as_map
from proxpgd.losses.base import Loss
from proxpgd.losses.linear_model import LinearModel
from proxpgd.losses.margins import Margins
from proxpgd.problem.problem import Problem
from proxpgd.problem.terms import FAR, REFUSALS, Term

# A summand bends only if a margin grows, or its value falls, by this share of the terms.
_CLEARLY = 1e-10


class Trend(NamedTuple):
    """A summand far out: its slope, the size of that one's terms, and whether it still bends.

    One that bends is strictly convex along the direction, from any point of its domain. One that
    ``diverges`` lies ever further under its slope, as a logarithm does.
    """

    slope: float
    size: float = 0.0
    bends: bool = False
    diverges: bool = False


def support(term: Term, y: Array, near: Array, allowed: float) -> tuple[float, float]:
    """Return the largest ``<y, z>`` over the domain of a term, and the size of its terms."""
    if not y.any():
        return 0.0, 0.0
    if not term.exact:
        return inf, 0.0
    step = FAR / peak(y) if term.separable else 1e3 * (norm(near) or 1.0) / norm(y)
    try:
        z = term.into_domain(np.asarray(near + step * y))
    except REFUSALS:
        return inf, 0.0
    if term.is_set and not term.separable and (found := term.dual_point(y)) and found[0] == 1:
        outside = term.leaves_dual_domain(y, 1.0, allowed)
        return inf if outside else found[1], absolute_inner(y, z)
    # The projection proves the normal y + (near − z) / step, which must be y itself.
    moved = np.abs(near - z) * (y != 0) if term.separable else norm(near - z)
    same = np.all(moved <= allowed * step * (np.abs(y) if term.separable else norm(y)))
    return (inner(y, z) if same else inf), absolute_inner(y, z)


def significant(d: Array) -> Array:
    """Return d without the entries that would pass for offsets far out, or 0 if it overflows."""
    top = peak(d)
    return np.where((np.abs(d) > top * FAR**-0.25) & (1 / FAR < top < FAR), d, 0.0)


def costs(problem: Problem, x: Array) -> Array:
    """Return the size of the slope, in each entry, of the parts that can fall for ever."""
    total = np.zeros(x.shape)
    for c, f in problem.f._summands():
        if (oracle := f._oracle(x.shape)).floor == -inf:
            total += c * np.abs(oracle.value_and_grad(0 * x if oracle.quadratic else x)[1])
    for term in problem.terms:
        if term.floor == -inf and x.dtype.kind == "f" and (pieces := term.structure.pieces):
            total += term.adjoint_sizes(pieces.slope.reshape(term.zero.shape))
    return total


def of_term(term: Term, d: Array, allowed: float) -> float:
    """Return the slope of a term, which is infinite if d leaves its domain."""
    scale = FAR / (peak(d) or 1.0)
    far, rounding = np.asarray(term.apply(d) * scale), term.sizes(d) * (allowed * scale)
    far = np.where(np.abs(far) <= rounding, 0.0, far)
    moved = np.abs((z := term.into_domain(far)) - far)
    limit = sqrt(FAR) + (rounding if term.separable else norm(rounding[moved > 0]))
    if not (moved <= limit).all():
        return inf
    # What the entries that do not move add to the value is no slope.
    start = 0.0 if term.is_set else term.value_inside(term.into_domain(np.array(term.zero)))
    return (term.value_inside(z) - start) / scale


def of_loss(problem: Problem, x: Array, d: Array, allowed: float) -> tuple[float, float]:
    """Return the slope of the loss, and the size of the terms that it is a sum of."""
    parts = [(c, *_of_summand(f, x, d, allowed)) for c, f in problem.f._summands() if c > 0]
    return sum(c * slope for c, slope, _ in parts), sum(c * size for c, _, size in parts)


def _of_summand(f: Loss, x: Array, d: Array, allowed: float) -> tuple[float, float]:
    oracle, scale = f._oracle(x.shape), FAR / (peak(d) or 1.0)
    if (form := f._form()) is not None:
        A = as_map("A", form.A, allow_complex=True)
        view = d.reshape(A.view(d.shape))
        move, sizes = A.apply(view), A.bound(view)
        if isinstance(f, LinearModel) and f._centred:
            # The intercept undoes the move of the row that has the least rounding.
            best = sizes.argmin(axis=0, keepdims=True)
            move = move - np.take_along_axis(move, best, 0)
            sizes = sizes + np.take_along_axis(sizes, best, 0)
        if (np.abs(move) <= allowed * sizes).all():
            return 0.0, 0.0
    elif oracle.quadratic:
        gradient = oracle.value_and_grad(np.zeros_like(x))[1]
        change = oracle.value_and_grad(far := np.asarray(scale * d))[1] - gradient
        flat = np.abs(change) <= allowed / (16 * EPS) * oracle.gradient_error(far, 0 * d)
        return inner(gradient, d) if flat.all() else inf, absolute_inner(gradient, d)
    value, gradient = oracle.value_and_grad(x)
    try:
        far = np.asarray(x + scale * d)
        slope = (oracle.evaluate(far, oracle.predictor(far))[0] - value) / scale
    except (ValueError, ArithmeticError):
        slope = inf
    # Convexity keeps the slope above that of the tangent, whatever rounding does so far out.
    slope = max(slope, inner(gradient, d)) if isfinite(slope) else inf
    return max(slope, 0.0) if oracle.floor > -inf else slope, absolute_inner(gradient, d)


def trend(
    problem: Problem, x: Array, d: Array, shifts: Sequence[Array | float], allowed: float
) -> Trend:
    """Return the trend of the objective. ``shifts`` move the intercept of each summand."""
    parts = zip(problem.f._summands(), shifts, strict=True)
    trends = [(c, trend_of_loss(f, x, d, b, allowed)) for (c, f), b in parts if c]
    trends += [(1.0, trend_of_term(term, x, d, allowed)) for term in problem.terms]
    slope, size = sum(c * t.slope for c, t in trends), sum(c * t.size for c, t in trends)
    return Trend(slope, size, any(t.bends for _, t in trends), any(t.diverges for _, t in trends))


def trend_of_term(term: Term, x: Array, d: Array, allowed: float) -> Trend:
    """Return the trend of a term. It bends if it goes on falling far out, as a barrier does."""
    if (slope := of_term(term, d, allowed)) == inf or term.is_set or term.g is None:
        return Trend(slope)
    move, scale = term.apply(d), FAR / peak(d)
    move = np.where(np.abs(move) <= allowed * term.sizes(d), 0.0, move)
    if term.structure.log_det_weight is not None:  # So far out, its small eigenvalues are lost.
        return Trend(0.0, 0.0, bool(move.any()), bool(move.any()))
    near, far = (
        term.value_inside(term.into_domain(np.asarray(term.apply(x) + length * move)))
        for length in (scale / sqrt(FAR), scale)
    )
    slope = (far - near) / scale if isfinite(far - near) else inf
    falls = _CLEARLY * abs(far) < near - far < sqrt(FAR) and term.floor == -inf
    return Trend(slope, abs(slope), falls, falls)


def trend_of_loss(f: Loss, x: Array, d: Array, shift: Array | float, allowed: float) -> Trend:
    """Return the trend of one summand of the loss, whose intercept moves by ``shift``."""
    if not f._has_margins:
        slope, size = _of_summand(f, x, d, allowed)
        return Trend(slope, size if f._is_quadratic and slope < inf else abs(slope))
    growth, sizes = growth_of_margins(f, margins := f._margins(), d, shift)
    if not (np.where(margins.held, np.abs(growth), -growth) <= allowed * sizes).all():
        if margins.costs is not None or getattr(f, "_centred", False):
            return Trend(inf)
        # A margin that falls may cost only a slope, which another summand can cancel.
        slope = _of_summand(f, x, d, allowed)[0]
        bends = bool((np.abs(growth) > _CLEARLY * sizes)[margins.gains > 0].any())
        return Trend(slope, slope, bends) if slope > 0 else Trend(inf)
    slope = 0.0 if margins.costs is None else inner(margins.costs, np.maximum(growth, 0.0))
    bends = bool((growth > _CLEARLY * sizes)[margins.gains > 0].any())
    return Trend(slope, slope, bends, bends and margins.costs is not None)


def growth_of_margins(
    model: Any, margins: Margins, d: Array, shift: Array | float
) -> tuple[Array, Array]:
    """Return how fast each margin of a linear model grows, and the size of its terms."""
    A, view = model._map, d.reshape(model._view)
    shift = shift if model._centred else 0.0
    return margins.of(A.apply(view) + shift), margins.sizes(A.bound(view) + np.abs(shift))
