"""Checks of the rays that show a convex problem to be infeasible or unbounded.

A ray passes if it is exact for data that differ from the given ones by `_PERTURBATION`, entry by
entry. So scaling a row or a column does not make a far solution look like none.
"""

from collections.abc import Sequence
from itertools import zip_longest
from math import inf, isfinite

import numpy as np

from proxpgd._arrays import Array, inner, norm, peak
from proxpgd.linalg.maps import LinearMap, as_map
from proxpgd.losses.base import Loss
from proxpgd.problem.problem import Problem
from proxpgd.problem.terms import Subgradient, Term

_PERTURBATION = 1e-13
# What a ray shows must exceed this share of its terms, which is far above that perturbation.
_MARGIN = 1e-10
# This far along a ray, every offset and bound is lost in rounding, and squares do not overflow.
_FAR = 1e100
_FACE_STEPS = 3


def infeasibility(
    problem: Problem, x: Array, guesses: Sequence[Array | None]
) -> list[Subgradient] | None:
    """Return normals ``yⱼ`` of the terms' domains at points ``zⱼ``, if they show that none meet.

    They do if ``Σ Kⱼᵀyⱼ = 0`` and ``Σ <yⱼ, zⱼ> < 0`` (Farkas), as ``<yⱼ, Kⱼx> <= <yⱼ, zⱼ>`` for
    any feasible x. Each term without a matrix has a turn at cancelling the others.
    """
    terms = problem.terms
    given = [t.zero if y is None else y for t, y in zip_longest(terms, guesses)]
    top = max(peak(np.asarray(y * t.row_norms)) for t, y in zip(terms, given, strict=True))
    if not 0 < top < inf:
        return None
    given = [_without_noise(y / top, 1 / t.row_norms) for t, y in zip(terms, given, strict=True)]
    normals = [_normal(term, x, y) for term, y in zip(terms, given, strict=True)]
    for j in (j for j, term in enumerate(terms) if term.K is None):
        others = [(t, n.y) for i, (t, n) in enumerate(zip(terms, normals, strict=True)) if i != j]
        rest = np.asarray(sum((t.adjoint(y) for t, y in others), terms[j].zero))
        found = [*normals[:j], _normal(terms[j], x, -rest), *normals[j + 1 :]]
        sizes = np.asarray(sum(_reach(t, y) for t, y in others))
        height = sum(inner(y, z) + excess for z, y, excess, _ in found)
        rounding = sum(inner(np.abs(y), np.abs(z)) for z, y, *_ in found)
        if (
            np.abs(rest + found[j].y) <= _PERTURBATION * sizes
        ).all() and height < -_MARGIN * rounding:
            return found
    return None


def _without_noise(v: Array, units: Array | float) -> Array:
    return np.where(np.abs(v) > _PERTURBATION / 10 * units, v, 0.0)


def _reach(term: Term, y: Array) -> Array:
    """Return ``|K|ᵀu``, where u has the size of the whole ray in each row that y uses."""
    used = np.asarray((y != 0) / term.row_norms)
    return used if term.K is None else term.K.bound_adjoint(used).reshape(term.shape)


def _normal(term: Term, x: Array, y: Array) -> Subgradient:
    """Return a normal of the domain near y. The support function is ``<y, z> + excess`` there."""
    u = term.apply(x)
    if not (term.exact and y.any()):
        return Subgradient(u, term.zero)
    z = term.into_domain(u)
    step = 1e3 * (norm(u) + norm(z) or 1.0) / norm(y)
    for _ in range(_FACE_STEPS):  # On a flat face that y is normal to, z then rests.
        before, z = z, term.into_domain(v := np.asarray(z + step * y))
    share, support = (term.is_set and term.dual_point(y)) or (0.0, inf)
    if share == 1:
        return Subgradient(z, y, support - inner(y, z))
    return Subgradient(z, np.where(v == z, 0.0, y + (before - z) / step))


def unboundedness(
    problem: Problem, x: Array, guess: Array, found: Sequence[Subgradient]
) -> Array | None:
    """Return a unit direction along which the objective falls for ever, from a feasible x.

    ``found`` holds subgradients of the terms, which tell how much an error in the ray could matter.
    """
    if not (0 < (top := peak(guess)) < inf and problem.exact and _is_feasible(problem, x)):
        return None
    d = problem.g.into_domain(np.asarray(guess / top * _FAR)) / _FAR
    d = _without_noise(d, peak(np.asarray(d * problem.scales)) / problem.scales)
    if not norm(d) > _MARGIN:
        return None
    slopes = [c * _loss_slope(f, x, d) for c, f in problem.f._summands() if c > 0]
    slopes += [np.array([_term_slope(term, d), 0.0]) for term in problem.terms]
    slope, size = np.sum(slopes, axis=0)
    size += sum(inner(abs(s.y), abs(t.apply(d))) for t, s in zip(problem.terms, found, strict=True))
    return np.asarray(d / norm(d)) if slope < -_MARGIN * size else None


def _is_feasible(problem: Problem, x: Array) -> bool:
    """Compare the violations with those of the origin, so that a runaway x excuses none."""
    if not problem.is_split or problem.reach == 0:
        return True
    return problem.violation(x) <= 10 * _MARGIN * problem.reach


def _term_slope(term: Term, d: Array) -> float:
    """Return the recession function of a term."""
    far = np.asarray(term.apply(d) * _FAR)
    z = term.into_domain(far)
    sizes = _FAR * (np.abs(d) if term.K is None else term.K.bound(d.reshape(term.view)))
    moved = np.abs(z - far) - _PERTURBATION * (sizes if term.separable else norm(sizes))
    return term.value_inside(z) / _FAR if (moved <= _FAR**0.5).all() else inf


def _loss_slope(f: Loss, x: Array, d: Array) -> Array:
    """Return the recession function of a loss, and the size of the terms that it is a sum of."""
    oracle = f._oracle(x.shape)
    if (form := f._form()) is not None:
        A: LinearMap = as_map("A", form.A, allow_complex=True)
        view = d.reshape(A.view(d.shape))
        if (np.abs(A.apply(view)) <= _PERTURBATION * A.bound(view)).all():
            return np.zeros(2)
    elif oracle.quadratic:
        value, gradient = oracle.value_and_grad(np.zeros_like(x))
        change = oracle.value_and_grad(_FAR * d)[1] - gradient
        noise = _PERTURBATION / np.finfo(float).eps / 16 * oracle.gradient_error(_FAR * d, 0 * d)
        flat = (np.abs(change) <= noise).all()
        return np.array([inner(gradient, d) if flat else inf, inner(abs(gradient), abs(d))])
    value, gradient = oracle.value_and_grad(x)
    try:
        far = np.asarray(x + _FAR * d)
        slope = (oracle.evaluate(far, oracle.predictor(far))[0] - value) / _FAR
    except (ValueError, ArithmeticError):
        slope = inf
    # Convexity keeps the slope above that of the tangent, whatever rounding does so far out.
    slope = max(slope, inner(gradient, d)) if isfinite(slope) else inf
    return np.array(
        [max(slope, 0.0) if oracle.floor > -inf else slope, inner(abs(gradient), abs(d))]
    )
