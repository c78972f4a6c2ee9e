"""One linear inequality."""

from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, Shape
from proxpgd.operators.base import Expression
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.registry import register
from proxpgd.operators.sets.equations import EMPTY, Equations, unit_rows

# Scaling by this is exact, and leaves room to add up the largest doubles.
_HEADROOM = 2.0**-32


@register("half_space")
class HalfSpace(ConvexSet):
    """The set ``Σ aᵢ·xᵢ <= b``.

    :Algorithm: a move along the normal
    :Cost: O(d)

    Examples
    --------
    >>> HalfSpace([1.0, 0.0], 1.0).project([3.0, 2.0])
    array([1., 2.])
    """

    _batched = True

    def __init__(self, a: ArrayLike, b: float) -> None:
        self.a = np.atleast_1d(_validate.parameter("a", a))
        self.b = _validate.number("b", b)
        if self.a.size == 0:
            raise ValueError("a must have at least one entry")
        if self.b < 0 and not self.a.any():
            raise ValueError(f"{EMPTY}: a is zero, and 0 <= {self.b} is false")
        self._shape = self.a.shape
        normal, offset = unit_rows(self.a.reshape(1, -1), np.array([self.b * self.a.any()]))
        self._normal, self._offset = normal[0], offset[0]
        self._boundary = Equations(normal, offset)

    def _project(self, v: Array) -> Array:
        height = v @ self._normal
        if not np.isfinite(height).all():
            height = (v * _HEADROOM) @ self._normal / _HEADROOM
        outside = height > self._offset
        x = v.copy()
        if outside.any():
            x[outside] = self._boundary.project(v[outside])
        return x

    def _support(self, y: Array) -> Array:
        return np.where(y @ self._normal >= 0, self._boundary.support(y), inf)

    def _diameter(self, shape: Shape) -> float:
        return inf

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        return [self.a.ravel() @ x <= self.b]
