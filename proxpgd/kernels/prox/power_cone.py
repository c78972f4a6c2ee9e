"""Project rows onto the power cone, by the equation in one variable of Hien (2015).

The third entry splits into the part r that stays and the multiplier μ. The first entry a then
becomes the positive root of ``x·(x − a) = α·r·μ``, and the second likewise. The unknown here is
the ratio r/μ, which resolves whichever of the two is small.
"""

from math import copysign, exp, log, sqrt

from proxpgd._arrays import EPS, Array
from proxpgd.kernels.prox.sums import largest_stored, moderate
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.loops import inlined, rowwise

# A part of a row under this share, or its root, is far below the rounding of the others.
_NEGLIGIBLE = 1e-60
# A root is kept above this, so that its logarithm is finite.
_LEAST_ROOT = 1e-300
_NEWTON_STEPS, _BISECTIONS = 24, 66


@inlined
def _root(a: float, product: float) -> tuple[float, float, float]:
    """Solve ``x·(x − a) = product``. Return x, and ``d log x / d log product`` and 1 less that."""
    width = max(sqrt(a * a + 4 * product), _LEAST_ROOT)
    larger = (width + abs(a)) / 2
    smaller = max(product / larger, _LEAST_ROOT)
    if a > 0:
        return larger, smaller / width, larger / width
    return smaller, larger / width, smaller / width


@subroutine
def _onto_boundary(
    a: float, b: float, c: float, alpha: float, ratio: float
) -> tuple[float, float, float]:
    """Find the ratio at which ``log(x^α·y^(1−α) / r)`` falls through 0, from a first guess."""
    lo, hi, beta = _NEGLIGIBLE, 1 / _NEGLIGIBLE, 1 - alpha
    ratio, x, y, r = min(max(ratio, lo), hi), a, b, c
    for count in range(_NEWTON_STEPS + _BISECTIONS):
        share = 1 / (1 + ratio)
        r = c * (ratio * share)
        x, x_rate, x_rest = _root(a, alpha * r * c * share)
        y, y_rate, y_rest = _root(b, beta * r * c * share)
        first, second = alpha * log(x / r), beta * log(y / r)
        excess = first + second
        lo, hi = (ratio, hi) if excess > 0 else (lo, ratio)
        if abs(excess) <= EPS * (2 + abs(first) + abs(second)) or hi - lo <= 2 * EPS * hi:
            break
        slope = share * (alpha * (x_rest + ratio * x_rate) + beta * (y_rest + ratio * y_rate))
        ratio = min(max(ratio * exp(excess / slope), _NEGLIGIBLE), 1 / _NEGLIGIBLE)
        is_an_end = ratio == _NEGLIGIBLE or ratio == 1 / _NEGLIGIBLE
        if not (count < _NEWTON_STEPS and (lo < ratio < hi or (is_an_end and lo <= ratio <= hi))):
            ratio = simd.bit_midpoint(lo, hi)
    return x, y, r


@rowwise(cost=64)
def project(v: Array, out: Array, work: Array, exponent: float) -> bool:
    """Project a moderate row. One that has a fourth entry takes that for its exponent."""
    a, b, z = v[0] * 1.0, v[1] * 1.0, v[2] * 1.0
    if not moderate(simd.address(v, 0), 3, a * a + b * b + z * z):
        return False
    alpha = v[3] * 1.0 if v.size > 3 else exponent
    beta, c, peak = 1 - alpha, abs(z), max(abs(a), abs(b), abs(z))
    # These are the heights of the cone and of its polar over the first two entries.
    height = polar = 0.0
    if a > 0 and b > 0:
        height = a**alpha * b**beta if a != b else a
    elif a < 0 and b < 0:
        polar = (-a) ** alpha / alpha**alpha * (-b / beta) ** beta
    if c <= max(height, polar, _NEGLIGIBLE * peak):
        x, y, r = max(a, 0.0), max(b, 0.0), min(c, height)
    else:
        guess = height / (c - height) if height > 0 else (c - polar) / polar if polar > 0 else 1.0
        x, y, r = _onto_boundary(a / peak, b / peak, c / peak, alpha, guess)
        x, y, r = x * peak, y * peak, min(r * peak, c)
    out[0], out[1], out[2] = x, y, copysign(r, z)
    return bool(max(x, y) < largest_stored(out.itemsize))
