"""The intersection of convex sets."""

import warnings
from math import inf, sqrt
from typing import Any

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import EPS, Array, Shape, directions, inner, norm, norms, per_point
from proxpgd._warnings import ConvergenceWarning
from proxpgd.operators.base import Expression, Step
from proxpgd.operators.calculus.merging import merge
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.pieces import Pieces
from proxpgd.operators.registry import register
from proxpgd.operators.rounding import rounding
from proxpgd.operators.sets.equations import EMPTY, refined

# Sets count as disjoint once a common point would have to lie this far off, relatively.
_OUT_OF_REACH = 1e8
_FIRST_EMPTINESS_TEST = 64
# A maximiser is sought out to this many times the distance of the set from the origin.
_FARTHEST_SUPPORT = 1e6


@register("intersection")
class Intersection(ConvexSet):
    """The set of points that lie in every one of some convex sets.

    Sets are first merged where an exact projection is known: boxes with one another, with one
    linear constraint or with a simplex; a cone with a ball around the origin; and any polyhedral
    sets of up to 500 entries. If one set is left, `exact` is true.

    Otherwise the iteration stops when the result is the exact projection onto sets that have each
    moved by at most ``tol``, relative to the result. Unlike a small change in the iterate, that
    cannot happen while the method rests. Disjoint sets raise ValueError.

    :Algorithm: merging, then Dykstra's method with momentum (Chambolle and Pock, 2015)
    :Cost: one projection onto each set an iteration

    Examples
    --------
    >>> import proxpgd as pp
    >>> Intersection(pp.Box(0, 1), pp.Hyperplane([1, 1], 1)).project([10.0, 3.0])
    array([1., 0.])
    """

    _batched = True

    def __init__(self, *sets: ConvexSet, tol: float = 1e-10, max_iter: int = 100_000) -> None:
        if not sets or not all(isinstance(member, ConvexSet) for member in sets):
            raise TypeError(
                f"Intersection takes one or more convex sets as arguments, got {sets!r}"
            )
        self.sets = sets
        self.tol = _validate.positive("tol", tol)
        self.max_iter = _validate.integer("max_iter", max_iter, 1)
        members = [m for s in sets for m in (s._members if isinstance(s, Intersection) else [s])]
        shapes = [s._shape for s in sets if s._shape is not None]
        vars(self).update(
            accepts_complex=all(s.accepts_complex for s in sets),
            _is_complex=any(s._is_complex for s in sets),
            _homogeneous=all(s._homogeneous for s in sets),
            _ndim=2 if any(s._ndim == 2 for s in sets) else None,
            _shape=max(shapes, key=len, default=None),
        )
        if self._is_complex and not self.accepts_complex:
            raise TypeError("a complex set cannot be intersected with one of real points")
        if self._shape is not None and self._ndim != 2:
            self._check_point(self._shape)
        self._members: list[ConvexSet] = merge(members)
        vars(self)["exact"] = len(self._members) == 1 and self._members[0].exact

    def _check_point(self, shape: Shape) -> None:
        for member in self.sets:
            member._check_point(shape)

    def _prox_stack(self, v: Array, step: Step) -> Array:
        if len(self._members) == 1:
            return self._members[0]._prox_stack(v, 1.0)
        return np.concatenate([refined(self._dykstra, point[None]) for point in v])

    def _contains(self, x: Array, slack: Array) -> Array:
        if not self.exact:
            slack = slack + 8 * self.tol * per_point(norms(x), x)
        return np.asarray(sum(member._value_stack(x, slack) for member in self._members) == 0)

    def _dykstra(self, v: Array, scale: float) -> Array:
        """Ascend the dual of one point's problem, with the last set kept exactly."""
        if scale != 1:
            raise ValueError("v is too large for an iterative projection; rescale the data")
        *others, last = self._members
        count = len(others)
        duals = ahead = np.zeros((count, *v.shape), v.dtype)
        # Cones have no size of their own, so only v says what is small.
        blur = (self.tol if self._homogeneous else 4 * EPS) * norm(v)
        weight, next_test = 1.0, _FIRST_EMPTINESS_TEST
        for iteration in range(1, self.max_iter + 1):
            x = last._prox_stack(v - ahead.sum(axis=0) / count, 1.0)
            gaps = x - np.array(
                [s._prox_stack(x + y, 1.0) for s, y in zip(others, ahead, strict=True)]
            )
            if norm(gaps) <= self.tol * norm(x) + blur:
                origin = np.zeros_like(x)  # No relative test can pass on the way to the origin.
                vanished = norm(x) <= 100 * blur
                return origin if vanished and self._contains(origin, rounding(origin))[0] else x
            if iteration == next_test:
                next_test *= 4
                self._refuse_if_disjoint(x, iteration)
            change, duals = ahead + gaps - duals, ahead + gaps
            if inner(gaps / norm(gaps), change) < 0:
                weight = 1.0
            before, weight = weight, (1 + sqrt(1 + 4 * weight**2)) / 2
            ahead = duals + (before - 1) / weight * change
        warnings.warn(
            f"the projection still misses a set by {norm(gaps):.1e} after {self.max_iter} "
            "iterations; the sets may barely touch, so raise max_iter or tol",
            ConvergenceWarning,
            stacklevel=2,
        )
        return x

    def _refuse_if_disjoint(self, x: Array, iterations: int) -> None:
        """Average the projections. Any common point lies ``Σ‖gapᵢ‖² / ‖Σ gapᵢ‖`` or more away."""
        for _ in range(iterations):
            gaps = x - np.array([member._prox_stack(x, 1.0) for member in self._members])
            apart, pull = norm(gaps), gaps.sum(axis=0)
            if apart <= 100 * self.tol * norm(x):
                return
            if apart / (apart + norm(x)) * apart > _OUT_OF_REACH * norm(pull):
                raise ValueError(f"{EMPTY}: the sets stay {apart:.3g} apart")
            x = x - pull / len(gaps)

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        if len(self._members) == 1:
            return self._members[0]._conjugate_stack(y, slack)
        return np.array([self._climb(point[None]) for point in y])

    def _dual_scale(self, y: Array) -> float:
        # An iterated support value may fall short, so no proof may rest on it.
        return super()._dual_scale(y) if len(self._members) == 1 else 0.0

    def _climb(self, y: Array) -> float:
        """Maximise ``<y, x>`` by the proximal point method, with moves that grow."""
        x = self._prox_stack(np.zeros_like(y), 1.0)
        if not y.any():
            return 0.0
        unit = directions(y)
        reach = start = norm(x) or 1.0
        while reach < _FARTHEST_SUPPORT * start:
            x, before = self._prox_stack(x + reach * unit, 1.0), x
            if inner(unit, x - before) <= 100 * self.tol * (reach + norm(x)):
                return inner(y, x)
            reach *= 1.5
        return inf

    def _diameter(self, shape: Shape) -> float:
        least = min(member._diameter(shape) for member in self._members)
        return least if least < inf or len(self._members) == 1 else super()._diameter(shape)

    def _pieces(self, shape: Shape) -> Pieces | None:
        total: Pieces | None = Pieces()
        for member in self.sets:
            total = total and total.plus(member._offered_pieces(shape), shape)
        return total

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        return [constraint for member in self.sets for constraint in member.to_cvxpy(x)[1]]
