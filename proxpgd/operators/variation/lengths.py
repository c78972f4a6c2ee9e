"""The norm that total variation takes of its differences."""

from math import inf, prod
from typing import Any

import numpy as np

from proxpgd._arrays import Array, Shape, peak, times
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model, Operator, Step, dual_point_of_norm
from proxpgd.operators.complex_forms import by_moduli
from proxpgd.operators.penalties.group_norm import GroupNorm

# Entries within these sizes have squares that neither overflow nor, where it matters, underflow.
_SAFE = 1e-100, 1e100


class Lengths(Operator):
    """``Σ weight·‖z‖₂``, with norms along ``axes`` of a vector that is laid out in ``shape``.

    It is a `GroupNorm` whose groups need no labels. The weight broadcasts against the lengths.
    """

    accepts_complex = True
    _homogeneous = True

    def __init__(self, weight: Array | float, shape: Shape, axes: tuple[int, ...]) -> None:
        self.weight, self.shape, self.axes = weight, shape, axes
        self._shape = (prod(shape),)

    def __mul__(self, factor: Any) -> "Lengths":
        """Stay a `Lengths`, which solvers know."""
        return Lengths(factor * self.weight, self.shape, self.axes)

    def lengths(self, z: Array) -> Array:
        """Return the norm of each group, in an array that has length 1 along the axes."""
        field, top = z.reshape(self.shape), peak(z)
        if not self.axes:
            return np.asarray(np.abs(field))
        if 0 < top < inf and not _SAFE[0] < top < _SAFE[1]:
            return top * self.lengths(z / top)
        each, kept = list(range(field.ndim)), [a for a in range(field.ndim) if a not in self.axes]
        squares = np.einsum(field, each, field.conj() if z.dtype.kind == "c" else field, each, kept)
        squares = np.expand_dims(np.real(squares), self.axes)
        return np.asarray(np.sqrt(squares, out=squares))

    def clipped(self, y: Array, factor: float = 1.0) -> Array:
        """Return the nearest point in which no group is longer than ``factor`` times its weight."""
        shares = np.fmin(factor * self.weight / self.lengths(y), 1.0)
        return np.asarray(y.reshape(self.shape) * shares).reshape(y.shape)

    def _prox_stack(self, v: Array, step: Step) -> Array:
        x = np.empty(v.shape, v.dtype)
        for i, point in enumerate(v):
            shares = self.lengths(point)
            np.divide(-step * self.weight, shares, out=shares)
            shares += 1.0
            np.fmax(shares, 0.0, out=shares)
            np.multiply(point.reshape(self.shape), shares, out=x[i].reshape(self.shape))
        return x

    def _jacobian(self, v: Array, step: Step) -> Any:
        return GroupNorm(*self._groups()).jacobian(v, step)

    def _value(self, x: Array) -> float:
        lengths = self.lengths(x)
        if np.ndim(self.weight) == 0 and 0 < (value := float(self.weight * lengths.sum())) < inf:
            return value
        return float(times(self.weight, lengths).sum())

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        excesses = (self.lengths(a) - self.lengths(b) for a, b in zip(y, slack, strict=True))
        return np.array([0.0 if (e <= self.weight).all() else inf for e in excesses])

    def _dual_scale(self, y: Array) -> float:
        ratios = (times(1 / np.asarray(self.weight), self.lengths(one)).max() for one in y)
        return 1 / max(1.0, *map(float, ratios))

    _dual_point = dual_point_of_norm

    def _conjugate_at_zero(self, stack: Array) -> float:
        return 0.0

    def _groups(self) -> tuple[Array, Array]:
        """Return the group of each entry, and the weight of each group."""
        outer = tuple(1 if axis in self.axes else n for axis, n in enumerate(self.shape))
        labels = conic.entries(outer).reshape(outer)
        return conic.spread(labels, self.shape), conic.spread(self.weight, outer)

    @by_moduli
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        labels, weights = self._groups()
        if weights.size == labels.size:
            return [conic.Block(labels, 0.0, -weights, weights)]
        return conic.norms(conic.entries(shape), labels, weights)

    def _cvxpy(self, x: Expression) -> Model:
        return GroupNorm(*self._groups()).to_cvxpy(x)
