"""The weighted ℓ1 norm."""

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, flat, signs, times
from proxpgd.operators.base import Expression, Model, Operator, Step
from proxpgd.operators.registry import register


@register("l1_norm")
class L1Norm(Operator):
    """The function ``Σ wᵢ·|xᵢ|``. A zero weight frees an entry, and an infinite one pins it to 0.

    The prox is the soft threshold, in O(d).

    Examples
    --------
    >>> L1Norm(2.0).prox([3.0, -0.5], step=0.5)
    array([2., 0.])
    """

    separable = True
    accepts_complex = True
    _homogeneous = True
    _batched = True
    _ndim = None
    _entrywise = ("weight",)

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = _validate.parameter("weight", weight, allow_inf=True, non_negative=True)

    def _prox(self, v: Array, step: Step) -> Array:
        cut = step * self.weight
        if v.dtype.kind == "c":
            return np.where(np.abs(v / 2) <= cut / 2, 0.0, v - cut * signs(v))
        return np.asarray(v - np.maximum(np.minimum(v, cut), -cut))

    def _value(self, x: Array) -> Array:
        return np.asarray(flat(times(self.weight, np.abs(x))).sum(axis=1))

    def _dual_scale(self, y: Array) -> float:
        return 1 / max(1.0, float(times(1 / self.weight, np.abs(y)).max()))

    def _cvxpy(self, x: Expression) -> Model:
        from proxpgd.operators.cvxpy_terms import weighted_abs_sum

        return weighted_abs_sum(self.weight, x)
