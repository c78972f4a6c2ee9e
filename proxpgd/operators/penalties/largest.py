"""Functions of the largest entries."""

from math import inf, prod
from typing import TYPE_CHECKING

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, flat, times
from proxpgd.kernels import Lazy
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model, Step
from proxpgd.operators.compiled import Compiled
from proxpgd.operators.complex_forms import by_moduli
from proxpgd.operators.conic import Block
from proxpgd.operators.derivatives import jacobians, partials
from proxpgd.operators.derivatives.linearized import Linearized, Product
from proxpgd.operators.registry import register

if TYPE_CHECKING:
    from proxpgd.kernels.prox import largest
else:
    largest = Lazy("prox.largest")


def _lower(v: Array, out: Array, d: int, k: int, signed: bool, cut: float) -> bool:
    """Write the prox of ``cut`` times the sum of the k largest entries, or of one magnitude."""
    if largest.are_short(d, cut):
        return largest.lower_short(v, out, d, k, signed, cut)
    if k == 1:
        return largest.clip_top(v, out, d, signed, cut)
    out[:] = v
    out.reshape(-1, d).partition(-k)
    return largest.lower_top(v, out, d, k, cut)


def _pooled_at(level: Array, sizes: Array, cut: float) -> Array:
    """Label the entries of each row that are at a level as one pool, and the others apart."""
    labels = np.arange(sizes.size).reshape(sizes.shape)
    tied = (sizes == level[:, None]) & (cut > 0)
    return np.where(tied, labels[:, :1] + tied.argmax(axis=1)[:, None], labels)


@register("linf_norm")
class LinfNorm(Compiled):
    """The function ``weight·max |xᵢ|``.

    :Algorithm: clipping at the threshold of the ℓ1 ball
    :Cost: O(d)

    Examples
    --------
    >>> LinfNorm(2.0).prox([3.0, -2.0, 0.5])
    array([ 1.5, -1.5,  0.5])
    """

    accepts_complex = True
    _homogeneous = True
    _symmetry = "signed"
    _partials = {"weight": partials.factor}

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = _validate.non_negative("weight", weight, allow_inf=True)

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        cut = float(step) * self.weight
        if cut == inf and self.weight < inf and np.abs(v).max() > np.finfo(float).max / v.size:
            return False  # The sum of the magnitudes may pass the cut, and neither can be held.
        return _lower(v, out, prod(shape), 1, False, cut)

    def _value(self, x: Array) -> Array:
        return times(self.weight, np.abs(x).max(axis=1))

    def _dual_scale(self, y: Array) -> float:
        length = float(np.abs(flat(y)).sum(axis=1).max())
        return 1.0 if length <= self.weight else self.weight / length

    @by_moduli
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        index = conic.entries(shape)
        if not 0 < self.weight < inf:
            return [Block(index)] if self.weight else []
        return [conic.cost(self.weight), *conic.under(index, np.ones((len(index), 1)))]

    def _jacobian_stack(self, at: Linearized) -> Product:
        x = flat(at.x)
        tops = np.abs(x).max(axis=1)
        labels = _pooled_at(tops, np.abs(x), self.weight)
        labels[(tops == 0) & (self.weight > 0)] = -1
        return jacobians.pooled(labels, np.where(at.x < 0, -1.0, 1.0))

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        if self.weight == inf:
            return cp.Constant(0), [x == 0]
        return self.weight * cp.max(cp.abs(x)), []


@register("max")
class Max(Compiled):
    """The function ``weight·max xᵢ``, with a finite weight.

    :Algorithm: clipping at the threshold of the simplex
    :Cost: O(d)

    Examples
    --------
    >>> Max(2.0).prox([3.0, 2.0, -5.0])
    array([ 1.5,  1.5, -5. ])
    """

    _homogeneous = True
    _symmetry = "permutation"
    _partials = {"weight": partials.factor}

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = _validate.non_negative("weight", weight)

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        cut = float(step) * self.weight
        return cut < inf and _lower(v, out, prod(shape), 1, True, cut)

    def _value(self, x: Array) -> Array:
        return np.asarray(self.weight * x.max(axis=1))

    def _conic_form(self, shape: Shape) -> conic.Form | None:
        excess = Block(index := conic.entries(shape), least=0.0, B=-np.ones((len(index), 1)))
        return [conic.cost(self.weight), excess] if self.weight else []

    def _jacobian_stack(self, at: Linearized) -> Product:
        x = flat(at.x)
        return jacobians.pooled(_pooled_at(x.max(axis=1), x, self.weight))

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        return self.weight * cp.max(x), []


@register("sum_largest")
class SumLargest(Compiled):
    """The function ``weight·(the sum of the k largest entries)``, with a finite weight.

    A point needs at least ``k`` entries. For the largest magnitudes, see `SortedL1Norm`.

    :Algorithm: selection of the k-th entry, and of the level of one pool
    :Cost: O(d)

    Examples
    --------
    >>> SumLargest(2).prox([5.0, 2.0, 1.5, -3.0])
    array([ 4.  ,  1.25,  1.25, -3.  ])
    """

    _homogeneous = True
    _symmetry = "permutation"
    _partials = {"weight": partials.factor}

    def __init__(self, k: int, weight: float = 1.0) -> None:
        self.k = _validate.integer("k", k, 1)
        self.weight = _validate.non_negative("weight", weight)

    def _check_point(self, shape: Shape) -> None:
        if prod(shape) < self.k:
            raise ValueError(f"k is {self.k}, but a point has only {prod(shape)} entries")

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        cut = float(step) * self.weight
        return cut < inf and _lower(v, out, prod(shape), self.k, True, cut)

    def _value(self, x: Array) -> Array:
        return np.asarray((self.weight * np.partition(x, -self.k)[:, -self.k :]).sum(axis=1))

    def _conic_form(self, shape: Shape) -> conic.Form | None:
        index, w = conic.entries(shape), self.weight
        if self.k >= len(index) or w == 0:
            return [Block(index, least=w, most=w)]
        # The least k·t + Σ max(xᵢ − t, 0) over t (Rockafellar and Uryasev, 2000).
        return [conic.cost(self.k * w), Block(index, 0.0, 0.0, w, B=-np.ones((len(index), 1)))]

    def _jacobian_stack(self, at: Linearized) -> Product:
        x = flat(at.x)
        level = np.partition(x, -self.k)[:, -self.k]
        # Entries that tie within the k largest are no pool.
        shared = (x >= level[:, None]).sum(axis=1) > self.k
        return jacobians.pooled(_pooled_at(np.where(shared, level, np.nan), x, self.weight))

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        return self.weight * (cp.sum_largest(x, self.k) if self.k < x.size else cp.sum(x)), []
