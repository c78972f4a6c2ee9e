"""The nuclear norm."""

import sys
from math import inf

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Array
from proxpgd.linalg import low_rank
from proxpgd.operators.base import Expression, Model, dual_point_of_norm
from proxpgd.operators.calculus.spectral_threshold import SingularValueThresholding
from proxpgd.operators.derivatives import partials
from proxpgd.operators.penalties.l1_norm import L1Norm
from proxpgd.operators.registry import register
from proxpgd.operators.rounding import allowance


@register("nuclear_norm")
class NuclearNorm(SingularValueThresholding):
    """The function ``weight·(the sum of the singular values)`` of a real or complex matrix.

    :Algorithm: soft threshold of the singular values (Cai, Candès and Shen, 2010)
    :Cost: O(mn·min(m, n))

    Examples
    --------
    >>> NuclearNorm(2.0).prox([[3.0, 0.0], [0.0, 1.0]])
    array([[1., 0.],
           [0., 0.]])
    """

    _homogeneous = True
    _partials = {"weight": partials.inner}

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = _validate.non_negative("weight", weight, allow_inf=True)
        self._inner = L1Norm(self.weight)

    def _dual_scale(self, y: Array) -> float:
        return self._inner._dual_scale(self._largest(y))

    _dual_point = dual_point_of_norm

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        if len(y) == 1 and low_rank.is_worth_trying(y[0]):
            bound = self.weight + float(allowance(y, slack)[0])
            return np.array([0.0 if low_rank.singular_values_are_under(y[0], bound) else inf])
        return super()._conjugate_stack(y, slack)

    def _threshold(self, values: Array, moved: Array, step: float) -> float:
        return min(step * self.weight, sys.float_info.max)

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        from proxpgd.operators.cvxpy_terms import nuclear_norm

        if 0 < self.weight < inf:
            return self.weight * nuclear_norm(x), []
        return cp.Constant(0), [x == 0] if self.weight else []
