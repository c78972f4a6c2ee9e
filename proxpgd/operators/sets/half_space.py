"""One linear inequality, or two with the same normal."""

from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Shape
from proxpgd._validate import EmptySet
from proxpgd.operators.base import Expression
from proxpgd.operators.pieces import Pieces, Row
from proxpgd.operators.registry import register
from proxpgd.operators.sets.equations import upper_bound
from proxpgd.operators.sets.planes import BetweenPlanes


@register("half_space")
class HalfSpace(BetweenPlanes):
    """The set ``Σ aᵢ·xᵢ <= b``, which is everything if ``b`` is infinite.

    :Algorithm: a move along the normal
    :Cost: O(d)

    Examples
    --------
    >>> HalfSpace([1.0, 0.0], 1.0).project([3.0, 2.0])
    array([1., 2.])
    """

    def __init__(self, a: ArrayLike, b: float) -> None:
        self.a = np.atleast_1d(_validate.parameter("a", a))
        self.b = upper_bound("b", b)
        self._place(self.a, -inf, self.b)

    def _pieces(self, shape: Shape) -> Pieces | None:
        return Pieces(rows=(Row(self.a, self.b, False),) if self.b < inf else ())

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        return [self.a.ravel() @ x <= self.b] if self.b < inf else []


@register("slab")
class Slab(BetweenPlanes):
    """The set ``lower <= Σ aᵢ·xᵢ <= upper``. The bounds are numbers, and may be infinite.

    :Algorithm: a move along the normal
    :Cost: O(d)

    Examples
    --------
    >>> Slab([1.0, 0.0], -1.0, 1.0).project([-3.0, 2.0])
    array([-1.,  2.])
    """

    def __init__(self, a: ArrayLike, lower: float, upper: float) -> None:
        self.a = np.atleast_1d(_validate.parameter("a", a))
        self.lower = low = _validate.number("lower", lower, allow_inf=True)
        self.upper = high = _validate.number("upper", upper, allow_inf=True)
        if low > high or low == inf or high == -inf:
            raise EmptySet(
                f"no number lies between the lower bound {low} and the upper bound {high}"
            )
        self._place(self.a, low, high)

    def _pieces(self, shape: Shape) -> Pieces | None:
        rows = Row(self.a, self.upper, False), Row(-self.a, -self.lower, False)
        return Pieces(rows=tuple(row for row in rows if row.b < inf))

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        from proxpgd.operators.cvxpy_terms import bounds

        return bounds(self.lower, self.upper, self.a.reshape(1, -1) @ x)
