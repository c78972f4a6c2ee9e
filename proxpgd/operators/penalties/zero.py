"""The zero function."""

import numpy as np

from proxpgd._arrays import Array, Shape
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model, Operator, Step
from proxpgd.operators.complex_forms import by_moduli
from proxpgd.operators.derivatives.linearized import IDENTITY, Linearized, Product
from proxpgd.operators.pieces import Pieces
from proxpgd.operators.registry import register


@register("zero")
class Zero(Operator):
    """The function ``0``.

    :Algorithm: a copy
    :Cost: O(d)

    Examples
    --------
    >>> Zero().prox([1, 2])
    array([1., 2.])
    """

    separable = True
    accepts_complex = True
    _homogeneous = True
    _symmetry = "signed"
    _any_array = True
    _batched = True
    _ndim = None

    def _prox(self, v: Array, step: Step) -> Array:
        return v

    def _value(self, x: Array) -> Array:
        return np.zeros(len(x))

    def _pieces(self, shape: Shape) -> Pieces | None:
        return Pieces()

    def _jacobian_stack(self, at: Linearized) -> Product:
        return IDENTITY.push

    @by_moduli
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        return conic.from_pieces(self._pieces(shape), shape)

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        return cp.Constant(0.0), []
