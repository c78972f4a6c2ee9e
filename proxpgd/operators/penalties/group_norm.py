"""Sums of the Euclidean norms of groups."""

from math import inf, prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, Tensor, columns, flat, like, times
from proxpgd._formula import soft, weighted
from proxpgd.kernels import Lazy
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model, Step, dual_point_of_norm
from proxpgd.operators.blocks import Blocks
from proxpgd.operators.compiled import Compiled
from proxpgd.operators.complex_forms import by_moduli
from proxpgd.operators.conic import Block
from proxpgd.operators.derivatives import partials
from proxpgd.operators.derivatives.forest import Forest
from proxpgd.operators.derivatives.linearized import (
    Linearized,
    Map,
    Product,
    broadcasting,
    gathering,
    reshaping,
)
from proxpgd.operators.group_lengths import NO_PARENTS, group_lengths, group_polar
from proxpgd.operators.groups import FREE, Groups, Tree, require_one_each
from proxpgd.operators.penalties.l1_norm import L1Norm
from proxpgd.operators.penalties.l2_norm import shortened
from proxpgd.operators.registry import register

if TYPE_CHECKING:
    from proxpgd.kernels.prox import groups as kernels
else:
    kernels = Lazy("prox.groups")


def _by_weight(at: Linearized, name: str) -> Map:
    g, (_, count) = at.g, at.g._forest(at.v[0].size)
    if isinstance(g._groups, Tree):  # Groups that are equal share a node.
        nodes = g._groups.nodes
        weights = gathering(nodes, count).T @ broadcasting(g.weight.shape, (len(at.v), len(nodes)))
    else:
        weights = broadcasting(g.weight.shape, (len(at.v), count))
    slopes: Map = reshaping(flat(at.v).shape, at.v.shape) @ g._linearized_forest(at).slopes()
    return at.along_slope(1.0) @ slopes @ weights


class _SumOfNorms(Compiled, abstract=True):
    """``Σ w_g·‖x_g‖₂ + Σ l1ᵢ·|xᵢ|``, over groups that are nested or disjoint."""

    accepts_complex = True
    _homogeneous = True
    _ndim = None
    _partials = {"weight": _by_weight, "l1": partials.l1}

    def __init__(self, groups: Groups | Tree, weight: ArrayLike, l1: ArrayLike = 0.0) -> None:
        self._groups, self.groups = groups, groups.given
        self.weight = w = _validate.parameter("weight", weight, allow_inf=True, non_negative=True)
        self._l1 = _validate.parameter("l1", l1, allow_inf=True, non_negative=True)
        if w.ndim > 1:
            raise ValueError(f"weight must be a number or a vector, got shape {w.shape}")
        require_one_each(groups, None, weight=w)
        if isinstance(groups, Tree):
            self._parents = groups.parents
            self._weights = np.bincount(groups.nodes, np.broadcast_to(w, groups.nodes.shape)) + 0.0
        else:
            self._parents, self._weights = NO_PARENTS, w.flatten()

    def _check_point(self, shape: Shape) -> None:
        if self._l1.ndim:
            super()._check_point(shape)
        require_one_each(self._groups, prod(shape), weight=self.weight)

    def _forest(self, size: int) -> tuple[Array, int]:
        """Return the labels and the number of distinct groups."""
        return self._groups.labels(size), self._parents.size or self._groups.count(size)

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        step, size, l1 = float(step), prod(shape), self._l1
        if l1.ndim != 1 or l1.size != size:
            l1 = (np.broadcast_to(l1, shape) if l1.size > 1 else l1).ravel()
        if isinstance(self.groups, int) and self.weight.ndim == 0 and l1.size == 1:
            return kernels.shrink_blocks(v, out, self.groups, step * float(self.weight), l1, step)
        labels, count = self._forest(size)
        return kernels.shrink_forest(
            v, out, size, labels, self._parents, count, self._weights, l1, step
        )

    def _prox_tensor(self, v: Tensor, step: Tensor) -> Tensor:
        assert isinstance(self._groups, Groups)
        rows = flat(soft(v, weighted(step, like(self._l1, v))))
        labels, count = self._forest(rows.shape[1])
        if not count:
            return rows
        lengths, units = group_polar(rows, self._groups)
        weights = np.append(np.broadcast_to(self._weights, count), 0.0)[labels]  # 0 for `FREE`.
        return shortened(rows, columns(lengths, labels), units, weighted(step, like(weights, v)))

    def _blocks(self, shape: Shape) -> Blocks | None:
        labels, _ = self._forest(prod(shape))
        if isinstance(self._groups, Groups):
            return Blocks(L1Norm._formula, (self.weight,), labels, l1=self._l1)
        roots = np.append(np.arange(self._parents.size), FREE)
        for node in np.flatnonzero(self._parents != FREE)[::-1]:  # Parents come after children.
            roots[node] = roots[self._parents[node]]
        return Blocks(labels=roots[labels])

    def _lengths(self, x: Array) -> Array:
        return group_lengths(x, *self._forest(x[0].size), self._parents)

    def _value(self, x: Array) -> Array:
        total = np.add.reduce(times(self._weights, self._lengths(x)), 1)
        if np.count_nonzero(self._l1):
            total += flat(times(self._l1, np.abs(x))).sum(axis=1)
        return np.asarray(total)

    @by_moduli
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        groups = self._groups.members(prod(shape))
        labels = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        index, weights = (
            np.concatenate([labels[:0], *groups]),
            conic.spread(self.weight, (len(groups),)),
        )
        l1 = conic.spread(self._l1, shape)
        return [*conic.norms(index, labels, weights), Block(conic.entries(shape), 0.0, -l1, l1)]

    def _linearized_forest(self, at: Linearized) -> Forest:
        labels, count = self._forest(at.v[0].size)
        parents = self._parents if self._parents.size else np.full(count, FREE)
        return Forest(at, labels, parents, self._weights)

    def _jacobian_stack(self, at: Linearized) -> Product:
        groups = self._linearized_forest(at).jacobian()
        if not self._l1.any():
            return groups
        moving = Linearized(L1Norm(self._l1), at.v, at.step).jacobian
        return lambda u: groups(moving(u))

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        from proxpgd.operators.cvxpy_terms import vector, weighted_abs_sum

        total, pins = weighted_abs_sum(self._l1, x) if self._l1.any() else (cp.Constant(0.0), [])
        groups = self._groups.members(x.size)
        for weight, members in zip(np.broadcast_to(self.weight, len(groups)), groups, strict=True):
            if weight == inf:
                pins.append(vector(x)[members] == 0)
            elif weight > 0:
                total = total + weight * cp.norm2(vector(x)[members])
        return total, pins


@register("group_norm")
class GroupNorm(_SumOfNorms):
    """The function ``Σ w_g·‖x_g‖₂`` over disjoint groups: the group lasso penalty.

    :Algorithm: shortening of each group (Yuan and Lin, 2006)
    :Cost: O(d)

    Parameters
    ----------
    groups
        An integer, for consecutive blocks of that size; a vector with an integer label for each
        entry; or a list of disjoint lists of indices, where entries in no list are free. The
        entries of a point are counted in C order.
    weight
        A number, or one for each group, in the order of the blocks, the rising labels or the
        lists. Zero frees a group, and infinity pins it to 0.

    Examples
    --------
    >>> GroupNorm(2, 2.5).prox([3.0, 4.0, 1.0, -1.0])
    array([1.5, 2. , 0. , 0. ])
    """

    _any_array = True

    def __init__(self, groups: Any, weight: ArrayLike = 1.0) -> None:
        super().__init__(Groups(groups), weight)

    def _dual_scale(self, y: Array) -> float:
        if np.count_nonzero(np.logical_and(flat(y), self._groups.labels(y[0].size) == FREE)):
            return 0.0
        return 1 / float(times(1 / self._weights, self._lengths(y)).max(initial=1.0))

    _dual_point = dual_point_of_norm


@register("sparse_group_norm")
class SparseGroupNorm(_SumOfNorms):
    """The function ``Σ w_g·‖x_g‖₂ + Σ l1ᵢ·|xᵢ|`` over disjoint groups.

    ``groups`` and ``weight`` are as in `GroupNorm`. ``l1`` is a number or has a weight for each
    entry, and applies to entries outside the groups too.

    :Algorithm: soft threshold, then shortening of each group (Friedman et al., 2010)
    :Cost: O(d)

    Examples
    --------
    >>> SparseGroupNorm(2, 1.0, l1=[1.0, 0.0]).prox([4.0, 4.0])
    array([2.4, 3.2])
    """

    _any_array = True
    _entrywise = ("l1",)

    def __init__(self, groups: Any, weight: ArrayLike = 1.0, l1: ArrayLike = 1.0) -> None:
        super().__init__(Groups(groups), weight, l1)
        self.l1 = self._l1


@register("tree_norm")
class TreeNorm(_SumOfNorms):
    """The function ``Σ w_g·‖x_g‖₂`` over groups of which any two are nested or disjoint.

    ``groups`` is a list of lists of indices, in any order, and ``weight`` is a number or has one
    entry for each. Entries in no group are free. Other overlaps raise ValueError.

    :Algorithm: shortening from the leaves to the root (Jenatton et al., 2011)
    :Cost: O(d)

    Examples
    --------
    >>> TreeNorm([[0, 1], [1]], [2.5, 1.0]).prox([3.0, 5.0])
    array([1.5, 2. ])
    """

    def __init__(self, groups: Any, weight: ArrayLike = 1.0) -> None:
        super().__init__(Tree(groups), weight)
