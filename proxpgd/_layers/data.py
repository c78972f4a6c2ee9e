"""How the gradient of a loss changes with x, and with the loss's data. Gradients are flat."""

from math import prod
from typing import Any

import numpy as np

from proxpgd._arrays import Array, Shape, norm
from proxpgd.linalg.hessians import Hessian, Implicit
from proxpgd.losses.base import Loss
from proxpgd.losses.linear_model import LinearModel
from proxpgd.losses.quadratic import Quadratic
from proxpgd.operators.derivatives.linearized import (
    IDENTITY,
    Map,
    gathering,
    reshaping,
    scaling,
)


def hessian(f: Loss, x: Array) -> Hessian:
    """Return the Hessian, or raise TypeError.

    Differences of gradients would hide a direction without curvature, unless they are exact.
    """
    oracle = f._oracle(x.shape)
    if (H := oracle.hessian(x, oracle.predictor(x), 0.0)) is not None:
        return H
    if oracle.quadratic:
        origin, size = oracle.value_and_grad(np.zeros_like(x))[1], norm(x) or 1.0

        def product(v: Array) -> Array:
            scale = size / (norm(v) or 1.0)
            moved = oracle.value_and_grad(scale * v.reshape(x.shape))[1]
            return np.asarray((moved - origin) / scale)

        return Implicit(product, x.size)
    if isinstance(f, LinearModel) and not f._redefined:
        rows = _Rows(f, x)
        if rows.curvature.size == len(rows.curvature):
            return Implicit((rows.A.T @ rows.refit @ scaling(rows.curvature) @ rows.A).push, x.size)
    raise TypeError(
        f"the derivative of a solve needs the Hessian of {f!r}; give it hess or hessp, or define "
        "_hessian(x)"
    )


def gradient_partial(f: Loss, x: Array, name: str, shape: Shape) -> Map:
    """Return the derivative of the gradient at x in an argument, which was given in this shape."""
    if isinstance(f, Quadratic):
        x = x.ravel()
        if name == "c":
            return reshaping(shape, x.shape)
        return Map(lambda d: (d @ x + x @ d) / 2, lambda u: (M := np.outer(u / 2, x)) + M.T)
    assert isinstance(f, LinearModel)
    rows = _Rows(f, x)
    by_slopes = rows.A.T @ rows.refit
    by_predictions = by_slopes @ scaling(rows.curvature)
    if name == "A":
        slopes = f._row_weights[:, None] * rows.slopes
        return by_predictions @ times_matrix(x, f._view[0]) + times_transpose(slopes)
    if name == "b":
        return by_predictions @ scaling(-1.0) @ reshaping(shape, rows.slopes.shape)
    if name == "offset":
        return by_predictions @ _as_kept(f._checked_offset, shape, rows.slopes.shape)
    weights = _as_kept(f._checked_weights, shape, (len(rows.slopes), 1))
    by_row = Map(IDENTITY.push, lambda u: u.sum(axis=1, keepdims=True))
    return by_slopes @ scaling(rows.slopes) @ by_row @ weights


def times_matrix(x: Array, columns: int) -> Map:
    """Return ``K ↦ Kx``, whose result has a column for each of x."""
    X = x.reshape(columns, -1)
    return Map(lambda K: K @ X, lambda u: u.reshape(-1, X.shape[1]) @ X.T)


def times_transpose(Y: Array) -> Map:
    """Return ``K ↦ KᵀY``, flattened."""
    return Map(lambda K: (K.T @ Y).ravel(), lambda u: Y @ u.reshape(-1, Y.shape[1]).T)


class _Rows:
    """A linear model at x. What belongs to its rows is a matrix, with one column or several."""

    def __init__(self, f: LinearModel, x: Array) -> None:
        A, m = f._map, f._map.rows
        z = f._with_offset(A.apply(x.reshape(f._view)))
        z = z + f._best_shift(z) if f._centred else z
        # The slopes are not weighted, and the curvature is.
        self.slopes = f._fit(z, f._target)[1].reshape(m, -1)
        self.curvature = W = f._weighted_curvature(z).reshape(m, -1)
        self.A = Map(
            lambda d: A.apply(d.reshape(f._view)).reshape(m, -1),
            lambda u: A.adjoint(u.reshape(z.shape)).ravel(),
        )
        # The intercept follows any change of the weighted slopes, so that they still sum to 0.
        shares = W / W.sum()
        refit = Map(lambda d: d - shares * d.sum(axis=0), lambda u: u - (shares * u).sum(axis=0))
        self.refit = refit if f._centred else IDENTITY


def _as_kept(check: Any, given: Shape, kept: Shape) -> Map:
    """Return the map by which a check of an argument repeats and rearranges its entries."""
    count = prod(given)
    index = check(np.arange(1.0, count + 1).reshape(given)).astype(int).ravel() - 1
    row = (1, len(index))
    return reshaping(row, kept) @ gathering(index, count) @ reshaping(given, (1, count))
