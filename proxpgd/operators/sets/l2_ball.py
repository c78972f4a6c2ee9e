"""The Euclidean ball."""

from math import inf, prod
from typing import TYPE_CHECKING, Any, cast

from proxpgd._arrays import Array, Shape, directions, like, namespace, norms, per_point
from proxpgd.kernels import Lazy
from proxpgd.operators.base import Expression, Step
from proxpgd.operators.compiled import Accelerated
from proxpgd.operators.registry import register
from proxpgd.operators.sets.ball import Ball

if TYPE_CHECKING:
    from proxpgd.kernels import radial
else:
    radial = Lazy("radial")


@register("l2_ball")
class L2Ball(Accelerated, Ball):
    """The set ``‖x − center‖₂ <= radius``.

    :Algorithm: rescaling
    :Cost: O(d)

    Examples
    --------
    >>> L2Ball(1.0).project([3.0, 4.0])
    array([0.6, 0.8])
    """

    _any_array = True
    _any_shape = (1,)

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        plain = self.center is None and self.radius >= radial.SHORTEST_LENGTH
        return plain and radial.into_ball(v, out, prod(shape), self.radius)

    def _shrink(self, y: Array, radius: float) -> Array:
        # A radius of 0 or infinity has its own branch, which keeps the derivatives finite.
        inside = per_point((norms(y) <= like(radius, y)) & (radius > 0), y)
        edge = (radius if radius < inf else 0.0) * directions(y)
        return cast(Array, namespace(y).where(inside, y, edge))

    def _dual_norms(self, y: Array) -> Array:
        return norms(y)

    def _diameter(self, shape: Shape) -> float:
        return 2 * self.radius

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        import cvxpy as cp

        length = cp.norm2(self._cvxpy_offset(x).flatten(order="C"))
        return [length <= self.radius] if self.radius < inf else []
