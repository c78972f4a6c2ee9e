"""The exponential cone ``t <= φ(a, b) = a·log(b/a)``, of points ``(a, b, t)``."""

from typing import Any

from proxpgd.kernels.runtime.passes import larger, logarithm, logarithm_of_one_plus, where
from proxpgd.kernels.solve.cones.nonsymmetric import Vector

# The point that is minus the gradient of the barrier there (Dahl and Andersen, 2022).
CENTRE = 0.805102001584795, 1.290927709856958, -0.827838399065679
_NEWTON_STEPS = 2


def height(a: Any, b: Any) -> Any:
    return a * logarithm(b / a)


def surface(s: Vector) -> tuple[Vector, Any, Any]:
    """Return what `nonsymmetric.Barrier` needs of φ at a point."""
    a, b, t = s
    ratio = logarithm(b / a)
    return (ratio - 1, a / b, a), 1 / (a * ratio - t), 0 * a


def from_dual(z: Vector) -> Vector:
    """Map the dual cone onto the cone."""
    return -z[2], z[1], z[2] - z[0]


def contains(v: Vector, slack: Vector) -> Any:
    """Return whether a point is in the closed cone, if each entry may move by its slack."""
    a, b = larger(v[0], 0.0), v[1] + slack[1]
    top = where(a > 0, height(a, b), 0.0)
    return (v[0] + slack[0] >= 0) & (b >= 0) & (v[2] - slack[2] <= top)


def shadow(z: Vector) -> Vector:
    """Return the point at which the gradient of the barrier is −z.

    Its first entry is ``1/(ω·|z₂|)``, where ``ω + log(1 + ω)`` is how far z is inside.
    """
    size = -z[2]
    depth = z[0] / size + 1 + logarithm(z[1] / size)
    omega = depth * (2 + depth) / (4 + depth)
    for _ in range(_NEWTON_STEPS):
        omega = omega - (omega + logarithm_of_one_plus(omega) - depth) * (1 + omega) / (2 + omega)
    a = 1 / (size * omega)
    return a, (size * a + 1) / z[1], a * (z[0] / size + 1 - omega) - 1 / size
