"""How well a point solves a problem: a function of the two and of the multipliers, and no more."""

from itertools import chain, zip_longest
from math import inf, isfinite, sqrt
from typing import NamedTuple

import numpy as np

from proxpgd._arrays import EPS, inner, norm, rough_norm
from proxpgd.solvers.bounds import lower_bounds
from proxpgd.solvers.iterate import Iterate
from proxpgd.solvers.methods.steps import first_step
from proxpgd.solvers.problem import GRADIENT_ROUNDING, LARGEST_FACTORISED, Point, Problem
from proxpgd.solvers.result import Certificate
from proxpgd.solvers.terms import Subgradient
from proxpgd.solvers.variation import flow_bounds

# The rounding of a prox, for each √entry.
_PROX_ROUNDING = 32 * EPS
# Predictions that are right to this share fit the data exactly. A smooth loss is then off by its
# square, and a function with kinks by the share itself.
_EXACT_FIT = 1e-12
# A multiplier moves its term's argument by at least this share of the way from 0 to the kinks.
_SHORTEST = 1e-5


class Evidence(NamedTuple):
    """A certificate, with the objective, the size under which that is 0, and the subgradients."""

    certificate: Certificate
    objective: float
    zero: float
    subgradients: tuple[Subgradient, ...]
    stationarity: float


def certify(problem: Problem, iterate: Iterate, enough: float = 0.0) -> Evidence:
    """Check an iterate. The search for a bound ends at a gap of ``enough`` times the objective.

    The kind is ``"gap"`` if the problem has one that closes at its solution, closed here or not.
    """
    point, g, kind = iterate.point, problem.g, "residuals" if problem.convex else "stationary"
    if not point.finite:
        unknown = tuple(Subgradient(term.zero, term.zero, inf) for term in problem.terms)
        return Evidence(Certificate(kind, None, inf, inf), point.objective, 0.0, unknown, inf)
    x, size = point.x, point.size
    found, step, dual_size = _subgradients(problem, iterate)
    split = [(t, t.apply(x), s) for t, s in zip(problem.terms[1:], found[1:], strict=True)]
    distances, objective = [term.distance(Kx, one.z) for term, Kx, one in split], point.objective
    doubtful = g.is_set or not isfinite(objective)  # A finite penalty shows x to be in its domain.
    if g.exact and doubtful and not isfinite(g.value(x, size)):
        distances, objective = [*distances, norm(x - g.into_domain(x))], inf
    rounding = _PROX_ROUNDING * sqrt(x.size)
    primal = _relative(max(distances, default=0.0), size or step * dual_size, rounding)

    pairs = zip(problem.terms, found, strict=True)
    residual = np.asarray(sum((term.adjoint(one.y) for term, one in pairs), point.gradient))
    # What the prox cannot resolve counts against the point, and only the rounding that the anchor
    # has too counts for it. So a runaway x excuses nothing.
    unresolved = (EPS * size + found[0].error) / step
    noise = min(point.gradient_noise, (problem.anchor or point).gradient_noise)
    excess = problem.scaled_norm(residual) + unresolved - noise
    dual = dual_residual(excess, dual_size, _gradient_scale(problem, point), x.size)

    gap = inf
    if problem.convex and isfinite(objective):
        # Where Kx may be just outside its term's domain, the objective may be too low by this much.
        outside = [(Kx, one) for term, Kx, one in split if term.is_set or term.value(Kx) == inf]
        too_low = sum(abs(inner(one.y, Kx - one.z)) for Kx, one in outside)
        flows = flow_bounds(problem, iterate, found, enough * abs(objective))
        for bound in filter(isfinite, chain(flows, lower_bounds(problem, iterate, found))):
            # A bound above the objective shows an error of that size, as when a claim is wrong.
            kind, gap = "gap", min(gap, abs(objective - bound) + too_low)
            if gap <= enough * (abs(objective) - gap):
                break
        else:
            floor = problem.oracle.floor + sum(term.floor for term in problem.terms)
            gap = min(gap, max(objective - floor, 0.0) + too_low)
        small = problem.exact and x.size <= LARGEST_FACTORISED
        if kind != "gap" and small and problem.pieces is not None and point.hessian() is not None:
            kind = "gap"  # A Newton step on the face gives one.
    certificate = Certificate(kind, gap if gap < inf else None, primal, dual)
    return Evidence(
        certificate, objective, _zero(problem, point), tuple(found), rough_norm(residual)
    )


def dual_residual(excess: float, dual_size: float, scale: float, count: int) -> float:
    """Return a residual as a share of the gradient's scale, less the rounding of the Kᵀy in it."""
    excess -= GRADIENT_ROUNDING * dual_size
    return _relative(excess, scale or dual_size, _PROX_ROUNDING * sqrt(count))


def _subgradients(problem: Problem, iterate: Iterate) -> tuple[list[Subgradient], float, float]:
    """Return a true subgradient of each term, the step behind the first, and the size of Kᵀy."""
    point, g = iterate.point, problem.g
    (_, _, warm), *rest = zip_longest(problem.terms, iterate.multipliers, iterate.warm)
    dual_size = max((norm(t.row_scales * y) for t, y, _ in rest if y is not None), default=0.0)
    # The step comes from the problem, so no method passes by a vanishing or a huge one. Only the
    # fixed points of a nonconvex or an iterative prox depend on the step, which then has to stay.
    slope, step = max(point.slope, rough_norm(point.sensitivity), dual_size), iterate.step
    if g.convex and g.exact and slope > 0:
        step = point.size / slope or min(step, first_step(problem, point))
    found, gradient = [], point.gradient
    for term, y, own in rest:
        guess = term.zero if y is None else y
        # Beside an x near 0, a kink far from 0 would round the guess away.
        least = _SHORTEST * term.height / (length := norm(guess) or inf) / length
        own_step = np.maximum(term.step_for(step), least)[()]
        found.append(term.subgradient(term.apply(point.x), guess, own_step, own))
        gradient = gradient + term.adjoint(found[-1].y)
    first = g.subgradient(point.x, -gradient, step, warm)
    return [first, *found], step if warm is None else warm.step, max(dual_size, rough_norm(first.y))


def _gradient_scale(problem: Problem, point: Point) -> float:
    """Return the size of the terms that make up the gradient, which does not vanish with it.

    The sensitivity measures that at x. The slope at the anchor, or of the chord to it, caps it, so
    that a far x does not loosen the test.
    """
    cap, anchor = inf, problem.anchor
    if anchor is not None:
        chord = abs(point.loss - anchor.loss) / (rough_norm(point.x - anchor.x) or inf)
        cap = max(anchor.scaled_slope, chord)
    return max(point.scaled_slope, min(cap, problem.scaled_norm(point.sensitivity)))


def _zero(problem: Problem, point: Point) -> float:
    """Return the size under which an objective is 0, where no relative error has a meaning."""
    loss = 0.0 if problem.origin is None else abs(problem.origin.loss)
    if problem.oracle.floor == -inf:  # An unknown function may be astronomical at the origin.
        loss = min(loss, norm(point.sensitivity) * norm(point.x))
    kinks = sum(term.height for term in problem.terms[1:])
    # The rounding of the loss counts only as far out as the constraints force x to be.
    near = problem.is_split and norm(point.x) <= 10 * problem.reach
    return near * point.loss_error + _EXACT_FIT * (
        kinks + (_EXACT_FIT if problem.f.smooth else 1.0) * loss
    )


def _relative(error: float, scale: float, rounding: float) -> float:
    if error <= rounding * scale < inf:
        return 0.0
    return error / scale - rounding if 0 < scale < inf and error < inf else inf
