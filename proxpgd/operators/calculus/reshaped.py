"""An operator on the entries of a point, in another shape."""

from math import prod
from typing import Any

import numpy as np

from proxpgd._arrays import Array, Shape
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model, Operator, Step
from proxpgd.operators.calculus.derived import Derived, same_kind
from proxpgd.operators.complex_forms import complex_too
from proxpgd.operators.derivatives.linearized import Linearized, Link, reshaping
from proxpgd.operators.indicator import Indicator
from proxpgd.operators.inexact import InexactProx
from proxpgd.operators.pieces import Pieces


def resolved(shape: Shape, size: int, name: str = "Kx") -> Shape:
    """Return a shape with its −1 filled in, or raise ValueError if it has not this many entries."""
    if (known := prod(shape)) == size:
        return shape if size or -1 not in shape else tuple([max(n, 0) for n in shape])
    if known < 0 and size % known == 0:
        return tuple([size // -known if n == -1 else n for n in shape])
    raise ValueError(f"{name} has {size} entries, which cannot take the shape {shape}")


class Reshaped(Derived):
    """The function ``g(x.reshape(shape))``, which serves a `Composed` term with a shape."""

    def __init__(self, g: Operator, shape: Shape) -> None:
        size = None if -1 in shape else (prod(shape),)
        self._inherit(g, _ndim=None, _shape=size, _symmetry=None, _homogeneous=g._homogeneous)
        self.shape = shape

    @classmethod
    def _kind(cls, g: Any) -> type[Indicator] | None:
        return same_kind(g)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return Reshaped, (self.g, self.shape)

    def _inner(self, shape: Shape) -> Shape:
        return resolved(self.shape, prod(shape))

    def _check_point(self, shape: Shape) -> None:
        self.g._check_point(self._inner(shape))

    def _shaped(self, stack: Array) -> Array:
        return stack.reshape(len(stack), *self._inner(stack.shape[1:]))

    def _step(self, step: Step, v: Array) -> Step:
        if not isinstance(step, np.ndarray):
            return step
        return np.broadcast_to(step, v.shape[1:]).reshape(self.shape)

    def _prox_stack(self, v: Array, step: Step) -> Array:
        return self.g._prox_stack(self._shaped(v), self._step(step, v)).reshape(v.shape)

    def _inexact_prox(
        self, v: Array, step: float, accuracy: float | None, warm: Any
    ) -> InexactProx | None:
        p = self.g._inexact_prox(v.reshape(self.shape), step, accuracy, warm)
        return p and p._replace(x=p.x.reshape(v.shape), subgradient=p.subgradient.reshape(v.shape))

    def _value_stack(self, x: Array, slack: Array) -> Array:
        return self.g._value_stack(self._shaped(x), self._shaped(slack))

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        return self.g._conjugate_stack(self._shaped(y), self._shaped(slack))

    def _dual_scale(self, y: Array) -> float:
        return self.g._dual_scale(self._shaped(y))

    def _diameter(self, shape: Shape) -> float:
        return float(self.g._diameter(self._inner(shape)))  # type: ignore[attr-defined]

    def _pieces(self, shape: Shape) -> Pieces | None:
        pieces = self.g._pieces(inner := self._inner(shape))
        return pieces and pieces.flat(inner).map(lambda field: field.reshape(shape))

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        return self.g._conic_form(conic.like(shape, self._inner(shape)))

    def _split_form(self, shape: Shape) -> list[Any] | None:
        form = self.g._split_form(inner := self._inner(shape))
        matrices = [term._map for term in form or [] if not isinstance(term, Operator)]
        if not form or any(K is None or K.columns != prod(shape) for K in matrices):
            return None
        return [Reshaped(term, inner) if isinstance(term, Operator) else term for term in form]

    def _links(self, at: Linearized) -> list[Link]:
        back = reshaping((v := self._shaped(at.v)).shape, at.v.shape)
        return [Link(("g",), Linearized(self.g, v, self._step(at.step, at.v)), back, back.pull)]

    def _cvxpy(self, x: Expression) -> Model:
        return self.g.to_cvxpy(x.reshape(self._inner(x.shape), order="C"))
