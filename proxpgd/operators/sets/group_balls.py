"""Balls of a sum over groups."""

from math import inf, prod, sqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd._arrays import Array, Shape, Tensor, columns, flat, headroom, like, peak, signs, times
from proxpgd._formula import where
from proxpgd._imports import sparse
from proxpgd.kernels.prox.threshold import sort
from proxpgd.operators import conic
from proxpgd.operators.base import Expression
from proxpgd.operators.batches import Size, against, size_by_size, size_or_sizes
from proxpgd.operators.complex_forms import by_moduli
from proxpgd.operators.conic import Block
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.derivatives import jacobians, partials
from proxpgd.operators.derivatives.linearized import Linearized, Link, Product, gathering
from proxpgd.operators.group_lengths import by_size, group_lengths, group_polar
from proxpgd.operators.groups import FREE, Groups
from proxpgd.operators.registry import register
from proxpgd.operators.sets.l1_ball import L1Ball

# Sums of entries above the first might overflow, so such points are scaled by the second.
_HUGE, _SHRINK = 2.0**960, 2.0**-64


class _GroupBall(ConvexSet, abstract=True):
    """The set where the groups' norms, of order ``_order``, sum to at most the radius."""

    accepts_complex = True
    _batched = True
    _order: float
    _partials = {"radius": partials.size}

    def __init__(self, groups: Any, radius: ArrayLike = 1.0) -> None:
        self._groups = Groups(groups)
        self.groups = self._groups.given
        self.radius = size_or_sizes(self, "radius", radius)

    def _shrink(self, v: Array, radius: float) -> Array:
        """Project a stack whose sums cannot overflow."""
        raise NotImplementedError

    def _dual_norms(self, y: Array) -> Array:
        """Return the dual norm of each group of each point."""
        raise NotImplementedError

    def _check_point(self, shape: Shape) -> None:
        self._groups.count(prod(shape))

    def _project(self, v: Array) -> Array:
        return size_by_size(self._project_at_any_scale, v, self.radius)

    def _project_at_any_scale(self, v: Array, radius: Size) -> Array:
        if np.all(radius == inf) or not self._groups.count(v.shape[1]):
            return v.copy()
        if peak(v) < _HUGE:
            return self._shrink(v, radius)
        x = self._shrink(small := v * _SHRINK, radius * _SHRINK)
        return np.where((x == small) & ((x != 0) | self._free(v.shape[1])), v, x / _SHRINK)

    def _free(self, size: int) -> Array:
        return np.asarray(self._groups.labels(size) == FREE)

    def _support(self, y: Array) -> Array:
        reach = times(self.radius, self._dual_norms(y).max(axis=1, initial=0.0))
        return np.where(y[:, self._free(y.shape[1])].any(axis=1), inf, reach)

    def _diameter(self, shape: Shape) -> float:
        return inf if self._free(prod(shape)).any() else float(2 * self.radius)

    @by_moduli
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        labels, count = self._groups.labels(prod(shape)), self._groups.count(prod(shape))
        index, sizes = np.flatnonzero(labels >= 0), sparse.eye_array(count, format="csr")
        if not 0 < self.radius < inf:
            return [] if self.radius else [Block(index)]
        total = Block(None, self.radius, least=0.0, B=np.ones((1, count)))
        if self._order == inf:
            return [
                total,
                *conic.under(index, sizes[labels[index]]),
                Block(None, most=0.0, B=sizes),
            ]
        heads = Block(None, B=sizes, cones=np.arange(count))
        return [total, heads, Block(index, cones=labels[index])]

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        import cvxpy as cp

        terms = [cp.norm(x[members], self._order) for members in self._groups.members(x.size)]
        return [sum(terms) <= self.radius] if terms and self.radius < inf else []


@register("group_l1_ball")
class GroupL1Ball(_GroupBall):
    """The set ``Σ ‖x_g‖₂ <= radius``, over disjoint ``groups`` as in `GroupNorm`.

    :Algorithm: the groups' norms go to the ℓ1 ball (van den Berg et al., 2008)
    :Cost: O(d)

    Examples
    --------
    >>> GroupL1Ball(2, 2.5).project([3.0, 4.0, 1.0, -1.0])
    array([1.5, 2. , 0. , 0. ])
    """

    _order = 2
    _any_array = True

    def _dual_norms(self, y: Array) -> Array:
        size = y.shape[1]
        return group_lengths(y, self._groups.labels(size), self._groups.count(size))

    def _project(self, v: Array) -> Array:
        return self._project_at_any_scale(v, self.radius)

    def _shrink(self, v: Array, radius: Size) -> Array:
        before = self._dual_norms(v)
        after = L1Ball()._shrink(before, radius)
        # The ratio of the two may underflow, so it is never formed. The last column is for `FREE`.
        tables = np.ones((2, len(v), before.shape[1] + 1))
        np.copyto(tables[:, :, :-1], (before, after), where=before != after)
        labels = self._groups.labels(v.shape[1])
        old, new = tables[0].take(labels, axis=1), tables[1].take(labels, axis=1)
        if v.dtype.kind == "c":  # Complex division overflows on subnormal numbers.
            return np.asarray(v.real / old * new + 1j * (v.imag / old * new))
        np.divide(v, old, out=old)
        old *= new
        old += 0.0
        return np.asarray(old)

    def _prox_tensor(self, v: Tensor, step: Tensor) -> Tensor:
        if not self._groups.count(v.shape[1]):
            return v
        labels, scale = self._groups.labels(v.shape[1]), headroom(v)
        before, units = group_polar(v * scale, self._groups)
        radius = like(against(self.radius, v), v) * scale
        after = sort.projected(before, None, False, radius)
        inside = (after == before).all(1)[:, None] & (radius > 0)
        stays = inside | (like(labels, v) == FREE)
        return where(stays, v, columns(after / scale, labels) * units)

    def _links(self, at: Linearized) -> list[Link]:
        v = flat(at.v)
        ball = L1Ball(self.radius if np.size(self.radius) > 1 else float(np.sum(self.radius)))
        return [jacobians.radial(at, ball, self._dual_norms(v), self._groups.labels(v.shape[1]))]


@register("l1_inf_ball")
class L1InfBall(_GroupBall):
    """The set ``Σ max |x_g| <= radius``, over disjoint ``groups`` as in `GroupNorm`.

    :Algorithm: a cap for each group (Quattoni et al., 2009), from one weighted ℓ1 projection
    :Cost: O(d log m), for groups of up to m entries

    Examples
    --------
    >>> L1InfBall(2, 3.0).project([4.0, -1.0, 3.0, 0.0])
    array([ 2., -1.,  1.,  0.])
    """

    _order = inf

    def _dual_norms(self, y: Array) -> Array:
        sums = [np.abs(y[:, table]).sum(axis=2) for table in by_size(self._groups, y.shape[1])]
        return np.hstack([np.zeros((len(y), 1)), *sums])

    def _diameter(self, shape: Shape) -> float:
        longest = max((t.shape[1] for t in by_size(self._groups, prod(shape))), default=1)
        return super()._diameter(shape) * sqrt(longest)

    def _shrink(self, v: Array, radius: float) -> Array:
        sizes, tables = np.abs(v), by_size(self._groups, v.shape[1])
        caps = np.full(v.shape, inf)
        rising = [np.sort(sizes.take(table, axis=1)) for table in tables]
        inside = np.hstack([a[..., -1] for a in rising]).sum(axis=1) <= radius
        for table, cap in zip(tables, _caps(rising, radius), strict=True):
            caps[:, table] = cap[..., None]
        caps[inside] = inf
        return np.where(sizes <= caps, v, caps * signs(v) + 0.0)

    def _jacobian_stack(self, at: Linearized) -> Product:
        """The capped entries of a group move together, and the caps keep their sum."""
        v, x = flat(at.v), flat(at.x)
        groups, count = self._groups.labels(v.shape[1]), self._groups.count(v.shape[1])
        members, rows = gathering(groups, count), np.arange(len(v))[:, None]
        outside = (x != v).any(axis=1, keepdims=True) | (np.reshape(self.radius, (-1, 1)) == 0)
        caps = np.zeros(v.shape)
        for table in by_size(self._groups, v.shape[1]):
            caps[:, table] = np.abs(x[:, table]).max(axis=2, keepdims=True)
        capped = outside & (groups != FREE) & (np.abs(x) == caps)
        labels = np.where(capped, v.shape[1] + groups, np.arange(v.shape[1]))
        labels = np.where(capped & (caps == 0), -1, labels + rows * (v.shape[1] + count))
        normals = capped * np.sign(x) / np.maximum(members.push(members.pull(1.0 * capped)), 1)
        together = jacobians.pooled(labels, np.where(x < 0, -1.0, 1.0))
        return jacobians.on_rows(jacobians.constrained(together, normals))


def _caps(rising: list[Array], radius: float) -> list[Array]:
    """Return the caps, from sorted magnitudes with the axes (point, group, entry).

    Every group with a positive cap loses the same mass. So if the heaviest keeps the mass t, one
    that is lighter by D keeps t − D. Its cap is then a convex, piecewise linear function
    ``Σ slope·max(t − kink, 0)``, and to make all these sum to the radius is to project onto a
    weighted ℓ1 ball. Unlike the mass that is lost, t is of the order of the radius at any scale.
    """
    masses = [a.sum(axis=2) for a in rising]
    heaviest = np.hstack(masses).max(axis=1, keepdims=True)
    deficits = [heaviest - mass for mass in masses]
    # At this t some group has the whole radius for its cap, or is not capped at all.
    bounds = [D + np.minimum(a, radius).sum(axis=2) for a, D in zip(rising, deficits, strict=True)]
    top = np.hstack(bounds).min(axis=1, keepdims=True)

    levels, roots = [], []
    for a, D in zip(rising, deficits, strict=True):
        n = a.shape[2]
        capped = np.arange(n - 1, 0, -1.0)
        kinks = np.zeros(a.shape)
        kinks[..., 1:] = np.cumsum(a[..., :-1], axis=2) + capped * a[..., :-1]
        root = np.sqrt(1 / np.append(n, capped * (capped + 1)))
        levels.append((np.maximum((top - D)[..., None] - kinks, 0.0) * root).reshape(len(a), -1))
        roots.append(np.tile(root, a.shape[1]))
    weights = np.concatenate(roots)
    terms = weights * L1Ball(radius, weights=weights)._prox_stack(np.hstack(levels), 1.0)
    pieces = np.split(terms, np.cumsum([root.size for root in roots[:-1]], dtype=int), axis=1)
    return [piece.reshape(a.shape).sum(axis=2) for piece, a in zip(pieces, rising, strict=True)]
