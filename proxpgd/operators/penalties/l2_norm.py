"""The Euclidean norm."""

from math import inf, prod
from typing import TYPE_CHECKING

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, directions, norms, times
from proxpgd.kernels import Lazy
from proxpgd.operators.base import Expression, Model, Step
from proxpgd.operators.compiled import Accelerated
from proxpgd.operators.registry import register

if TYPE_CHECKING:
    from proxpgd.kernels import radial
else:
    radial = Lazy("radial")


@register("l2_norm")
class L2Norm(Accelerated):
    """The function ``weight·‖x‖₂``.

    :Algorithm: shortening
    :Cost: O(d)

    Examples
    --------
    >>> L2Norm(2.5).prox([3.0, 4.0])
    array([1.5, 2. ])
    """

    accepts_complex = True
    _homogeneous = True
    _symmetry = "signed"

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = _validate.non_negative("weight", weight, allow_inf=True)

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        cut = float(step) * self.weight
        return cut >= radial.SHORTEST_LENGTH and radial.shorten(v, out, prod(shape), cut)

    def _prox(self, v: Array, step: float) -> Array:
        cut = step * self.weight
        return np.where(norms(v)[:, None] <= cut, 0.0, v - cut * directions(v))

    def _value(self, x: Array) -> Array:
        return times(self.weight, norms(x))

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        return (self.weight * cp.norm2(x), []) if self.weight < inf else (cp.Constant(0), [x == 0])
