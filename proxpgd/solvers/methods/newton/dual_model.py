"""Minimise a quadratic model plus an operator by semismooth Newton steps on its dual.

This is the augmented Lagrangian method of Li, Sun and Toh (2018). Its systems have the order of the
Hessian's rank. It is needed for wide data under a group penalty with a small weight, where the
model is singular and coordinate descent is slow. The method in `conic.semismooth` would factorise a
matrix of the order of the working set instead, which takes three to twenty times as long.
"""

from collections.abc import Callable, Generator
from math import sqrt
from typing import NamedTuple

import numpy as np

from proxpgd._arrays import EPS, Array, inner, norm
from proxpgd._imports import lapack
from proxpgd.linalg import dense_cholesky
from proxpgd.linalg.line_search import by_slope
from proxpgd.solvers.methods.steps import Prox

# Maps a point and a step to the product with the Jacobian of the prox there.
Jacobian = Callable[[Array, float], Callable[[Array], Array]]

_MOST_UPDATES, _MOST_STEPS = 25, 30
# The first proximal step is this multiple of a gradient step. After each update it grows by the
# second number, divided by the Newton steps that the update took.
_FIRST_STEP, _GROWTH = 100.0, 30.0
# A step over this many times ‖x‖/‖gradient‖ would round away the prox.
_LONGEST = 1e5
# The proximal centre is updated once the dual residual is under this share of the distance from it.
_ACCURACY = 0.2


class _DualIterate(NamedTuple):
    """A dual point, the argument and the result of the prox that it gives, and its gradient."""

    u: Array
    v: Array
    z: Array
    residual: Array


def root_of(H: Array) -> Array:
    """Return B with ``BᵀB = H`` to rounding and as few rows as that takes, by pivoted Cholesky."""
    lengths = np.sqrt(np.where(H.diagonal() > 0, H.diagonal(), 1.0))
    factor, order, rank, _ = lapack.dpstrf(H / np.outer(lengths, lengths))
    return np.asarray(np.triu(factor[:rank])[:, np.argsort(order)] * lengths)


def descend(
    B: Array, x: Array, gradient: Array, prox: Prox, jacobian: Jacobian, share: float
) -> Generator[Array, None, tuple[Array, bool]]:
    """Minimise ``<gradient, z − x> + ½‖B(z − x)‖²`` plus the operator, and yield after each step.

    Return the last point, and whether it leaves at most this share of the first residual.
    """
    step = 1 / (float(np.vecdot(B.T, B.T).max()) or 1.0)
    goal = share * norm(x - prox(x - step * gradient, step)) / step
    center, u, step = x, np.zeros(len(B)), _FIRST_STEP * step

    def evaluate(u: Array) -> _DualIterate:
        if not np.isfinite(v := center - step * (gradient + u @ B)).all():
            raise np.linalg.LinAlgError
        return _DualIterate(u, v, z := prox(v, step), u - B @ (z - x))

    try:
        for _ in range(_MOST_UPDATES):
            at, count = evaluate(u), 0
            while norm(at.residual) * sqrt(step) > _ACCURACY * norm(at.z - center):
                if (count := count + 1) > _MOST_STEPS:
                    return center, False
                before, at = at, _search(evaluate, at, _direction(B, at, step, jacobian))
                yield at.z
                if norm(at.u - before.u) <= 4 * EPS * norm(at.u):
                    break
            left = norm((at.z - center) / step - at.residual @ B)
            center, u, slope = at.z, at.u, norm(gradient + at.u @ B)
            if left <= goal + 16 * EPS * (norm(center) / step + norm(gradient)):
                return center, True
            longest = max(_LONGEST * norm(center) / slope, step) if slope else np.inf
            step = min(step * max(_GROWTH / (count + 1), 1.0), longest)
    except np.linalg.LinAlgError:
        pass
    return center, False


def _direction(B: Array, at: _DualIterate, step: float, jacobian: Jacobian) -> Array:
    product = jacobian(at.v, step)
    H = step * (np.array([product(row) for row in B]) @ B.T) + np.eye(len(B))
    return -dense_cholesky.solve(dense_cholesky.factorise_shifted(H), at.residual)


def _search(
    evaluate: Callable[[Array], _DualIterate], at: _DualIterate, direction: Array
) -> _DualIterate:
    def trial(share: float) -> tuple[float, _DualIterate]:
        return inner((found := evaluate(at.u + share * direction)).residual, direction), found

    return by_slope(trial, inner(at.residual, direction)) or at
