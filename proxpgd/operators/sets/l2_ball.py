"""The Euclidean ball."""

from math import inf
from typing import Any

import numpy as np

from proxpgd._arrays import Array, Shape, directions, norms, per_point
from proxpgd.operators.base import Expression
from proxpgd.operators.registry import register
from proxpgd.operators.sets.ball import Ball


@register("l2_ball")
class L2Ball(Ball):
    """The set ``‖x − center‖₂ <= radius``.

    :Algorithm: rescaling
    :Cost: O(d)

    Examples
    --------
    >>> L2Ball(1.0).project([3.0, 4.0])
    array([0.6, 0.8])
    """

    _any_shape = (1,)

    def _shrink(self, y: Array, radius: float) -> Array:
        return np.where(per_point(norms(y) <= radius, y), y, radius * directions(y))

    def _dual_norms(self, y: Array) -> Array:
        return norms(y)

    def _diameter(self, shape: Shape) -> float:
        return 2 * self.radius

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        import cvxpy as cp

        length = cp.norm2(self._cvxpy_offset(x).flatten(order="C"))
        return [length <= self.radius] if self.radius < inf else []
