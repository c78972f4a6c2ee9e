"""The slope of the loss or of a term far out along a direction: its recession function.

An entry of a product with the direction counts as 0 if it is within the share ``allowed`` of its
own terms.
"""

from math import inf, isfinite, sqrt

import numpy as np

from proxpgd._arrays import EPS, Array, absolute_inner, inner, norm, peak
from proxpgd.linalg.maps import as_map
from proxpgd.losses.base import Loss
from proxpgd.problem.problem import Problem
from proxpgd.problem.terms import FAR, Term


def of_term(term: Term, d: Array, allowed: float) -> float:
    """Return the slope of a term, which is infinite if d leaves its domain."""
    scale = FAR / (peak(d) or 1.0)
    far, rounding = np.asarray(term.apply(d) * scale), term.sizes(d) * (allowed * scale)
    far = np.where(np.abs(far) <= rounding, 0.0, far)
    moved = np.abs((z := term.into_domain(far)) - far)
    limit = sqrt(FAR) + (rounding if term.separable else norm(rounding[moved > 0]))
    return term.value_inside(z) / scale if (moved <= limit).all() else inf


def of_loss(problem: Problem, x: Array, d: Array, allowed: float) -> tuple[float, float]:
    """Return the slope of the loss, and the size of the terms that it is a sum of."""
    parts = [(c, *_of_summand(f, x, d, allowed)) for c, f in problem.f._summands() if c > 0]
    return sum(c * slope for c, slope, _ in parts), sum(c * size for c, _, size in parts)


def _of_summand(f: Loss, x: Array, d: Array, allowed: float) -> tuple[float, float]:
    oracle, scale = f._oracle(x.shape), FAR / (peak(d) or 1.0)
    if (form := f._form()) is not None:
        A = as_map("A", form.A, allow_complex=True)
        view = d.reshape(A.view(d.shape))
        if (np.abs(A.apply(view)) <= allowed * A.bound(view)).all():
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
