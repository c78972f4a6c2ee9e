"""The squared Euclidean norm, which is both a penalty and a loss."""

from typing import Any, cast

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, like, norm, norms, times
from proxpgd.losses.base import Loss
from proxpgd.operators.base import Expression, Model, Operator, Step
from proxpgd.operators.pieces import Pieces
from proxpgd.operators.registry import register


@register("squared_l2_norm")
class SquaredL2Norm(Operator, Loss):
    """The function ``(weight/2)·‖x‖²``. It is also a `Loss`.

    :Algorithm: rescaling
    :Cost: O(d)

    Examples
    --------
    >>> SquaredL2Norm(3.0).prox([4.0, 8.0])
    array([1., 2.])
    >>> SquaredL2Norm(3.0).grad([4.0, 8.0])
    array([12., 24.])
    """

    convex = True
    _floor = 0.0
    _is_quadratic = True
    separable = True
    accepts_complex = True
    _symmetry = "signed"
    _any_array = True
    _batched = True
    _ndim = None

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = self._modulus = _validate.non_negative("weight", weight)

    @property
    def smoothness(self) -> float:
        """The weight."""
        return self.weight

    @property
    def strong_convexity(self) -> float:
        """The weight."""
        return self.weight

    def __mul__(self, factor: Any) -> "SquaredL2Norm":
        return SquaredL2Norm(_validate.non_negative("the factor", factor) * self.weight)

    def __rmul__(self, factor: Any) -> "SquaredL2Norm":
        return self.__mul__(factor)

    def _prox(self, v: Array, step: Step) -> Array:
        return cast(Array, v / (1 + step * like(self.weight, v)))

    def _value(self, x: Array) -> Array:
        lengths = norms(x)
        return times(times(self.weight / 2, lengths), lengths)

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        lengths = norms(y) if self.weight else np.maximum(norms(y) - norms(slack), 0.0)
        return times(times(0.5 / np.float64(self.weight), lengths), lengths)

    def _hessian(self, x: Array) -> Array:
        return np.full(x.size, self.weight)

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        length = norm(x)
        return self.weight / 2 * length * length, np.asarray(self.weight * x)

    def _pieces(self, shape: Shape) -> Pieces | None:
        return Pieces(ridge=self.weight)

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        return self.weight / 2 * cp.sum_squares(x), []
