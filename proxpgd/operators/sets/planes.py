"""What the sets with one normal share: a hyperplane, a half-space and a slab."""

from math import inf, sqrt
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from proxpgd._arrays import (
    Array,
    Shape,
    Tensor,
    directions,
    flat,
    headroom,
    like,
    namespace,
    norms,
    per_point,
)
from proxpgd._formula import where
from proxpgd._validate import EmptySet
from proxpgd.kernels import Lazy
from proxpgd.operators.base import Step
from proxpgd.operators.compiled import Accelerated
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.derivatives import jacobians, partials
from proxpgd.operators.derivatives.linearized import IDENTITY, Linearized, Map, Product
from proxpgd.operators.sets.equations import refined, unit_rows

if TYPE_CHECKING:
    from proxpgd.kernels.prox import slab
else:
    slab = Lazy("prox.slab")

# Scaling by this is exact, and leaves room to add up the largest doubles.
_HEADROOM = 2.0**-32
# A normal of a length between these, with bounds under the second, needs no care in scaling.
_PLAIN = 1e-100, 1e100
# A unit vector with no more than this across the normal counts as parallel to it.
_PARALLEL = 1e-11


def _by_level(at: Linearized, name: str) -> Map:
    normals = np.broadcast_to(at.g.a.reshape(at.v.shape[1:]), at.v.shape)
    if name != "b":  # Of a slab's two planes, only the one that v lies beyond counts.
        below = flat(at.v) @ at.g._normal < at.g._lower
        normals = normals * per_point(below == (name == "lower"), normals)
    return partials.of_face(at, partials.level(normals) @ partials.each(at))


class BetweenPlanes(Accelerated, ConvexSet, abstract=True):
    """The set ``lower <= Σ aᵢ·xᵢ <= upper``. If anything is complex, the bounds are equal.

    A kernel takes real data of moderate size, and NumPy the rest.
    """

    _any_array = True
    _shape: Shape
    _partials = {"b": _by_level, "lower": _by_level, "upper": _by_level}

    def _place(self, a: Array, lower: Any, upper: Any) -> None:
        """Keep the unit normal, and the bounds on the height along it."""
        if a.size == 0:
            raise ValueError("a must have at least one entry")
        self._shape = a.shape
        self._is_complex = a.dtype.kind == "c" or isinstance(lower, complex)
        length = sqrt(abs(float(np.vdot(a, a).real)))
        bounds = [lower, upper]
        finite = [i for i in (0, 1) if bounds[i] not in (inf, -inf)]
        if _PLAIN[0] < length < _PLAIN[1] and all(abs(bounds[i]) < _PLAIN[1] for i in finite):
            normal, bounds = a.ravel() / length, [lower / length, upper / length]
        elif a.any():
            normal = directions(a.reshape(1, -1))[0]
            for i in finite:
                bounds[i] = unit_rows(a.reshape(1, -1), np.array([bounds[i]]))[1].item()
        elif lower.real <= 0 <= upper.real and lower.imag == 0:
            normal, bounds = np.zeros(a.size), [-inf, inf]
        else:
            raise EmptySet("a is zero, and 0 does not meet the constraint")
        self._normal, (self._lower, self._upper) = normal, bounds

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        normal = self._normal
        return not self._is_complex and slab.project(
            v, out, normal.size, normal, self._lower, self._upper
        )

    def _project(self, v: Array) -> Array:
        if self._lower == self._upper:
            return self._onto(self._lower, v)
        height = v @ self._normal
        if not np.isfinite(height).all():
            height = (v * _HEADROOM) @ self._normal / _HEADROOM
        x = v.copy()
        if not self._normal.any():
            return x
        for level, beyond in (self._lower, np.less), (self._upper, np.greater):
            if (outside := beyond(height, level)).any():
                x[outside] = self._onto(level, v[outside])
        return x

    def _prox_tensor(self, v: Tensor, step: Tensor) -> Tensor:
        lower, upper = like(self._lower, v), like(self._upper, v)
        if self._lower == self._upper:
            return self._onto(lower, v)
        scale = headroom(v)
        height = ((v * scale) @ like(self._normal, v))[:, None] / scale
        below, above = height < lower, height > upper
        return where(below | above, self._onto(where(below, lower, where(above, upper, 0.0)), v), v)

    def _onto(self, level: Any, v: Array) -> Array:
        normal = like(self._normal, v)
        back = normal.conj()
        if len(normal) == 1:
            return cast(Array, namespace(v).zeros_like(v) + level * back)
        return refined(lambda x, scale: x - ((x @ normal)[:, None] - scale * level) * back, v)

    def _support(self, y: Array) -> Array:
        unit, normal = directions(y), self._normal
        parallel = norms(unit - np.outer(unit @ normal, normal.conj())) <= _PARALLEL
        along = y @ normal
        level = np.where(along.real > 0, self._upper, self._lower)
        return np.where(parallel, np.where(along == 0, 0.0, (along.conj() * level).real), inf)

    def _diameter(self, shape: Shape) -> float:
        return float(abs(self._upper - self._lower)) if self._normal.size == 1 else inf

    def _jacobian_stack(self, at: Linearized) -> Product:
        height = flat(at.v) @ self._normal
        outside = ~((self._lower < height) & (height < self._upper))
        return jacobians.constrained(IDENTITY.push, outside[:, None] * self._normal)
