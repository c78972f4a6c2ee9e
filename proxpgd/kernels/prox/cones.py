"""Project rows onto cones. Each kernel declines a row that is not `sums.moderate`."""

from math import exp, inf, sqrt

from proxpgd._arrays import EPS, Array
from proxpgd.kernels.prox.sums import BLOCK, accumulate, largest_stored, moderate, products
from proxpgd.kernels.prox.threshold import select
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import kernel, subroutine
from proxpgd.kernels.runtime.loops import inlined, rowwise
from proxpgd.kernels.runtime.simd import LANES, Pointer

# Beyond these ratios x/y, the rays of the exponential cone do not differ in double precision.
_LOWEST_RATIO, _HIGHEST_RATIO = -1e50, 700.0
_NEWTON_STEPS, _BISECTIONS = 24, 66


@inlined
def _scale(v: Pointer, n: int, factor: float, out: Pointer) -> None:
    i = 0
    while i < n:
        simd.store(out, i, n, simd.load(v, i, n, 0.0) * factor)
        i += LANES


@inlined
def _second_order(v: Pointer, n: int, out: Pointer, itemsize: int) -> bool:
    bound, tail = v[0] * 1.0, simd.address(v, 1)
    squares = products(tail, tail, n - 1)[0]
    length = sqrt(squares)
    # Selecting instead of branching matters for short rows, whose cases are unpredictable.
    top = max(bound, (bound + length) / 2, 0.0)
    _scale(tail, n - 1, top / length if top < length else 1.0 * (bound >= 0), simd.address(out, 1))
    out[0] = top
    return bool(moderate(v, n, squares + bound * bound) and top < largest_stored(itemsize))


@rowwise(cost=2)
def second_order(v: Array, out: Array, work: Array) -> bool:
    """Project onto ``‖x[1:]‖₂ <= x[0]``."""
    return bool(_second_order(simd.address(v, 0), v.size, simd.address(out, 0), out.itemsize))


@kernel
def second_order_vector(v: Array, out: Array) -> bool:
    """Do as `second_order` for one row, with the least overhead."""
    return bool(_second_order(simd.address(v, 0), v.size, simd.address(out, 0), out.itemsize))


@rowwise(cost=2)
def rotated(v: Array, out: Array, work: Array) -> bool:
    """Project onto ``‖x[2:]‖₂² <= 2·x[0]·x[1]``, with both factors not negative."""
    s, t, tail, n = v[0] * 1.0, v[1] * 1.0, simd.address(v, 2), v.size - 2
    squares = products(tail, tail, n)[0]
    if not moderate(simd.address(v, 0), v.size, squares + s * s + t * t):
        return False
    excess = squares - 2 * s * t
    if excess <= 0:
        factor = 1.0 if s + t >= 0 else 0.0
        out[0], out[1] = max(s, 0.0), max(t, 0.0)
    else:
        # The second-order cone's formula, with differences as quotients to avoid cancellation.
        length = sqrt((s - t) * (s - t) + 2 * squares)
        factor = (length + s + t if s + t >= 0 else 2 * excess / (length - s - t)) / (2 * length)
        larger = (length + abs(s - t)) / 2
        smaller = squares / (2 * larger)
        out[0] = factor * (larger if s > t else smaller)
        out[1] = factor * (smaller if s > t else larger)
    _scale(tail, n, factor, simd.address(out, 2))
    return bool(out[0] < inf and out[1] < inf)


@inlined
def _l1_and_max_norms(v: Pointer, n: int) -> tuple[float, float]:
    """Return the sum of the magnitudes, and the largest."""
    total = error = peaks = simd.splat(0.0)
    i = 0
    while i < n:
        part, stop = simd.splat(0.0), min(i + BLOCK, n)
        while i < stop:
            size = simd.strip_sign(simd.load(v, i, n, 0.0), False)
            part, peaks = part + size, simd.maximum(size, peaks)
            i += LANES
        total, error = accumulate(total, error, part)
    return simd.total(total + error), simd.largest(peaks)


@rowwise(work_size=lambda d: d, cost=4)
def l1(v: Array, out: Array, work: Array) -> bool:
    """Project onto ``‖x[1:]‖₁ <= x[0]``.

    The threshold solves ``Σ max(|x| − θ, 0) = bound + θ``. With one more copy of the largest
    entry, that is the threshold of the ℓ1 ball of radius ``bound + peak``.
    """
    bound, tail, target, n = v[0] * 1.0, simd.address(v, 1), simd.address(out, 1), v.size - 1
    total, peak = _l1_and_max_norms(tail, n)
    if not moderate(simd.address(v, 0), v.size, total * total + bound * bound):
        return False
    if total <= bound or peak <= -bound:
        _scale(tail, n, 1.0 if total <= bound else 0.0, target)
        out[0] = max(bound, 0.0)
        return True

    levels, kept, i = simd.address(work, 0), 1, 0
    levels[0] = peak
    floor = max((peak - bound) / 2, (total - bound) / (n + 1) - 8 * EPS * total / n)
    floor -= 4 * EPS * (peak + abs(bound))
    while i < n:
        size = simd.strip_sign(simd.load(tail, i, n, 0.0), False)
        keep = size > max(floor, 0.0)
        simd.pack(levels, kept, n - i, keep, size)
        kept += simd.count(keep)
        i += LANES
    base, offset = select.solve(levels, None, kept, bound + peak, floor, inf, 0.0, 0.0)
    select.shrink(tail, None, n, False, base, min(offset, base), levels, target)
    out[0] = _l1_and_max_norms(target, n)[0]
    return bool(out[0] < inf)


@subroutine
def _ratio(x: float, y: float, z: float) -> float:
    """Return the ratio ρ of the ray ``(ρ, 1, exp ρ)`` that holds the projection.

    It is the only root of Friberg's function where the primal and the polar parts are both
    positive. The function is damped by ``exp(−|ρ|)``, which makes it nearly linear far out.
    """
    lo = min(max(1 - y / x, _LOWEST_RATIO), _HIGHEST_RATIO) if x > 0 else _LOWEST_RATIO
    hi = min(max(x / y, _LOWEST_RATIO), _HIGHEST_RATIO) if y > 0 else _HIGHEST_RATIO
    rho = min(max(0.0, lo), hi)
    for step in range(_NEWTON_STEPS + _BISECTIONS):
        primal, polar, damping = (rho - 1) * x + y, x - rho * y, exp(-abs(rho))
        height, height_slope = (rho * (rho - 1) + 1) * z, (2 * rho - 1) * z
        if rho >= 0:
            value = primal - damping * (damping * polar + height)
            slope = x + damping * (damping * (2 * polar + y) + height - height_slope)
        else:
            value = damping * (damping * primal - height) - polar
            slope = y + damping * (damping * (2 * primal + x) - height - height_slope)
        lo, hi = (rho, hi) if value < 0 else (lo, rho)
        resolution, newton = 4 * EPS * (1 + abs(rho)), rho - value / slope
        if hi - lo <= resolution or abs(newton - rho) <= resolution:
            break
        if lo < newton < hi and step < _NEWTON_STEPS:
            rho = newton
        elif lo >= 0:  # The first trial put the bracket on one side of 0.
            rho = simd.bit_midpoint(lo + 1, hi + 1) - 1
        else:
            rho = simd.bit_midpoint(lo - 1, hi - 1) + 1
    return rho


@rowwise(cost=32)
def exponential(v: Array, out: Array, work: Array) -> bool:
    """Project ``(x, y, z)`` onto the closure of ``y·exp(x/y) <= z, y > 0``."""
    x, y, z = v[0] * 1.0, v[1] * 1.0, v[2] * 1.0
    if not moderate(simd.address(v, 0), 3, x * x + y * y + z * z):
        return False
    if x <= 0 and y <= 0:
        y, z = 0.0, max(z, 0.0)
    elif x > 0 and z < 0 and x * exp(y / x - 1) <= -z:
        x = y = z = 0.0
    elif not (y > 0 and z >= 0 and y * exp(x / y) <= z):
        # Projecting onto the ray is well conditioned, unlike the formula for the primal part.
        rho = _ratio(x, y, z)
        b, c = exp(-max(rho, 0.0)), exp(min(rho, 0.0))
        a = rho * b
        length = max(a * x + b * y + c * z, 0.0) / (a * a + b * b + c * c)
        x, y, z = length * a, length * b, length * c
    out[0], out[1], out[2] = x, y, z
    return bool(max(abs(x), y, z) < largest_stored(out.itemsize))
