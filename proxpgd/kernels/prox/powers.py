"""The prox of a power of the magnitude of one entry."""

from math import copysign, sqrt

from proxpgd._formula import clip, exp, log, log1p, maximum, minimum, where
from proxpgd.kernels.prox.omega import rough_omega
from proxpgd.kernels.runtime.loops import inlined


@inlined
def linear(v: float, step: float, weight: float, p: float) -> float:
    """Return the prox for p = 1."""
    return copysign(max(abs(v) - step * weight, 0.0), v)


@inlined
def square(v: float, step: float, weight: float, p: float) -> float:
    """Return the prox for p = 2."""
    return v / (1 + 2 * (step * weight))


@inlined
def three_halves(v: float, step: float, weight: float, p: float) -> float:
    """Return the prox for p = 3/2, whose root solves a quadratic."""
    half = 0.75 * (step * weight) / sqrt(abs(v)) if v != 0 else 0.0
    share = 1 / (half + (sqrt(half * half + 1) if half < 1e9 else half))
    return v * share * share


@inlined
def cube(v: float, step: float, weight: float, p: float) -> float:
    """Return the prox for p = 3, which solves a quadratic."""
    root = sqrt(3 * step) * sqrt(weight) * sqrt(abs(v))
    return v / (0.5 + (sqrt(0.25 + root * root) if root < 1e9 else root))


@inlined
def _log(x: float) -> float:
    """Return the logarithm of the nearest number that is positive and finite."""
    return float(log(clip(x, 5e-324, 1.79e308)))


@inlined
def _halley(t: float, m: float, level: float) -> float:
    """Take a third-order step towards ``m·log(1 + exp(−t)) − t = level``."""
    small = exp(-abs(t))
    share = where(t > 0, small, 1.0) / (1 + small)
    slope = 1 + m * share
    newton = (m * (maximum(-t, 0.0) + log1p(small)) - t - level) / slope
    return float(t + newton / (1 - clip(newton * m * share * (1 - share) / (2 * slope), -0.5, 0.5)))


@inlined
def general(v: float, step: float, weight: float, p: float) -> float:
    """Return the prox for any other p. Its share u of v solves ``u + c·u^(p−1) = 1``.

    The log-odds t of u, or for p < 2 those of 1 − u, solve the equation of `_halley` with m > 0.
    Its two asymptotes give a start within 0.4, from which three steps reach rounding.
    """
    log_c = log(p) + _log(step) + _log(weight) + (p - 2) * _log(abs(v))
    m, level = where(p > 2, p - 2, (2 - p) / (p - 1)), where(p > 2, log_c, -log_c / (p - 1))
    z = log(m) + level
    t = where(z > 1, log(m) - log(rough_omega(z)), rough_omega(z) - level)
    t = where(t > 0, t, minimum(t, 0.35 - level / (m + 1)))
    t = _halley(_halley(_halley(t, m, level), m, level), m, level)
    root = exp(-abs(t) / 2)
    x = where((t > 0) == (p > 2), v, v * root * root) / (1 + root * root)
    return float(where(weight > 0, x, v))
