"""The logarithm and the exponential without calls or branches, so that loops over them vectorise.

Each is a reduction to a short interval and a Taylor series there, good to two units of rounding.
"""

from math import factorial, inf, nan, sqrt

import numpy as np

# The leading part of log 2 has 21 trailing zero bits, so its product with an exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_LOG2_E = 1.4426950408889634
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_SMALLEST_NORMAL = 2.0**-1022
# Adding this rounds to a whole number, which is then the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ATANH = tuple(2 / n for n in range(21, 1, -2))
_EXP = tuple(1 / factorial(n) for n in range(13, -1, -1))


def _horner(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for i in range(1, len(coefficients)):
        total = total * x + coefficients[i]
    return total


def _power_of_two(exponent: int) -> float:
    return np.int64((exponent + 1023) << 52).view(np.float64)


def root(x: float) -> float:
    """Return the square root."""
    return sqrt(x)


def log(x: float) -> float:
    """Return the natural logarithm."""
    subnormal = x < _SMALLEST_NORMAL
    bits = np.float64(x * (2.0**54 if subnormal else 1.0)).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    f = np.int64(bits - (exponent << 52)).view(np.float64) - 1.0
    s = f / (2.0 + f)  # log(1 + f) = 2·atanh(s), and 2s = f − s·f.
    k = np.float64(np.int32(exponent)) - (54.0 if subnormal else 0.0)
    value = k * _LOG_2_HIGH + (f + (k * _LOG_2_LOW - s * (f - s * s * _horner(_ATANH, s * s))))
    edge = -inf if x == 0 else nan
    return (value if x < inf else x) if x > 0 else edge


def log1p(x: float) -> float:
    """Return ``log(1 + x)``."""
    rounded = 1.0 + x
    error = (x - (rounded - 1.0)) / rounded
    return log(rounded) + (error if abs(error) < 1.0 else 0.0)


def exp(x: float) -> float:
    """Return the exponential."""
    x = -750.0 if x < -750.0 else x
    x = 750.0 if x > 750.0 else x
    shifted = x * _LOG2_E + _ROUNDER
    k, exponent = shifted - _ROUNDER, int(np.float64(shifted).view(np.int64)) - _ROUNDER_BITS
    value = _horner(_EXP, (x - k * _LOG_2_HIGH) - k * _LOG_2_LOW)
    # Two factors reach the subnormal numbers and infinity, which one could not.
    return value * _power_of_two(exponent >> 1) * _power_of_two(exponent - (exponent >> 1))
