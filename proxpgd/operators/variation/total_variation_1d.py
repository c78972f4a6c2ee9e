"""Total variation along a vector, alone and with the ℓ1 norm."""

from math import inf, prod
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, double, flat, times
from proxpgd.kernels import Lazy
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model, Step
from proxpgd.operators.compiled import Compiled
from proxpgd.operators.conic import Block
from proxpgd.operators.derivatives import jacobians, partials
from proxpgd.operators.derivatives.linearized import Linearized, Map, Product, broadcasting, scaling
from proxpgd.operators.registry import register
from proxpgd.operators.rounding import rounding

if TYPE_CHECKING:
    from proxpgd.kernels.prox import taut_string
else:
    taut_string = Lazy("prox.taut_string")

# Scaling by this brings any finite row into the range that the kernel accepts.
_SHRINK = 2.0**-128


def _by_edges(at: Linearized, name: str) -> Map:
    signs = np.sign(np.diff(flat(at.x)))
    spread = Map(
        lambda d: -np.diff(d, prepend=0.0, append=0.0).reshape(at.v.shape),
        lambda u: np.diff(flat(u)),
    )
    weights = broadcasting(np.shape(getattr(at.g, name)), signs.shape)
    return at.along_slope(1.0) @ spread @ scaling(signs) @ weights


class _Chain(Compiled, abstract=True):
    """The function ``l1·Σ |xᵢ| + Σ wᵢ·|xᵢ₊₁ − xᵢ|``."""

    _homogeneous = True
    _partials = {"weight": _by_edges, "tv": _by_edges, "l1": partials.l1}

    def _link(self, name: str, weight: ArrayLike, l1: float) -> Array:
        """Keep the weights, and return those of the edges as validated."""
        edges = _validate.parameter(name, weight, allow_inf=True, non_negative=True)
        if edges.ndim > 1:
            raise ValueError(
                f"{name} must be a number or a vector with one for each edge, "
                f"got shape {edges.shape}"
            )
        self._edges, self._l1 = edges if edges.ndim else float(edges), l1
        self._shape = (edges.size + 1,) if edges.ndim else None
        return edges

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        d, cut = prod(shape), step * self._l1
        if taut_string.denoise(v, out, d, self._edges, step, cut):
            return True
        if not np.isfinite(v).all():
            return False
        with np.errstate(under="ignore"):
            small, edges = _SHRINK * double(v), _SHRINK * self._edges
        finite = taut_string.denoise(small, out, d, edges, step, step * (_SHRINK * self._l1))
        out /= _SHRINK
        return finite

    def _value_stack(self, x: Array, slack: Array) -> Array:
        x, slack = flat(x), flat(slack)
        jumps = np.abs(np.diff(x))
        if np.any(pinned := np.isinf(self._edges)):
            jumps[pinned & (jumps <= slack[:, 1:] + slack[:, :-1])] = 0.0
        variation = times(self._edges, jumps).sum(axis=1)
        return np.asarray(variation + (times(self._l1, np.abs(x)).sum(axis=1) if self._l1 else 0.0))

    def _dual_scale(self, y: Array) -> float:
        if self._l1:
            return super()._dual_scale(y)
        # Without the ℓ1 term, the running sums of y are the only flow whose divergence is y.
        flows = np.abs(flat(y).cumsum(axis=1)[:, :-1])
        ratios = flows / np.where(self._edges, self._edges, inf)
        scale = 1 / float(ratios.max(initial=1.0))
        return scale if self._conjugate_stack(scale * y, rounding(scale * y)).sum() < inf else 0.0

    def _conic_form(self, shape: Shape) -> conic.Form | None:
        jumps = Block(conic.differences(prod(shape)), 0.0, -self._edges, self._edges)
        return [jumps, Block(conic.entries(shape), 0.0, -self._l1, self._l1)]

    def _jacobian_stack(self, at: Linearized) -> Product:
        x = flat(at.x)
        labels = jacobians.runs((x[:, 1:] == x[:, :-1]) & (self._edges > 0))
        return jacobians.pooled(np.where((x == 0) & (self._l1 > 0), -1, labels))

    def _cvxpy(self, x: Expression) -> Model:
        from proxpgd.operators.cvxpy_terms import weighted_abs_sum

        sizes, zeros = weighted_abs_sum(self._l1, x)
        if x.size == 1:
            return sizes, zeros
        jumps, ties = weighted_abs_sum(self._edges, x[1:] - x[:-1])
        return (sizes + jumps, zeros + ties) if self._l1 else (jumps, ties)


@register("total_variation_1d")
class TotalVariation1D(_Chain):
    """The function ``Σ wᵢ·|xᵢ₊₁ − xᵢ|``.

    ``weight`` is a number, or one for each of the d − 1 edges. A zero weight cuts the signal in
    two, and an infinite one ties two entries together. The input must be real. An array that is
    taken as one point is read in C order: pass ``axis`` for its rows or columns.

    :Algorithm: direct method (Condat, 2013), then the taut string (Davies and Kovac, 2001) if slow
    :Cost: O(d)

    Examples
    --------
    >>> TotalVariation1D([2.0, 1.0]).prox([0.0, 1.0, 10.0])
    array([1., 1., 9.])
    """

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = self._link("weight", weight, 0.0)


@register("fused_lasso")
class FusedLasso(_Chain):
    """The function ``l1·Σ |xᵢ| + Σ tvᵢ·|xᵢ₊₁ − xᵢ|``.

    ``tv`` is as the weight of `TotalVariation1D`. ``l1`` is a single number, as thresholds that
    differed from entry to entry would split its flat pieces. The input must be real.

    :Algorithm: total variation, then soft threshold (Friedman, Hastie, Höfling, Tibshirani, 2007)
    :Cost: O(d)

    Examples
    --------
    >>> FusedLasso(l1=1.0, tv=1.0).prox([0.0, 1.0, 10.0])
    array([0., 0., 8.])
    """

    def __init__(self, l1: float = 1.0, tv: ArrayLike = 1.0) -> None:
        self.l1 = _validate.non_negative("l1", l1, allow_inf=True)
        self.tv = self._link("tv", tv, self.l1)
