"""Minimise a quadratic model plus an operator, to a relative accuracy, through its prox alone.

Each function yields the point after every step, and returns what it found. `by_splitting` is needed
where the Hessian is badly conditioned and the operator has no conic form, as a sorted norm or a
user's own prox has none. Gradient steps take ten times as long there, or do not converge.
"""

from collections.abc import Callable, Generator
from itertools import islice
from math import sqrt
from typing import Any

import numpy as np

from proxpgd._arrays import EPS, Array, inner, norm
from proxpgd.linalg import dense_cholesky
from proxpgd.losses.base import NoLoss
from proxpgd.losses.oracles import Oracle
from proxpgd.problem.problem import Problem
from proxpgd.problem.terms import Term
from proxpgd.solvers.methods.first_order.fista import Fista
from proxpgd.solvers.methods.steps import Backtracking, Prox

_MOST_GRADIENT_STEPS = 1000
_MOST_SPLITTING_STEPS = 300
_SPLITTING_ACCURACY = 1e-8
_LEAST_PENALTY = 1e-30
_REBALANCING = 5


class _Model(Oracle):
    """``<gradient, s·u> + ½<s·u, H s·u>`` as a function of the scaled step u."""

    def __init__(self, apply: Callable[[Array], Array], gradient: Array, scale: Any) -> None:
        self._apply, self._gradient, self._scale = apply, scale * gradient, scale

    def predictor(self, x: Array) -> Array:
        return np.asarray(self._scale * self._apply(self._scale * x))

    def evaluate(self, x: Array, predictor: Array) -> tuple[float, Array]:
        return inner(x, self._gradient + predictor / 2), self._gradient + predictor


def by_gradients(
    apply: Callable[[Array], Array],
    diagonal: Array | None,
    x: Array,
    gradient: Array,
    prox: Prox,
    accuracy: float,
) -> Generator[Array, None, tuple[Array, bool]]:
    """Run FISTA, in variables of unit curvature if ``diagonal`` is given. Say if it converged."""
    scale: Any = 1.0
    if diagonal is not None:
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    latest = x

    def scaled_prox(v: Array, step: float) -> Array:
        nonlocal latest
        latest = prox(x + scale * v, step * scale**2)
        return np.asarray((latest - x) / scale)

    # The oracle stands for the loss, of which the line search needs only to know that it is convex.
    model = Problem(NoLoss(), _Model(apply, gradient, scale), (Term(None, None, x),), 0 * x)
    steps = Backtracking(model, scaled_prox, model.start, None if diagonal is None else 1.0)
    first, floor = None, 4 * EPS * norm(x / scale)
    for move in islice(Fista().moves(model, model.start, steps), _MOST_GRADIENT_STEPS):
        residual = norm(move.point.x - move.origin.x) / move.step
        first = residual if first is None else first
        if residual <= accuracy * first + floor / move.step:
            return latest, True
        yield latest
    return latest, False


def by_splitting(
    H: Array, x: Array, gradient: Array, prox: Prox
) -> Generator[Array, None, list[tuple[Array, Array]]]:
    """Run ADMM, which inverts H and so does not mind its condition.

    Return two things for each attempt: the last result of the prox, and the last step from x of
    the quadratic side. The model's gradient after that step is a good dual point.

    The best penalty parameter is the curvature of the operator near the answer. The first attempt
    estimates it as ``‖multiplier‖/‖z‖``. If that does not converge, the others start from
    parameters across the range of H, and balance their residuals.
    """
    diagonal, found = H.diagonal(), []
    top = float(diagonal.max()) or 1.0
    for attempt, penalty in enumerate((top * np.array([1e-4, 1e-2, 1e-6, 1e-10])).tolist()):
        z, step, multiplier, factor = x, 0 * x, -gradient, None
        for iteration in range(1, _MOST_SPLITTING_STEPS):
            if factor is None:  # Cholesky, unlike an eigendecomposition, keeps small columns exact.
                shifted = H + np.diag(penalty + len(H) * EPS * diagonal)
                if (factor := dense_cholesky.factorise(shifted)) is None:
                    break
            step = dense_cholesky.solve(factor, penalty * (z - x) - multiplier - gradient)
            before, z = z, prox(x + step + multiplier / penalty, 1 / penalty)
            multiplier = multiplier + penalty * (x + step - z)
            yield z
            if iteration % _REBALANCING:
                continue
            primal, dual, rounding = (
                norm(x + step - z),
                norm(z - before),
                4 * EPS * norm(z) + 1e-300,
            )
            change = min(max(sqrt((primal + rounding) / (dual + rounding)), 0.2), 5.0)
            if attempt == 0:
                change = min(max(norm(multiplier) / (norm(z) + 1e-300) / penalty, 1e-3), 1e3)
            settled = max(primal, dual) <= rounding + _SPLITTING_ACCURACY * norm(z - x)
            wanted = min(max(penalty * change, _LEAST_PENALTY * top), top)
            if not 0.5 < wanted / penalty < 2 and iteration < _MOST_SPLITTING_STEPS // 2:
                penalty, factor = wanted, None
            elif settled:  # Too high a penalty also gives small residuals, so later attempts go on.
                if attempt == 0:
                    return [(z, step)]
                break
        found.append((z, step))
    return found
