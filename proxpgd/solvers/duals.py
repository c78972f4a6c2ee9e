"""Better multipliers for a given x. They are guesses, which the certificate then checks."""

from collections.abc import Sequence
from math import sqrt

import numpy as np

from proxpgd._arrays import EPS, Array, inner, norm
from proxpgd.linalg import dense_cholesky
from proxpgd.problem.problem import LARGEST_FACTORISED, Problem
from proxpgd.problem.terms import Term
from proxpgd.solvers.certificate import Evidence
from proxpgd.solvers.iterate import Iterate, Minorant
from proxpgd.solvers.methods.newton import faces

_MOST_NEWTON_STEPS = 8
_MOST_ASCENT_STEPS = 2000
# The ascent moves x by about this share of itself, so that it meets only the kinks and bounds at x.
_LOCAL = 1e-3
_ASCENT_TOLERANCE = 1e-12


def refine(problem: Problem, iterate: Iterate, evidence: Evidence) -> Iterate | None:
    """Add the tangent of the loss at the minimiser of the Lagrangian, found by Newton's method.

    Its slope cancels the multipliers to rounding, which makes the dual point feasible.
    """
    point, pieces = iterate.point, problem.pieces
    has_faces = pieces is not None and not pieces.rows
    if not (problem.convex and point.finite and (has_faces or point.x.size <= LARGEST_FACTORISED)):
        return None
    if point.hessian() is None:
        return None
    x, ys = point.x, [found.y for found in evidence.subgradients]
    if problem.g.exact and x.any() and ys[0].any():  # As the bound will see it.
        ys[0] = problem.g.subgradient(x, ys[0], norm(x) / norm(ys[0]), None).y
    linear = np.ravel(sum(term.adjoint(y) for term, y in zip(problem.terms, ys, strict=True)))
    free = np.arange(x.size)
    first: Array | None = ys[0]
    if has_faces:  # An entry at a bound or a kink takes up any slope.
        moved = x != evidence.subgradients[0].z
        free, first = np.flatnonzero(faces.inside(pieces, x.ravel()) | moved.ravel()), None
    if not 0 < len(free) <= LARGEST_FACTORISED:
        return None
    point, factor = point.rebased(), None
    for _ in range(_MOST_NEWTON_STEPS):
        slope = (point.gradient.ravel() + linear)[free]
        if (np.abs(slope) <= point.gradient_error.ravel()[free] / 4).all():
            break
        if factor is None or not problem.oracle.quadratic:
            if (hessian := point.hessian()) is None:
                return None
            H = (hessian if len(free) == x.size else hessian.restrict(free)).dense()
            shift = np.where(H.diagonal() > 0, 4 * len(H) * EPS * H.diagonal(), H.max())
            if (factor := dense_cholesky.factorise(H + np.diag(shift))) is None:
                return None
        step = np.zeros(x.size)
        step[free] = -dense_cholesky.solve(factor, slope)
        if not (
            np.isfinite(step).all() and (point := point.displaced(step.reshape(x.shape))).finite
        ):
            return None
    tangent, offered = Minorant.tangent(problem, point), iterate.minorants or tuple
    return iterate._replace(
        multipliers=(first, *iterate.multipliers[1:]), minorants=lambda: [tangent, *offered()]
    )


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
    weight = 1.0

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
        if sum(c * inner(move, change) for move, change, c in moves) < 0:
            weight = 1.0
        last, weight = weight, (1 + sqrt(1 + 4 * weight**2)) / 2
        ahead = [y + (last - 1) / weight * move[1] for y, move in zip(ys, moves, strict=True)]
    return [primal(ys)[1], *ys]


def _room_at_zero(terms: Sequence[Term], gradient: Array) -> float:
    """Return the shortest way that a set lets a gradient step from 0 go, or 0 if none shows one."""
    sets, rounding = [t for t in terms if t.is_set and t.exact], 1e3 * EPS * norm(gradient)
    ways = (t.length(t.into_domain(np.asarray(-t.apply(gradient)))) for t in sets)
    return min((way for way in ways if way > rounding), default=0.0)
