"""An operator on the entries of a point, in another shape."""

from math import prod
from typing import Any

import numpy as np

from proxpgd._arrays import Array, Shape
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model, Operator, Step
from proxpgd.operators.calculus.derived import Derived, check_part, same_kind
from proxpgd.operators.complex_forms import complex_too
from proxpgd.operators.derivatives.linearized import Linearized, Product
from proxpgd.operators.indicator import Indicator
from proxpgd.operators.pieces import Pieces


class Reshaped(Derived):
    """The function ``g(x.reshape(shape))``, which serves a `Composed` term with a shape."""

    def __init__(self, g: Operator, shape: Shape) -> None:
        self._inherit(g, _ndim=None, _shape=None, _symmetry=None, _homogeneous=g._homogeneous)
        self.shape, self._inner = shape, g._stack(np.broadcast_to(0.0, shape)).shape[1:]
        check_part(g, self._inner)

    @classmethod
    def _kind(cls, g: Any) -> type[Indicator] | None:
        return same_kind(g)

    def _check_point(self, shape: Shape) -> None:
        if prod(shape) != prod(self.shape):
            raise ValueError(f"{prod(shape)} entries cannot take the shape {self.shape}")

    def _shaped(self, stack: Array) -> Array:
        return stack.reshape(-1, *self._inner)

    def _prox_stack(self, v: Array, step: Step) -> Array:
        if isinstance(step, np.ndarray):
            step = np.broadcast_to(step, v.shape[1:]).reshape(self._inner)
        return self.g._prox_stack(self._shaped(v), step).reshape(v.shape)

    def _value_stack(self, x: Array, slack: Array) -> Array:
        return self.g._value_stack(self._shaped(x), self._shaped(slack))

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        return self.g._conjugate_stack(self._shaped(y), self._shaped(slack))

    def _dual_scale(self, y: Array) -> float:
        return self.g._dual_scale(self._shaped(y))

    def _diameter(self, shape: Shape) -> float:
        return float(self.g._diameter(self._inner))  # type: ignore[attr-defined]

    def _pieces(self, shape: Shape) -> Pieces | None:
        return None

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        return self.g._conic_form(conic.like(shape, self._inner))

    def _jacobian_stack(self, at: Linearized) -> Product:
        product = Linearized(self.g, self._shaped(at.v), at.step).jacobian
        return lambda u: product(self._shaped(u)).reshape(u.shape)

    def _cvxpy(self, x: Expression) -> Model:
        return self.g.to_cvxpy(x.reshape(self.shape, order="C"))
