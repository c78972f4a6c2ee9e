"""Replace several convex sets by one with an exact projection, where such a one is known."""

from itertools import permutations
from math import inf, prod
from typing import Any

import numpy as np

from proxpgd._arrays import Array, Shape
from proxpgd._validate import Matrix
from proxpgd.operators.base import Step, mathematics_of
from proxpgd.operators.calculus.derived import is_homogeneous
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.derivatives.linearized import Linearized, Product
from proxpgd.operators.sets.affine import Affine, Hyperplane
from proxpgd.operators.sets.box import Box
from proxpgd.operators.sets.cut_box import BoxHalfSpace, BoxHyperplane
from proxpgd.operators.sets.half_space import HalfSpace
from proxpgd.operators.sets.l2_ball import L2Ball
from proxpgd.operators.sets.polyhedron import Polyhedron
from proxpgd.operators.sets.simplex import Simplex

# Beyond this many entries, an active-set projection takes longer than iterating.
_LARGEST_POLYHEDRON = 500


def merge(sets: list[ConvexSet], shape: Shape | None) -> list[ConvexSet]:
    """Return as few sets as can be found that have the same points, of this shape if known."""
    for i, j in permutations(range(len(sets)), 2):
        if (both := _pair(sets[i], sets[j])) is not None:
            return merge([both, *(s for k, s in enumerate(sets) if k not in (i, j))], shape)
    if len(sets) > 1 and shape and len(shape) == 1 and shape[0] <= _LARGEST_POLYHEDRON:
        faces = [face for s in sets if (face := _inequalities(s, shape)) is not None]
        if len(faces) == len(sets):
            # Equations alone take complex points, which a polyhedron does not. Affine ignores
            # that each is listed twice, with both signs.
            equations = all(mathematics_of(s) in (Hyperplane, Affine) for s in sets)
            A, b = map(np.concatenate, zip(*faces, strict=True))
            return [Affine(A, b) if equations else Polyhedron(A, b)]
    return sets


def _pair(first: Any, second: Any) -> ConvexSet | None:
    kind = mathematics_of(second)
    if mathematics_of(first) is Box and not second._is_complex:
        lower, upper = first.lower, first.upper
        if kind in (Box, BoxHyperplane, BoxHalfSpace):
            lower, upper = np.maximum(lower, second.lower), np.minimum(upper, second.upper)
        if kind is Box:
            return Box(lower, upper)
        if kind is Simplex:
            return BoxHyperplane(1.0, second.total, np.maximum(lower, 0.0), upper)
        if kind in (Hyperplane, BoxHyperplane):
            return BoxHyperplane(second.a, second.b, lower, upper)
        if kind in (HalfSpace, BoxHalfSpace):
            return BoxHalfSpace(second.a, second.b, lower, upper)
    if is_homogeneous(first) and kind is L2Ball and second.center is None and second.radius < inf:
        return _Cap(first, second)
    return None


def _inequalities(member: Any, shape: Shape) -> tuple[Array, Array] | None:
    """Return ``(A, b)`` for a real polyhedral set."""
    kind, d = mathematics_of(member), prod(shape)
    rows: list[tuple[Matrix, Any]] = []
    if member._is_complex:
        return None
    if kind in (Box, BoxHyperplane, BoxHalfSpace):
        rows += [(np.eye(d), member.upper), (-np.eye(d), -member.lower)]
    if kind in (Hyperplane, HalfSpace, BoxHyperplane, BoxHalfSpace):
        rows.append((np.broadcast_to(member.a, shape)[None], member.b))
    if kind in (Affine, Polyhedron):
        rows.append((member.A @ np.eye(d), member.b))
    if kind is Simplex:
        rows += [(-np.eye(d), 0.0), (np.ones((1, d)), member.total)]
    if kind in (Hyperplane, BoxHyperplane, Affine, Simplex):
        rows.append((-rows[-1][0], -rows[-1][1]))
    if not rows:
        return None
    A = np.concatenate([A for A, _ in rows])
    b = np.concatenate([np.broadcast_to(b, len(A)) for A, b in rows])
    return A[b < inf], b[b < inf]


class _Cap(ConvexSet):
    """A cone within a ball around the origin (Bauschke, Bui and Wang, 2018)."""

    def __init__(self, cone: ConvexSet, ball: L2Ball) -> None:
        self._cone, self._ball = cone, ball
        vars(self)["exact"] = cone.exact

    @property
    def _conjugate_is_bound(self) -> bool:
        return self.exact

    def _prox_stack(self, v: Array, step: Step) -> Array:
        return self._ball._prox_stack(self._cone._prox_stack(v, 1.0), 1.0)

    def _contains(self, x: Array, slack: Array) -> Array:
        return np.asarray(
            self._cone._value_stack(x, slack) + self._ball._value_stack(x, slack) == 0
        )

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        return self._ball._conjugate_stack(self._cone._prox_stack(y, 1.0), slack)

    def _diameter(self, shape: Shape) -> float:
        return self._ball._diameter(shape)

    def _jacobian_stack(self, at: Linearized) -> Product:
        cone = Linearized(self._cone, at.v, 1.0)
        first, second = cone.jacobian, Linearized(self._ball, cone.x, 1.0).jacobian
        return lambda u: second(first(u))
