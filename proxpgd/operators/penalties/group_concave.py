"""The folded concave penalties, on the Euclidean norms of groups."""

from math import prod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from proxpgd._arrays import Array, Shape, flat
from proxpgd.operators.base import Operator, Step
from proxpgd.operators.blocks import Blocks
from proxpgd.operators.derivatives import jacobians, partials
from proxpgd.operators.derivatives.linearized import Linearized, Link
from proxpgd.operators.group_lengths import group_lengths
from proxpgd.operators.groups import Groups, require_one_each
from proxpgd.operators.penalties.folded_concave import MCP, SCAD
from proxpgd.operators.penalties.group_norm import GroupNorm
from proxpgd.operators.registry import register

_LARGEST = np.finfo(float).max


class _OfGroupNorms(Operator, abstract=True):
    """``Σ p(‖x_g‖₂)``. As p rises, the prox keeps each group's direction and shrinks its norm."""

    convex = False
    accepts_complex = True
    _batched = True
    _ndim = None
    _kind: ClassVar[type[MCP | SCAD]]
    _partials = {"weight": partials.inner, "gamma": partials.inner}

    def __init__(self, groups: Any, weight: ArrayLike, gamma: ArrayLike) -> None:
        self._groups, self._penalty = Groups(groups), self._kind(weight, gamma)
        self.groups = self._groups.given
        self.weight, self.gamma = self._penalty.weight, self._penalty.gamma
        require_one_each(self._groups, None, weight=self.weight, gamma=self.gamma)

    def _check_point(self, shape: Shape) -> None:
        require_one_each(self._groups, prod(shape), weight=self.weight, gamma=self.gamma)

    def _lengths(self, x: Array) -> Array:
        size = x[0].size  # The penalty is flat long before a norm overflows.
        lengths = group_lengths(x, self._groups.labels(size), self._groups.count(size))
        return np.minimum(lengths, _LARGEST)

    def _prox(self, v: Array, step: Step) -> Array:
        lengths = self._lengths(v)
        factors = np.ones((len(v), lengths.shape[1] + 1))  # The last is for the free entries.
        if lengths.size:
            shrunk = self._penalty._prox_stack(lengths, step)
            np.divide(shrunk, lengths, out=factors[:, :-1], where=lengths > 0)
        scaled = factors.take(self._groups.labels(v[0].size), axis=1) * flat(v)
        return np.asarray(scaled + 0.0).reshape(v.shape)

    def _value(self, x: Array) -> Array:
        return self._penalty._value(self._lengths(x))

    def _convex_majorant(self, x: Array) -> Operator | None:
        found: Any = self._penalty._convex_majorant(self._lengths(x[None])[0])
        return GroupNorm(self.groups, found.weight)

    def _blocks(self, shape: Shape) -> Blocks | None:
        labels = self._groups.labels(prod(shape))
        return Blocks(self._kind._formula, (self.weight, self.gamma), labels)

    def _links(self, at: Linearized) -> list[Link]:
        labels = self._groups.labels(at.v[0].size)
        return [jacobians.radial(at, self._penalty, self._lengths(at.v), labels)]


@register("group_mcp")
class GroupMCP(_OfGroupNorms):
    """The function ``Σ MCP(‖x_g‖₂)`` over disjoint groups.

    It is not convex. ``groups`` is as in `GroupNorm`. ``weight`` and ``gamma`` are as in `MCP`:
    each is a number, or has an entry for each group.

    :Algorithm: firm threshold of each group's norm (Huang, Breheny and Ma, 2012)
    :Cost: O(d)

    Examples
    --------
    >>> GroupMCP(2, 3.0, gamma=3.0).prox([3.0, 4.0, 1.0, -1.0, 6.0, 8.0])
    array([1.8, 2.4, 0. , 0. , 6. , 8. ])
    """

    _kind = MCP

    def __init__(self, groups: Any, weight: ArrayLike = 1.0, gamma: ArrayLike = 3.0) -> None:
        super().__init__(groups, weight, gamma)


@register("group_scad")
class GroupSCAD(_OfGroupNorms):
    """The function ``Σ SCAD(‖x_g‖₂)`` over disjoint groups.

    It is not convex. ``groups`` is as in `GroupNorm`. ``weight`` and ``gamma`` are as in `SCAD`:
    each is a number, or has an entry for each group.

    :Algorithm: SCAD's threshold of each group's norm (Wang, Chen and Li, 2007)
    :Cost: O(d)

    Examples
    --------
    >>> GroupSCAD(2, 2.5, gamma=3.0).prox([3.0, 4.0, 1.0, -1.0, 6.0, 8.0])
    array([1.5, 2. , 0. , 0. , 6. , 8. ])
    """

    _kind = SCAD

    def __init__(self, groups: Any, weight: ArrayLike = 1.0, gamma: ArrayLike = 3.7) -> None:
        super().__init__(groups, weight, gamma)
