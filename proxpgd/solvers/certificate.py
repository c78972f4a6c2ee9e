"""How well a point solves a problem: a function of the two and of the multipliers, and no more."""

from collections.abc import Iterable
from functools import cache
from math import inf, isfinite, sqrt
from typing import NamedTuple

from proxpgd._arrays import EPS, norm, rough_norm
from proxpgd.problem.problem import GRADIENT_ROUNDING, LARGEST_FACTORISED, Evaluation, Problem
from proxpgd.problem.terms import Subgradient
from proxpgd.solvers.bounds import lower_bounds, minorant_of
from proxpgd.solvers.iterate import Iterate
from proxpgd.solvers.result import Certificate
from proxpgd.solvers.subgradients import Subgradients, slack_of
from proxpgd.solvers.variation import flow_bounds, is_reconstruction

# The rounding of a prox, for each √entry.
_PROX_ROUNDING = 32 * EPS
# Predictions that are right to this share fit the data exactly: for a smooth loss, which is then
# off by its square, and for a function with kinks, which is off by the share itself.
_EXACT_FIT, _EXACT_AT_KINKS = 1e-12, 64 * EPS


class Evidence(NamedTuple):
    """A certificate, with the objective, the size under which that is 0, and the subgradients.

    That of a term with a matrix has an empty z. ``slack`` is a part of any gap from these
    subgradients, which the residuals would hide beside a large x.
    """

    certificate: Certificate
    objective: float
    zero: float
    subgradients: tuple[Subgradient, ...]
    stationarity: float
    slack: float = 0.0


def certify(problem: Problem, iterate: Iterate, enough: float = 0.0) -> Evidence:
    """Check an iterate. The search for a bound ends at a gap of ``enough`` times the objective.

    The kind is ``"gap"`` if the problem has one that closes at its solution, closed here or not.
    """
    point, g, kind = iterate.point, problem.g, "residuals" if problem.convex else "stationary"
    if not point.finite:
        unknown = tuple(Subgradient(term.zero, term.zero, inf) for term in problem.terms)
        return Evidence(Certificate(kind, None, inf, inf), point.objective, 0.0, unknown, inf)
    x, size, objective, distances = point.x, point.size, point.objective, []
    doubtful = g.is_set or not isfinite(objective)  # A finite penalty shows x to be in its domain.
    if g.exact and doubtful and not isfinite(g.value(x, size)):
        distances, objective = [norm(x - g.into_domain(x))], inf
    zero, (noise, scale) = _zero(problem, point), _gradient_sizes(problem, point)
    subgradients, bounded = Subgradients(problem, iterate), problem.convex and isfinite(objective)
    if problem.is_split:  # Its multipliers will need the room.
        point.compact(keep_gradient=True)
        for other in problem.anchor, problem.origin:
            if other is not None and other is not point:
                other.compact()

    # A flow gives its bounds without a subgradient, so the two never take up memory together.
    gap = inf
    if bounded:
        flows = flow_bounds(problem, iterate, subgradients, enough * abs(objective))
        gap = _narrowed(gap, flows, objective, 0.0, enough)
        del flows
    if problem.is_split:
        point.compact(keep_gradient=True)

    splits = [subgradients.split(j) for j in range(1, len(problem.terms))]
    first, step, residual = subgradients.first()
    dual_size = max(subgradients.dual_size, rough_norm(first.y))
    distance = max([*distances, *(split.distance for split in splits)], default=0.0)
    primal = _relative(distance, size or step * dual_size, _PROX_ROUNDING * sqrt(x.size))
    # What the prox cannot resolve counts against the point.
    unresolved = (EPS * size + first.error) / step
    excess = problem.scaled_norm(residual) + unresolved - noise
    dual, stationarity = dual_residual(excess, dual_size, scale, x.size), rough_norm(residual)
    del residual

    slack = 0.0
    if bounded:
        too_low = sum(split.too_low for split in splits)
        # On a large image, other flows and tangents than those just tried would prove no more.
        tried = gap < inf and x.size > LARGEST_FACTORISED and is_reconstruction(problem)
        minorants = [split.minorant for split in splits]
        own = cache(lambda: minorant_of(g, x, first))
        bounds = lower_bounds(problem, iterate, own, minorants, only_curvature=tried)
        if (gap := _narrowed(gap + too_low, bounds, objective, too_low, enough)) < inf:
            kind = "gap"
        if not _suffices(gap, objective, enough):
            gap = min(gap, max(objective - problem.floor, 0.0) + too_low)
            slack = sum(split.slack for split in splits)
            if g.exact:
                slack += slack_of(g.value_inside(x), own())
        small = problem.exact and x.size <= LARGEST_FACTORISED
        if kind != "gap" and small and problem.pieces is not None and point.hessian() is not None:
            kind = "gap"  # A Newton step on the face gives one.
    certificate = Certificate(kind, gap if gap < inf else None, primal, dual)
    found = first, *(split.subgradient for split in splits)
    return Evidence(certificate, objective, zero, found, stationarity, slack)


def dual_residual(excess: float, dual_size: float, scale: float, count: int) -> float:
    """Return a residual as a share of the gradient's scale, less the rounding of the Kᵀy in it."""
    excess -= GRADIENT_ROUNDING * dual_size
    return _relative(excess, scale or dual_size, _PROX_ROUNDING * sqrt(count))


def _narrowed(
    gap: float, bounds: Iterable[float], objective: float, too_low: float, enough: float
) -> float:
    """Return the least of a gap and those of some bounds, which are taken until one suffices."""
    if not _suffices(gap, objective, enough):
        for bound in filter(isfinite, bounds):
            # A bound above the objective shows an error of that size, as when a claim is wrong.
            if _suffices(gap := min(gap, abs(objective - bound) + too_low), objective, enough):
                break
    return gap


def _suffices(gap: float, objective: float, enough: float) -> bool:
    return gap < inf and gap <= enough * (abs(objective) - gap)


def _gradient_sizes(problem: Problem, point: Evaluation) -> tuple[float, float]:
    """Return the rounding of the gradient, and the size of its terms, which does not vanish.

    The sensitivity measures that size at x. The slope at the anchor, or of the chord to it, caps
    it, and only the rounding that the anchor has too counts. So a runaway x excuses nothing.
    """
    noise, cap, anchor = point.gradient_noise, inf, problem.anchor
    if anchor is not None:
        chord = abs(point.loss - anchor.loss) / (rough_norm(point.x - anchor.x) or inf)
        noise, cap = min(noise, anchor.gradient_noise), max(anchor.scaled_slope, chord)
    return noise, max(point.scaled_slope, min(cap, point.sensitivity_norms[1]))


def _zero(problem: Problem, point: Evaluation) -> float:
    """Return the size under which an objective is 0, where no relative error has a meaning."""
    loss = 0.0 if problem.origin is None else abs(problem.origin.loss)
    if problem.oracle.floor == -inf:  # An unknown function may be astronomical at the origin.
        loss = min(loss, point.sensitivity_norms[0] * norm(point.x))
    kinks = sum(term.height for term in problem.terms[1:])
    # The rounding of the loss counts only as far out as the constraints force x to be.
    near = problem.is_split and norm(point.x) <= 10 * problem.reach
    share = _EXACT_FIT**2 if problem.f.smooth else _EXACT_AT_KINKS
    zero = near * point.loss_error + _EXACT_AT_KINKS * kinks + share * loss
    size, blur = abs(point.objective), problem.resolution
    if zero < size <= _EXACT_FIT * kinks:  # This limit keeps a runaway x from excusing itself.
        blur += sum(term.rounding_at(point.x) for term in problem.terms[1:] if term.height)
    return max(zero, blur) if size <= blur < inf else zero


def _relative(error: float, scale: float, rounding: float) -> float:
    if error <= rounding * scale < inf:
        return 0.0
    return error / scale - rounding if 0 < scale < inf and error < inf else inf
