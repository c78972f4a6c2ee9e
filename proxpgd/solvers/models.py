"""Minimise a quadratic model plus an operator, to a relative accuracy, through its prox alone."""

from collections.abc import Callable
from itertools import islice
from math import sqrt
from typing import Any

import numpy as np
from scipy.linalg import lapack

from proxpgd._arrays import EPS, Array, inner, norm
from proxpgd.losses.base import Loss
from proxpgd.solvers.fista import Fista
from proxpgd.solvers.problem import Problem
from proxpgd.solvers.steps import Backtracking

# prox(v, step) on flat vectors, where the step is a vector only for a separable operator.
Prox = Callable[[Array, Any], Array]

_MOST_GRADIENT_STEPS = 1000
_MOST_SPLITTING_STEPS = 300
_SPLITTING_ACCURACY = 1e-8
_LEAST_PENALTY = 1e-30
_REBALANCING = 5


class _Model(Loss):
    """``<gradient, s·u> + ½<s·u, H s·u>`` as a function of the scaled step u."""

    def __init__(self, apply: Callable[[Array], Array], gradient: Array, scale: Any) -> None:
        self._apply, self._gradient, self._scale = apply, scale * gradient, scale

    def _image(self, x: Array) -> Array:
        return np.asarray(self._scale * self._apply(self._scale * x))

    def _score(self, x: Array, image: Array) -> tuple[float, Array]:
        return inner(x, self._gradient + image / 2), self._gradient + image


class _ScaledProblem(Problem):
    def __init__(self, outer: Problem, model: _Model, x: Array, prox: Prox, scale: Any) -> None:
        super().__init__(model, None, np.zeros_like(x))
        self.deadline, self._origin, self._outer_prox, self._scale = outer.deadline, x, prox, scale
        self.latest = x

    def prox(self, v: Array, step: Any) -> Array:
        self.latest = self._outer_prox(self._origin + self._scale * v, step * self._scale**2)
        return np.asarray((self.latest - self._origin) / self._scale)


def by_gradients(
    outer: Problem,
    apply: Callable[[Array], Array],
    diagonal: Array | None,
    x: Array,
    gradient: Array,
    prox: Prox,
    accuracy: float,
) -> tuple[Array, bool]:
    """Run FISTA, in variables of unit curvature if ``diagonal`` is given. Say if it got there."""
    scale: Any = 1.0
    if diagonal is not None:
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    problem = _ScaledProblem(outer, _Model(apply, gradient, scale), x, prox, scale)
    steps = Backtracking(problem, problem.start, None if diagonal is None else 1.0)
    first, floor = None, 4 * EPS * norm(x / scale)
    for move in islice(Fista().moves(problem, problem.start, steps), _MOST_GRADIENT_STEPS):
        problem.check_time()
        residual = norm(move.point.x - move.origin.x) / move.step
        first = residual if first is None else first
        if residual <= accuracy * first + floor / move.step:
            return problem.latest, True
    return problem.latest, False


def by_splitting(
    outer: Problem, H: Array, x: Array, gradient: Array, prox: Prox
) -> list[tuple[Array, Array]]:
    """Run ADMM, which inverts H and so does not mind its condition.

    Return where each attempt ends, and the step at which the model's gradient meets the operator's.

    The right penalty is the curvature of the operator near the answer. The first attempt takes that
    from the chord to the origin. Others start across the range of H, and balance their residuals.
    """
    diagonal, found = H.diagonal(), []
    top = float(diagonal.max()) or 1.0
    for attempt, penalty in enumerate(top * np.array([1e-4, 1e-2, 1e-6, 1e-10])):
        z, step, force, factor = x, 0 * x, -gradient, None
        for iteration in range(1, _MOST_SPLITTING_STEPS):
            outer.check_time()
            if factor is None:  # Cholesky, unlike an eigendecomposition, keeps small columns exact.
                shifted = H + np.diag(penalty + len(H) * EPS * diagonal)
                if (factor := lapack.dpotrf(shifted))[1] != 0:
                    break
            step = lapack.dpotrs(factor[0], penalty * (z - x) - force - gradient)[0]
            before, z = z, prox(x + step + force / penalty, 1 / penalty)
            force = force + penalty * (x + step - z)
            primal, dual, blur = norm(x + step - z), norm(z - before), 4 * EPS * norm(z) + 1e-300
            if iteration % _REBALANCING:
                continue
            change = min(max(sqrt((primal + blur) / (dual + blur)), 0.2), 5.0)
            if attempt == 0:
                change = min(max(norm(force) / (norm(z) + 1e-300) / penalty, 1e-3), 1e3)
            settled = max(primal, dual) <= blur + _SPLITTING_ACCURACY * norm(z - x)
            wanted = min(max(penalty * change, _LEAST_PENALTY * top), top)
            if not 0.5 < wanted / penalty < 2 and iteration < _MOST_SPLITTING_STEPS // 2:
                penalty, factor = wanted, None
            elif settled:  # At a penalty that is too high, that may only mean that it is stuck.
                if attempt == 0:
                    return [(z, step)]
                break
        found.append((z, step))
    return found
