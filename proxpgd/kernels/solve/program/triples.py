"""The passes over the exponential and the power cones, which have three entries each.

They follow the second-order cones, and ``exponents`` has the α of each, which is 1 in the former.
"""

from typing import Any

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after, each_part, part, total, where
from proxpgd.kernels.solve.cones import exponential, low_rank, nonsymmetric, power
from proxpgd.kernels.solve.cones.nonsymmetric import Barrier, Vector, added, scaled
from proxpgd.kernels.solve.program.membership import holds_triple, of_kind, triple
from proxpgd.kernels.solve.program.memory import Flat

# A step that leaves a cone is shortened by this share at first, and then by growing ones.
_FIRST_CUT, _DEEPEST_CUT, _SHORTEST = 0.01, 0.3, 1e-9
_NO_SLACK = 0.0, 0.0, 0.0


def _put(array: Array, starts: Array, c: Any, vector: Vector) -> None:
    v = part(array, starts, c)
    v[0], v[1], v[2] = vector


def _barrier(w: Flat, starts: Array, c: Any) -> Barrier:
    s, margins = triple(after(w.s, w.plain), starts, c), triple(w.margins, starts, c)
    return Barrier(s, triple(w.bends, starts, c), margins[0], margins[1], w.exponents[c])


@subroutine
def identity(w: Flat, v: Array) -> None:
    for is_power in range(2):
        starts, alphas, count = of_kind(w, is_power)
        for c in each_part(starts, count):
            centre = power.centre(alphas[c]) if is_power else exponential.CENTRE
            _put(after(v, w.plain), starts, c, centre)


@subroutine
def scaling(w: Flat) -> None:
    for is_power in range(2):
        starts, alphas, count = of_kind(w, is_power)
        for c in each_part(starts, count):
            s, z = triple(after(w.s, w.plain), starts, c), triple(after(w.z, w.plain), starts, c)
            bends, above, below = (
                power.surface(s, alphas[c]) if is_power else exponential.surface(s)
            )
            shadow = power.shadow(z, alphas[c]) if is_power else exponential.shadow(z)
            _put(w.bends, starts, c, bends)
            _put(w.margins, starts, c, (above, below, below))
            _put(w.shadows, starts, c, shadow)
    starts, places = after(w.cone_starts, w.lorentz), after(w.value_starts, w.lorentz)
    for c in each_part(starts, w.triples):
        z, shadow = triple(after(w.z, w.plain), starts, c), triple(w.shadows, starts, c)
        u, v, third = nonsymmetric.factors(_barrier(w, starts, c), z, shadow)
        first, second, values = nonsymmetric.eigenvectors(u, v, third)
        _put(w.first_vectors, starts, c, first)
        _put(w.second_vectors, starts, c, second)
        _put(w.eigenvalues, places, c, values)


@subroutine
def centre(w: Flat) -> None:
    """Given ds in ``target``, write there μ times the shadow, less the second-order term."""
    starts, places = after(w.cone_starts, w.lorentz), after(w.value_starts, w.lorentz)
    target = after(w.target, w.plain)
    for c in each_part(starts, w.triples):
        ds, dz = triple(target, starts, c), triple(after(w.dz, w.plain), starts, c)
        _put(target, starts, c, nonsymmetric.correction(_barrier(w, starts, c), ds, dz))
        first, second = part(w.first_vectors, starts, c), part(w.second_vectors, starts, c)
        plus, minus, middle = triple(w.eigenvalues, places, c)
        low_rank.scale(first, second, 3, plus, minus, middle, part(target, starts, c))
        shadow = scaled(w.mu, triple(w.shadows, starts, c))
        _put(target, starts, c, added(shadow, -1.0, triple(target, starts, c)))


@subroutine
def normals(w: Flat, points: Array) -> None:
    """Replace points on the curved boundaries by the normals there."""
    for is_power in range(2):
        starts, alphas, count = of_kind(w, is_power)
        for c in each_part(starts, count):
            s = triple(points, starts, c)
            slopes = (power.surface(s, alphas[c]) if is_power else exponential.surface(s))[0]
            last = where((s[2] < 0) & (is_power != 0), 1.0, -1.0)
            _put(points, starts, c, (slopes[0], slopes[1], last))


@subroutine
def longest(w: Flat, length: float) -> float:
    """Shorten a step of the embedding until it stays inside."""
    cut = _FIRST_CUT
    for kind in range(4):
        is_dual, is_power = kind >= 2, kind % 2
        starts, alphas, count = of_kind(w, is_power)
        points, changes = (
            after(w.z if is_dual else w.s, w.plain),
            after(w.dz if is_dual else w.ds, w.plain),
        )
        for c in each_part(starts, count):
            point, change = triple(points, starts, c), triple(changes, starts, c)
            while length > _SHORTEST:
                end, outside = added(scaled(1 + length * w.d_tau, point), length, change), 0.0
                outside += total(~holds_triple(end, _NO_SLACK, alphas[c], is_power, is_dual))
                if not outside:
                    break
                length, cut = length * (1 - cut), min(2 * cut, _DEEPEST_CUT)
    return length
