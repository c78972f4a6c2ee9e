"""Multipliers for a point that came without them."""

from collections.abc import Sequence
from math import inf, sqrt

import numpy as np

from proxpgd._arrays import EPS, Array, inner, norm, rough_norm
from proxpgd.linalg.momentum import Momentum
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.problem.terms import Term, typical
from proxpgd.solvers.methods.steps import first_step

_MOST_ASCENT_STEPS = 2000
# The ascent moves x by about this share of itself, so that it meets only the kinks and bounds at x.
_LOCAL = 1e-3
_ASCENT_TOLERANCE = 1e-12
# A step from 0 is at most this many times the one at which the tangent of the loss reaches 0.
_LONGEST = 1e3
# Entries whose own steps are this many times the typical one get them.
_UNEVEN = 1e3


def natural_step(problem: Problem, point: Evaluation, slope: Array, step: float) -> float:
    """Return the step at which the terms of a slope would move x by about its own size.

    It comes from the problem, so a vanishing or a huge ``step`` of the method changes nothing.
    """
    scale = typical(point.gradient_terms, problem.scales) * np.min(problem.scales)
    if not (length := max(rough_norm(slope), scale * sqrt(slope.size))):
        return step
    if point.size:
        return float(point.size / length)
    # A curvature that is only rounding would give a huge first step.
    longest = _LONGEST * abs(point.loss) / length / length or inf
    return min(step, first_step(problem, point), longest)


def nearest_subgradient(
    problem: Problem, point: Evaluation, wanted: Array, error: Array, step: float
) -> Array:
    """Return a subgradient of the first term, at x or near it, that is near the one wanted.

    ``error`` bounds the rounding of that one's entries.
    """
    term, x = problem.g, point.x
    if term.g is None:
        return term.zero
    if not term.separable:  # The prox would spread the noise of one entry over the others.
        wanted = np.where(np.abs(wanted) <= error, 0.0, wanted)
        return term.subgradient(x, wanted, natural_step(problem, point, wanted, step), None).y
    steps = np.array(np.maximum(point.gradient_terms, np.abs(wanted)))
    np.maximum(steps, problem.least_terms(steps) * problem.scales, out=steps)
    np.divide(np.abs(x), steps, out=steps, where=steps > 0)
    if not (usual := typical(steps)):
        return term.subgradient(x, wanted, natural_step(problem, point, wanted, step), None).y
    own = np.maximum(steps, usual, out=steps) if steps.max() > _UNEVEN * usual else usual
    del steps
    return term.subgradient(x, wanted, own, None).y


def fit_multipliers(terms: Sequence[Term], x: Array, gradient: Array, scale: float) -> list[Array]:
    """Return subgradients at x that cancel a gradient as far as they can. The first has no matrix.

    They solve the dual of one short proximal step from x, by FISTA with restart (Chambolle and
    Pock, 2015). ``scale`` is the expected size of ``Kᵀy``.
    """
    first, *rest = terms
    size = norm(x) or _room_at_zero(terms, gradient)
    step = _LOCAL * size / scale if size > 0 and scale > 0 else 1.0
    steps = [step * len(rest) * term.squared_norm for term in rest]
    ys = ahead = [np.array(term.zero) for term in rest]
    momentum = Momentum()

    def primal(guesses: list[Array]) -> tuple[Array, Array]:
        total = sum((t.adjoint(y) for t, y in zip(rest, guesses, strict=True)), gradient)
        return first.subgradient(x, -total, step, None)[:2]

    for _ in range(_MOST_ASCENT_STEPS if rest else 0):
        w, before = primal(ahead)[0], ys
        ys = [
            term.subgradient(term.apply(w), y, own, None).y
            for term, y, own in zip(rest, ahead, steps, strict=True)
        ]
        moves = [
            (y - a, y - b, t.squared_norm)
            for y, a, b, t in zip(ys, ahead, before, rest, strict=True)
        ]
        if not sqrt(sum(c * norm(move) ** 2 for move, _, c in moves)) > _ASCENT_TOLERANCE * scale:
            break
        momentum.advance(restart=sum(c * inner(move, change) for move, change, c in moves) < 0)
        share = momentum.share()
        ahead = [y + share * move[1] for y, move in zip(ys, moves, strict=True)]
    return [primal(ys)[1], *ys]


def _room_at_zero(terms: Sequence[Term], gradient: Array) -> float:
    """Return the shortest way that a set lets a gradient step from 0 go, or 0 if none shows one."""
    sets, rounding = [t for t in terms if t.is_set and t.exact], 1e3 * EPS * norm(gradient)
    ways = (t.length(t.into_domain(np.asarray(-t.apply(gradient)))) for t in sets)
    return min((way for way in ways if way > rounding), default=0.0)
