"""Measures of optimality for a point from anywhere."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, norm
from proxpgd._labels import is_labelled
from proxpgd.losses.base import Loss
from proxpgd.operators.base import Operator
from proxpgd.problem.terms import WarmStart
from proxpgd.solvers import certificate
from proxpgd.solvers.duals import fit_multipliers, refine
from proxpgd.solvers.iterate import Iterate
from proxpgd.solvers.methods.steps import first_step
from proxpgd.solvers.result import Certificate
from proxpgd.solvers.statement import Stated, Terms, checked_multipliers, state

# The share of the objective to which an iterative prox is solved: a tenth of the usual promise.
_PROX_ACCURACY = 1e-7


def certify(
    f: Loss | Stated | None, g: Terms, x: ArrayLike, multipliers: Sequence[ArrayLike] | None = None
) -> Certificate:
    """Return the `Certificate` of ``x`` as an answer to ``minimize(f, g)``, whoever found it.

    Its kind is ``"gap"`` whenever there is one, large or small: that is for the caller to judge. A
    point outside a set, by more than 1e-7 of its size, has none. It costs a few gradients and
    proxes, and a factorisation of the Hessian if that has at most 800 free entries.

    Parameters
    ----------
    f, g
        As for `minimize`.
    x
        The point.
    multipliers
        One array for each term of ``g``, as in `Result`. They are checked, so wrong ones can only
        widen the gap. If they are left out, they are fitted to ``x``.

    Examples
    --------
    >>> import proxpgd as pp
    >>> f, g = pp.LeastSquares(None, [3.0, 0.5]), pp.L1Norm(1.0)
    >>> [round(certify(f, g, x).gap, 9) for x in ([2.0, 0.0], [1.0, 0.0])]
    [0.0, 0.5]
    """
    with np.errstate(all="ignore"):
        x = x if is_labelled(x) else _validate.floating("x", x)
        statement = state(f, g, x, "x", split_kinks=True)
        given = statement.problem
        problem = given.majorised(given.x0) if given.is_reweighted else given
        point, terms = problem.start, problem.terms
        if not point.finite:
            raise ValueError("the loss or its gradient is not finite at x")
        ys: Sequence[Array | None] = [None] * len(terms)
        if multipliers is not None:
            ys = statement.gather(checked_multipliers(statement, multipliers))
        step = first_step(problem, point)
        if any(y is None for y in ys[1:]):
            slope = norm(point.gradient) or abs(point.objective) / (norm(point.x) or inf)
            fitted = fit_multipliers(terms, point.x, point.gradient, slope if slope < inf else 0.0)
            ys = [
                ys[0],
                *(new if y is None else y for y, new in zip(ys[1:], fitted[1:], strict=True)),
            ]
        accuracy = _PROX_ACCURACY * abs(point.objective)
        warm = [
            None if t.exact else WarmStart(None, t.squared_norm * step, accuracy) for t in terms
        ]
        iterate = Iterate(point, step, tuple(ys), warm=tuple(warm))
        evidence = certificate.certify(problem, iterate)
        if (refined := refine(problem, iterate, evidence)) is not None:
            evidence = certificate.certify(problem, refined)
    found = evidence.certificate
    if given.is_reweighted:
        return replace(found, kind="stationary", gap=None)
    return replace(
        found,
        kind=found.kind if not problem.convex else "residuals" if found.gap is None else "gap",
    )


def gradient_mapping(f: Loss, g: Operator | None, x: ArrayLike, step: float) -> Array:
    """Return ``(x − g.prox(x − step·∇f(x), step)) / step``.

    For convex ``f`` and ``g`` and any positive step, it is zero exactly at the minimisers of
    ``f + g``. It costs one gradient and one prox.

    Examples
    --------
    >>> import proxpgd as pp
    >>> gradient_mapping(pp.LeastSquares([[1.0]], [3.0]), pp.Box(0, 1), [1.0], 0.5)
    array([0.])
    """
    step = _validate.positive("step", step)
    problem = state(f, g, x, "x", split_kinks=False).problem
    if problem.is_split:
        raise TypeError(f"g must be an operator, such as L1Ball(1.0), or None, got {g!r}")
    point = problem.start
    with np.errstate(all="ignore"):
        if not np.isfinite(v := np.asarray(point.x - step * point.gradient)).all():
            raise ValueError("x − step·∇f(x) is not finite; check that x is in the domain of f")
        if problem.g.g is None:
            return point.gradient
        return np.asarray((point.x - problem.g.prox(v, step)) / step)
