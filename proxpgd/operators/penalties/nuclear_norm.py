"""The nuclear norm."""

from math import inf

from proxpgd import _validate
from proxpgd._arrays import Array
from proxpgd.operators.base import Expression, Model
from proxpgd.operators.calculus.spectral import OnSingularValues
from proxpgd.operators.penalties.l1_norm import L1Norm
from proxpgd.operators.registry import register


@register("nuclear_norm")
class NuclearNorm(OnSingularValues):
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

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = _validate.non_negative("weight", weight, allow_inf=True)
        self._inner = L1Norm(self.weight)

    def _dual_scale(self, y: Array) -> float:
        return self._inner._dual_scale(self._spectrum(y))

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        from proxpgd.operators.cvxpy_matrix_terms import nuclear_norm

        if 0 < self.weight < inf:
            return self.weight * nuclear_norm(x), []
        return cp.Constant(0), [x == 0] if self.weight else []
