"""The elastic net."""

from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd._arrays import Array, Shape, times
from proxpgd._formula import soft, weighted
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model
from proxpgd.operators.compiled import Entrywise, by_formula
from proxpgd.operators.complex_forms import by_moduli
from proxpgd.operators.penalties.separable import largest_scale, require_broadcast, sums, weights
from proxpgd.operators.pieces import Pieces
from proxpgd.operators.registry import register


@register("elastic_net")
class ElasticNet(Entrywise):
    """The function ``Σ l1ᵢ·|xᵢ| + (l2ᵢ/2)·|xᵢ|²``. An infinite weight pins its entry to 0.

    :Algorithm: soft threshold, then rescaling (Zou and Hastie, 2005)
    :Cost: O(d)

    Examples
    --------
    >>> ElasticNet(1.0, 3.0).prox([9.0, -0.5])
    array([2., 0.])
    """

    accepts_complex = True
    _symmetry = "signed"
    _entrywise = ("l1", "l2")
    _partials = {"l1": by_formula, "l2": by_formula}

    def __init__(self, l1: ArrayLike = 1.0, l2: ArrayLike = 1.0) -> None:
        self.l1, self.l2 = weights("l1", l1), weights("l2", l2)
        require_broadcast(l1=self.l1, l2=self.l2)
        least = float(self.l2.min(initial=inf))
        self._modulus = least if least < inf else 0.0

    @staticmethod
    def _formula(v: Any, step: Any, l1: Any, l2: Any) -> Any:
        return soft(v, weighted(step, l1)) * (1 / (1 + weighted(step, l2)))

    def _value(self, x: Array) -> Array:
        sizes = np.abs(x)
        return sums(times(self.l1 + times(self.l2 / 2, sizes), sizes))

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        excess = np.maximum(np.abs(y) - self.l1 - np.where(self.l2 == 0, slack, 0.0), 0.0)
        return sums(times(times(0.5 / self.l2, excess), excess))

    def _dual_scale(self, y: Array) -> float:
        return largest_scale(np.abs(y), np.where(self.l2 == 0, self.l1, inf))

    def _pieces(self, shape: Shape) -> Pieces | None:
        pinned = self.l2 == inf
        return Pieces(l1=np.where(pinned, inf, self.l1), ridge=np.where(pinned, 0.0, self.l2))

    @by_moduli
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        return conic.from_pieces(self._pieces(shape), shape)

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        from proxpgd.operators.cvxpy_terms import entries, vector, weighted_abs_sum

        linear, pins = weighted_abs_sum(np.where(self.l2 == inf, inf, self.l1), x)
        roots = np.sqrt(entries(np.where(self.l2 == inf, 0.0, self.l2), x))
        return linear + cp.sum_squares(cp.multiply(roots, vector(x))) / 2, pins
