"""The Euclidean norm."""

from math import inf, prod
from typing import TYPE_CHECKING, cast

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, Tensor, directions, like, norms, times
from proxpgd._formula import weighted, where
from proxpgd.kernels import Lazy
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model, Step
from proxpgd.operators.blocks import Blocks
from proxpgd.operators.compiled import Accelerated
from proxpgd.operators.complex_forms import by_moduli
from proxpgd.operators.derivatives import jacobians, partials
from proxpgd.operators.derivatives.linearized import Linearized, Link
from proxpgd.operators.penalties.l1_norm import L1Norm
from proxpgd.operators.registry import register

if TYPE_CHECKING:
    from proxpgd.kernels.prox import radial
else:
    radial = Lazy("prox.radial")


def shortened(v: Tensor, lengths: Tensor, units: Tensor, cut: Tensor) -> Tensor:
    """Move vectors of these lengths and directions towards 0 by ``cut``, and no farther."""
    gone = (lengths <= cut) & (cut > 0)
    return where(gone, 0.0, v - where(gone, 0.0, cut) * units)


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
    _any_array = True
    _homogeneous = True
    _symmetry = "signed"
    _partials = {"weight": partials.inner}

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = _validate.non_negative("weight", weight, allow_inf=True)

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        cut = float(step) * self.weight
        return cut >= radial.SHORTEST_LENGTH and radial.shorten(v, out, prod(shape), cut)

    def _prox(self, v: Array, step: float) -> Array:
        cut = weighted(step, like(self.weight, v))
        return cast(Array, shortened(v, norms(v)[:, None], directions(v), cut))

    def _value(self, x: Array) -> Array:
        return times(self.weight, norms(x))

    @by_moduli
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        return conic.norms(index := conic.entries(shape), 0 * index, np.array([self.weight]))

    def _blocks(self, shape: Shape) -> Blocks | None:
        return Blocks(L1Norm._formula, (self.weight,), np.zeros(shape, np.intp).ravel())

    def _links(self, at: Linearized) -> list[Link]:
        return [jacobians.radial(at, L1Norm(self.weight), norms(at.v)[:, None])]

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        return (self.weight * cp.norm2(x), []) if self.weight < inf else (cp.Constant(0), [x == 0])
