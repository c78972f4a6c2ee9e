"""The scaling and the corrector of Dahl and Andersen (2022), for cones of points ``(a, b, t)``.

Such a cone is ``t <= φ(a, b)`` or ``|t| <= φ(a, b)``, for a concave φ that is homogeneous. Its
barrier F is minus the logarithms of ``φ − t``, of any ``φ + t``, and with some weights of a and b.
The Hessian of φ is ``−c·wwᵀ`` for ``w = (1/a, −1/b)``, and c is a multiple of ``a^α·b^(1−α)``. An
α of 1 stands for the exponential cone, which has no ``φ + t``.
"""

from typing import Any, NamedTuple, TypeAlias

from proxpgd.kernels.runtime.passes import larger, root, where

Vector: TypeAlias = tuple[Any, Any, Any]

# Closer than this to the central path, the second secant equation would be made of rounding.
_CENTRED, _ROUNDING = 1e-7, 1e-12
_SWEEPS = 3


class Barrier(NamedTuple):
    """F at a point. ``bends`` has the two slopes of φ, and c."""

    point: Vector
    bends: Vector
    # The reciprocals of φ − t and of φ + t.
    above: Any
    below: Any
    alpha: Any


def dot(u: Vector, v: Vector) -> Any:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


def scaled(c: Any, v: Vector) -> Vector:
    return c * v[0], c * v[1], c * v[2]


def added(u: Vector, c: Any, v: Vector) -> Vector:
    return u[0] + c * v[0], u[1] + c * v[1], u[2] + c * v[2]


def _cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


def _either(condition: Any, u: Vector, v: Vector) -> Vector:
    return where(condition, u[0], v[0]), where(condition, u[1], v[1]), where(condition, u[2], v[2])


def _weight_of_a(alpha: Any) -> Any:
    return where(alpha < 1, 1 - alpha, 1.0)


def _descent(f: Barrier) -> Vector:
    """Return ``−∇F``."""
    (a, b, _), both = f.point, f.above + f.below
    first = both * f.bends[0] + _weight_of_a(f.alpha) / a
    return first, both * f.bends[1] + f.alpha / b, f.below - f.above


def _frame(f: Barrier) -> tuple[Vector, Vector]:
    """Return two vectors that are orthonormal in ``∇²F``, up to multiples of the point.

    One crosses the boundary and the other runs along it, so their sizes stay apart.
    """
    (a, b, _), alpha, beta, weight = f.point, f.alpha, 1 - f.alpha, _weight_of_a(f.alpha)
    rise, run = f.below - f.above, weight * beta - alpha * alpha
    across = f.above * f.above + f.below * f.below - rise * rise / 3
    along = f.bends[2] * (f.above + f.below) + weight * beta * beta + alpha * alpha * alpha
    share = -rise * run / 3 / across
    tangent = beta * a, -alpha * b, beta * a * f.bends[0] - alpha * b * f.bends[1] - share
    length = root(along - run * run / 3 - share * share * across)
    return (0 * a, 0 * a, 1 / root(across)), scaled(1 / length, tangent)


def _orthogonal(f: Barrier, descent: Vector, v: Vector) -> Vector:
    """Return v less its part along the point, in the inner product of ``∇²F``."""
    return added(v, -dot(descent, v) / 3, f.point)


def factors(f: Barrier, z: Vector, shadow: Vector) -> tuple[Vector, Vector, Vector]:
    """Return the columns of a V such that ``VVᵀ`` takes z to s, and ``−∇F(s)`` to the shadow."""
    s, descent, (across, along) = f.point, _descent(f), _frame(f)
    mu = dot(s, z) / 3
    ds, dz = added(s, -mu, shadow), added(z, -mu, descent)
    product, normal, size = dot(ds, dz), _cross(s, ds), 1 / root(mu)
    first, second = dot(normal, across), dot(normal, along)
    third = scaled(root(first * first + second * second) * size / (3 * mu * product), _cross(z, dz))
    terms = abs(s[0] * z[0]) + abs(s[1] * z[1]) + abs(s[2] * z[2])
    is_off = product > _CENTRED * mu + _ROUNDING * terms
    return (
        scaled(size / root(3.0), s),
        _either(
            is_off, scaled(1 / root(product), ds), scaled(size, _orthogonal(f, descent, across))
        ),
        _either(is_off, third, scaled(size, _orthogonal(f, descent, along))),
    )


def _rotated(u: Vector, v: Vector) -> tuple[Vector, Vector]:
    """Turn two columns until they are orthogonal, with the longer one first."""
    half, both = (dot(u, u) - dot(v, v)) / 2, dot(u, v)
    tangent = both / larger(abs(half) + root(half * half + both * both), 1e-300)
    cosine, is_longer = 1 / root(1 + tangent * tangent), half >= 0
    long, short = _either(is_longer, u, v), _either(is_longer, v, u)
    return scaled(cosine, added(long, tangent, short)), scaled(cosine, added(short, -tangent, long))


def eigenvectors(u: Vector, v: Vector, w: Vector) -> tuple[Vector, Vector, Vector]:
    """Return ``VVᵀ`` in the form of `low_rank`, given the columns of V.

    Jacobi's rotations of the columns find even the least eigenvalue to its own precision.
    """
    for _ in range(_SWEEPS):
        u, v = _rotated(u, v)
        u, w = _rotated(u, w)
        v, w = _rotated(v, w)
    values = dot(u, u), dot(w, w), dot(v, v)
    return scaled(1 / root(values[0]), u), scaled(1 / root(values[1]), w), values


def correction(f: Barrier, ds: Vector, dz: Vector) -> Vector:
    """Return ``−∇³F[ds, (∇²F)⁻¹dz] / 2``, which is ``ds·dz/s`` for a single slack."""
    s, descent, (across, along) = f.point, _descent(f), _frame(f)
    across, along = _orthogonal(f, descent, across), _orthogonal(f, descent, along)
    v = added(added(scaled(dot(s, dz) / 3, s), dot(across, dz), across), dot(along, dz), along)
    total = added(
        _of_logarithm(f, f.above, -1.0, ds, v), 1.0, _of_logarithm(f, f.below, 1.0, ds, v)
    )
    first = _weight_of_a(f.alpha) * (ds[0] / s[0]) * (v[0] / s[0]) / s[0]
    second = f.alpha * (ds[1] / s[1]) * (v[1] / s[1]) / s[1]
    return total[0] + first, total[1] + second, total[2]


def _of_logarithm(f: Barrier, inverse: Any, sign: float, u: Vector, v: Vector) -> Vector:
    """Return ``∇³log(φ + sign·t)[u, v] / 2``, given the reciprocal of the argument."""
    (a, b, _), c = f.point, f.bends[2] * inverse / 2
    slope = f.bends[0] * inverse, f.bends[1] * inverse, sign * inverse
    ua, ub, va, vb = u[0] / a, u[1] / b, v[0] / a, v[1] / b
    rise_u, rise_v, turn_u, turn_v = dot(slope, u), dot(slope, v), ua - ub, va - vb
    turns, mixed = turn_u * turn_v, rise_v * turn_u + rise_u * turn_v
    first = c * (mixed - f.alpha * turns + ua * turn_v + va * turn_u) / a
    second = -c * (mixed + (1 - f.alpha) * turns + ub * turn_v + vb * turn_u) / b
    return added((first, second, 0 * a), rise_u * rise_v + c * turns, slope)
