"""The ball of any ℓp norm."""

from fractions import Fraction
from math import inf, isclose, prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, flat, signs
from proxpgd._imports import sparse
from proxpgd.kernels import Lazy
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Step
from proxpgd.operators.batches import Size
from proxpgd.operators.complex_forms import by_moduli, complex_too
from proxpgd.operators.derivatives import jacobians
from proxpgd.operators.derivatives.linearized import Linearized, Product
from proxpgd.operators.registry import register
from proxpgd.operators.sets.ball import Ball
from proxpgd.operators.sets.l1_ball import L1Ball
from proxpgd.operators.sets.l2_ball import L2Ball
from proxpgd.operators.sets.linf_ball import LinfBall

if TYPE_CHECKING:
    from proxpgd.kernels.prox import lp_ball
else:
    lp_ball = Lazy("prox.lp_ball")

# From this p on, the norm is the maximum to within rounding.
_AS_INFINITY = 1e17


@register("lp_ball")
class LpBall(Ball):
    """The set ``‖x − center‖ₚ <= radius``, for ``1 <= p <= inf``.

    :Algorithm: nested Newton iterations on logarithms; for p = 1, 2 or ∞, that ball's own
    :Cost: O(d)

    Examples
    --------
    >>> LpBall(3, 1.0).project([2.0, -2.0]).round(4)
    array([ 0.7937, -0.7937])
    """

    def __init__(
        self, p: float, radius: ArrayLike = 1.0, *, center: ArrayLike | None = None
    ) -> None:
        self.p = _validate.number("p", p, allow_inf=True)
        if self.p < 1:
            raise ValueError(f"p must be at least 1, below which the ball is not convex; got {p}")
        super().__init__(radius, center=center)
        special: dict[float, type[Ball]] = {1.0: L1Ball, 2.0: L2Ball, _AS_INFINITY: LinfBall}
        cls = special.get(min(self.p, _AS_INFINITY))
        self._same = None if cls is None else cls(self.radius, center=self.center)

    def _prox_vector(self, v: Array, step: float) -> Array | None:
        return None if self._same is None else self._same._prox_vector(v, step)

    def _prox_raw(self, v: Array, step: Step, out: Array | None) -> Array:
        if self._same is None:
            return super()._prox_raw(v, step, out)
        return self._same._prox_raw(v, step, out)

    def _shrink_each(self, y: Array, radius: Size) -> Array:
        if self._same is None:
            return super()._shrink_each(y, radius)
        return self._same._shrink_each(y, radius)

    def _shrink(self, y: Array, radius: float) -> Array:
        if radius == inf:
            return y.copy()
        if y.dtype.kind == "c":
            sizes = np.abs(y)
            shrunk = self._shrink(sizes, radius)
            return np.where(shrunk == sizes, y, shrunk * signs(y))
        x = np.zeros(y.shape)
        if radius > 0:
            lp_ball.project(y.flatten(), x.ravel(), y[0].size, self.p, radius)
        return x

    def _dual_norms(self, y: Array) -> Array:
        sizes = np.abs(flat(y))
        tops = sizes.max(axis=1)
        if self.p == 1:
            return np.asarray(tops)
        q = 1 + 1 / (self.p - 1)
        shares = sizes / np.where(tops > 0, tops, 1.0)[:, None]
        return np.asarray(tops * (shares**q).sum(axis=1) ** (1 / q))

    def _diameter(self, shape: Shape) -> float:
        return float(2 * self.radius * prod(shape) ** max(0.5 - 1 / self.p, 0.0))

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        return self._shares(shape) if self._same is None else self._same._conic_form(shape)

    @by_moduli
    def _shares(self, shape: Shape) -> conic.Form | None:
        """Each entry has a share tᵢ of the radius, with ``|xᵢ| <= tᵢ^(1/p)·radius^(1 − 1/p)``."""
        index, radius = conic.entries(shape), float(self.radius)
        if not 0 < radius < inf:
            return conic.ball(index, 0.0, radius)
        cones: Any = {"cones": index, "kind": conic.POWER, "exponent": 1 / self.p}
        return [
            conic.Block(None, B=sparse.eye_array(len(index)), **cones),
            conic.Block(None, -radius, **cones),
            conic.Block(index, **cones),
            conic.Block(None, radius, least=0.0, B=np.ones((1, len(index)))),
        ]

    def _jacobian_stack(self, at: Linearized) -> Product:
        if self._same is not None:
            return self._same._jacobian_stack(at)
        y = flat(self._centred(at.v))
        x, p = self._shrink_each(y, self.radius), self.p
        top = np.abs(x).max(axis=1, keepdims=True)
        shares = np.abs(x) / np.where(top > 0, top, 1.0)
        outside = (x != y).any(axis=1, keepdims=True)
        normals = outside * np.sign(x) * shares ** (p - 1)
        # y − x is a multiple of the normal, which curves by (p − 1)·normal / x along each axis.
        multiple = np.abs(y - x).max(axis=1, keepdims=True) / top
        slopes = np.where(outside, 1 / (1 + (p - 1) * multiple * shares ** (p - 2)), 1.0)
        slopes = np.where(np.reshape(self.radius, (-1, 1)) > 0, np.nan_to_num(slopes), 0.0)
        return jacobians.on_rows(jacobians.constrained(jacobians.diagonal(slopes), normals))

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        import cvxpy as cp

        sizes = cp.abs(self._cvxpy_offset(x).flatten(order="C"))
        if self.radius == inf:
            return []
        # cvxpy's norm rounds 1/p to such a fraction. Any other p needs power cones.
        if isclose(Fraction(1 / self.p).limit_denominator(1024), 1 / self.p, rel_tol=1e-15):
            return [cp.norm(sizes, self.p) <= self.radius]
        bounds, shares = cp.Variable(x.size), cp.Variable(x.size)
        cones = cp.PowCone3D(shares, np.full(x.size, self.radius), bounds, 1 / self.p)
        return [sizes <= bounds, cones, cp.sum(shares) <= self.radius]
