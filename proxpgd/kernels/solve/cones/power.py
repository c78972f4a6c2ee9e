"""The power cone ``|t| <= φ(a, b) = a^α·b^(1−α)``, of points ``(a, b, t)``, for α in (0, 1)."""

from typing import Any

from proxpgd.kernels.runtime.passes import (
    exponential,
    logarithm,
    logarithm_of_one_plus,
    root,
    where,
)
from proxpgd.kernels.solve.cones.nonsymmetric import Vector

_NEWTON_STEPS = 3


def centre(alpha: Any) -> Vector:
    """Return the point that is minus the gradient of the barrier there."""
    return root(1 + alpha), root(2 - alpha), 0 * alpha


def height(a: Any, b: Any, alpha: Any) -> Any:
    return b * exponential(alpha * logarithm(a / b))


def surface(s: Vector, alpha: Any) -> tuple[Vector, Any, Any]:
    """Return what `nonsymmetric.Barrier` needs of φ at a point."""
    a, b, t = s
    top, beta = height(a, b, alpha), 1 - alpha
    return (alpha * top / a, beta * top / b, alpha * beta * top), 1 / (top - t), 1 / (top + t)


def from_dual(z: Vector, alpha: Any) -> Vector:
    """Map the dual cone onto the cone."""
    return z[0] / alpha, z[1] / (1 - alpha), z[2]


def contains(v: Vector, slack: Vector, alpha: Any) -> Any:
    """Return whether a point is in the closed cone, if each entry may move by its slack."""
    a, b = v[0] + slack[0], v[1] + slack[1]
    top = where((a > 0) & (b > 0), height(a, b, alpha), 0.0)
    return (a >= 0) & (b >= 0) & (abs(v[2]) - slack[2] <= top)


def shadow(z: Vector, alpha: Any) -> Vector:
    """Return the point at which the gradient of the barrier is −z.

    There ``u = 1 − t²/φ²`` solves ``1 − u = share·growth(u)``, in which the share is that of z.
    """
    beta = 1 - alpha
    top = height(z[0] / alpha, z[1] / beta, alpha)
    share, first, second = (z[2] / top) * (z[2] / top), beta / (2 * alpha), alpha / (2 * beta)
    u, growth = (1 - share) / (1 + share), top
    for _ in range(_NEWTON_STEPS):
        logs = alpha * logarithm_of_one_plus(first * u) + beta * logarithm_of_one_plus(second * u)
        growth = exponential(2 * logs)
        slope = growth * (beta / (1 + first * u) + alpha / (1 + second * u))
        change = (1 - u - share * growth) / (1 + share * slope)
        u, growth = u + change, growth + slope * change
    rho = 2 / u
    return (
        (alpha * rho + beta) / z[0],
        (beta * rho + alpha) / z[1],
        -z[2] / top * rho * growth / top,
    )
