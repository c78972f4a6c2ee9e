"""The sum of the positive parts."""

from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd._arrays import Array, Shape
from proxpgd._formula import clip, weighted
from proxpgd.operators.base import Expression, Model
from proxpgd.operators.compiled import Entrywise, by_formula
from proxpgd.operators.penalties.separable import largest_scale, sums, weights
from proxpgd.operators.pieces import Pieces
from proxpgd.operators.registry import register


@register("positive_part")
class PositivePart(Entrywise):
    """The function ``Σ wᵢ·max(xᵢ, 0)``. An infinite weight is the constraint ``xᵢ <= 0``.

    :Algorithm: one-sided soft threshold
    :Cost: O(d)

    Examples
    --------
    >>> PositivePart().prox([3.0, 0.5, -2.0])
    array([ 2.,  0., -2.])
    """

    _homogeneous = True
    _symmetry = "permutation"
    _entrywise = ("weight",)
    _partials = {"weight": by_formula}

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = weights("weight", weight)

    @staticmethod
    def _formula(v: Any, step: Any, weight: Any) -> Any:
        return v - clip(v, 0.0, weighted(step, weight))

    def _value_stack(self, x: Array, slack: Array) -> Array:
        counted = x > np.where(self.weight == inf, slack, 0.0)
        return sums(np.where(counted, self.weight * x, 0.0))

    def _dual_scale(self, y: Array) -> float:
        return largest_scale(np.abs(y), np.where(y > 0, self.weight, 0.0))

    def _pieces(self, shape: Shape) -> Pieces | None:
        half = np.where(self.weight < inf, self.weight / 2, 0.0)
        return Pieces(upper=np.where(self.weight < inf, inf, 0.0), l1=half, slope=half)

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        from proxpgd.operators.cvxpy_terms import bounds, entries, vector

        w, x = entries(self.weight, x), vector(x)
        # A term of weight 0 would add an unbounded variable, which spoils cvxpy's stopping test.
        live = (w > 0) & (w < inf)
        value = w[live] @ cp.pos(x[live]) if live.any() else cp.Constant(0.0)
        return value, bounds(-inf, np.where(w == inf, 0.0, inf), x)
