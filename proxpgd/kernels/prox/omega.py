"""Wright's ω function, as formulas that run on arrays and compile for single numbers."""

from typing import Any

from proxpgd._formula import clip, exp, log, log1p, maximum, minimum, where

# Below the first, ω(z) rounds to exp(z). Above the second, it rounds to z.
LOW, HIGH = -40.0, 1e19


def _refine(u: Any, z: Any) -> Any:
    """Take a fourth-order step towards ``u + log u = z`` (Fritsch, Shafer and Crowley, 1973)."""
    residual = z - u - log(u)
    newton = residual / (1 + u)
    room = 2 * (1 + u) + residual * (4 / 3)
    return u + u * newton * ((room - newton) / (room - 2 * newton))


def rough_omega(z: Any) -> Any:
    """Return ω within 2% (Winitzki, 2003), for z from `LOW` on."""
    softplus = maximum(z, 0.0) + log1p(exp(-minimum(abs(z), -LOW)))
    return softplus * (1 - log1p(softplus) / (2 + softplus))


def in_range(z: Any) -> Any:
    """Solve ``u + log u = z``, for z between `LOW` and `HIGH`."""
    return _refine(_refine(rough_omega(z), z), z)


def omega(z: Any) -> Any:
    """Solve ``u + log u = z``, for any z."""
    middle = where(z < HIGH, in_range(clip(z, LOW, HIGH)), z)
    return where(z < LOW, exp(minimum(z, LOW)), middle)
