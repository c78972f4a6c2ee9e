"""Whether a ray shows that a problem with convex terms is infeasible or has no minimiser."""

from collections.abc import Sequence
from math import inf

import numpy as np

from proxpgd._arrays import Array, absolute_inner, inner, norm, peak
from proxpgd.certificate.checker import FARTHEST, Verdict
from proxpgd.certificate.minorants import PERTURBATION
from proxpgd.problem import recession
from proxpgd.problem.problem import Problem
from proxpgd.problem.terms import FAR, Term

# What a ray shows must exceed this share of its terms, which is far above the perturbation.
_MARGIN = 1e-10


def is_infeasible(problem: Problem, normals: Sequence[Array], points: Sequence[Array]) -> bool:
    """Return whether ``Σ Kⱼᵀyⱼ = 0`` for normals of the domains whose supports add up to under 0.

    Then no x is feasible (Farkas), since ``<yⱼ, Kⱼx>`` would be at most each support. ``points``
    are guesses at where the normals touch the domains.
    """
    terms = list(zip(problem.terms, normals, points, strict=True))
    residual = np.abs(sum(term.adjoint(y) for term, y, _ in terms))
    sizes = sum(term.adjoint_sizes(y) for term, y, _ in terms)
    supports = [_support(*one) for one in terms]
    margin = _MARGIN * sum(size for _, size in supports)
    # The slope that rounding leaves must not undo the contradiction at the scale of the data.
    margin += FARTHEST * problem.reach * norm(np.asarray(residual))
    cancels = bool((residual <= PERTURBATION * sizes).all())
    return problem.has_convex_terms and cancels and sum(one for one, _ in supports) < -margin


def _support(term: Term, y: Array, near: Array) -> tuple[float, float]:
    """Return the largest ``<y, z>`` over the domain of a term, and the size of its terms."""
    if not y.any():
        return 0.0, 0.0
    if not term.exact:
        return inf, 0.0
    step = FAR / peak(y) if term.separable else 1e3 * (norm(near) or 1.0) / norm(y)
    z = term.into_domain(np.asarray(near + step * y))
    if term.is_set and not term.separable and (found := term.dual_point(y)) and found[0] == 1:
        return found[1], absolute_inner(y, z)
    # The projection proves the normal y + (near − z) / step, which must be y itself.
    moved = np.abs(near - z) * (y != 0) if term.separable else norm(near - z)
    same = np.all(moved <= PERTURBATION * step * (np.abs(y) if term.separable else norm(y)))
    return (inner(y, z) if same else inf), absolute_inner(y, z)


def is_unbounded(problem: Problem, verdict: Verdict, d: Array) -> bool:
    """Return whether the objective falls for ever along d, from the point of a verdict."""
    point, top = verdict.point, peak(d)
    # Far along the ray, rounding would hide rows that contradict each other.
    near = point.peak <= 1e3 * max(term.extent for term in problem.terms) or not problem.is_split
    feasible = problem.reach == 0 or (near and verdict.primal_residual <= _MARGIN)
    if not (problem.convex and problem.exact and feasible and verdict.minorants and top < inf):
        return False
    # Entries that cost nothing must not be so large that their rounding hides the others.
    paid = peak(d[point.gradient != 0]) if point.gradient.any() else top
    allowed = PERTURBATION * min(1.0, FARTHEST * paid / (top or inf))
    slope, size = recession.of_loss(problem, point.x, d, allowed)
    for one in verdict.minorants:
        slope += recession.of_term(one.term, d, allowed)
        size += absolute_inner(one.y, one.term.apply(d))
    return slope < -_MARGIN * size


def has_no_minimiser(problem: Problem, x: Array, d: Array, shifts: Sequence[Array | float]) -> bool:
    """Return whether the objective falls along d from every point, however slowly.

    A convex function never rises if its slope far out is not positive. It then falls if a summand
    is strictly convex on the way. The loss is finite at x, and ``shifts`` move the intercept of
    each of its summands.
    """
    if not (problem.convex and problem.exact and 0 < peak(d) < inf):
        return False
    parts = zip(problem.f._summands(), shifts, strict=True)
    trends = [(c, recession.trend_of_loss(f, x, d, b, PERTURBATION)) for (c, f), b in parts if c]
    trends += [(1.0, recession.trend_of_term(term, x, d, PERTURBATION)) for term in problem.terms]
    slope, size = sum(c * t.slope for c, t in trends), sum(c * t.size for c, t in trends)
    return slope <= PERTURBATION * size < inf and any(t.bends for _, t in trends)
