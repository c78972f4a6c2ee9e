"""The positive semidefinite matrices."""

from math import inf
from typing import Any

import numpy as np

from proxpgd._arrays import Array, Shape
from proxpgd.operators import conic
from proxpgd.operators.base import Expression
from proxpgd.operators.calculus.spectral_threshold import EigenvalueThresholding
from proxpgd.operators.complex_forms import complex_too
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.registry import register
from proxpgd.operators.rounding import allowance
from proxpgd.operators.sets.box import NonNegative


@register("psd_cone")
class PSDCone(EigenvalueThresholding, ConvexSet):
    """The set of Hermitian positive semidefinite matrices, real or complex.

    :Algorithm: the negative eigenvalues of the Hermitian part go to 0 (Higham, 1988)
    :Cost: O(n³)

    Examples
    --------
    >>> PSDCone().project([[1.0, 2.0], [2.0, 1.0]])
    array([[1.5, 1.5],
           [1.5, 1.5]])
    """

    _homogeneous = True
    _any_shape = (1, 1)

    def __init__(self) -> None:
        self._inner = NonNegative()

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        return conic.positive_semidefinite(shape)

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        return np.where(self._spectrum(y)[:, -1] <= allowance(y, slack), 0.0, inf)

    def _threshold(self, values: Array, moved: Array, step: float) -> float:
        return 0.0

    def _diameter(self, shape: Shape) -> float:
        return inf

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        from proxpgd.operators.cvxpy_terms import positive_semidefinite

        return positive_semidefinite(x)
