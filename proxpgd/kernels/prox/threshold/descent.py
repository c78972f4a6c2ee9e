"""The parts of a projected gradient step that share the projection's passes over the data."""

from math import inf, nan

from proxpgd._arrays import EPS, Array
from proxpgd.kernels.prox.threshold.select import AHEAD, below, shrink, solve
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import kernel, subroutine
from proxpgd.kernels.runtime.simd import LANES, Pointer


@subroutine
def forward(x: Pointer, gradient: Pointer, n: int, step: float, v: Pointer) -> float:
    """Write ``x − step·gradient`` into ``v``, and return the gradient's sum of squares."""
    squares, i = simd.splat(0.0), 0
    while i < n:
        simd.prefetch(x, i + AHEAD * LANES)
        simd.prefetch(gradient, i + AHEAD * LANES)
        simd.prefetch(v, i + AHEAD * LANES)
        slope = simd.load(gradient, i, n, 0.0)
        simd.store(v, i, n, simd.load(x, i, n, 0.0) - step * slope)
        squares = squares + slope * slope
        i += LANES
    return float(simd.total(squares))


@subroutine
def compare(x: Pointer, result: Pointer, n: int) -> tuple[float, float]:
    """Return the sums of squares of ``result − x`` and of ``result``."""
    changes = sizes = simd.splat(0.0)
    i = 0
    while i < n:
        simd.prefetch(x, i + AHEAD * LANES)
        entry = simd.load(result, i, n, 0.0)
        change = entry - simd.load(x, i, n, 0.0)
        changes, sizes = changes + change * change, sizes + entry * entry
        i += LANES
    return simd.total(changes), simd.total(sizes)


@kernel
def step_row(
    x: Array, gradient: Array, step: float, signed: bool, radius: float, out: Array, z: Array
) -> tuple[float, float, float]:
    """Project ``x − step·gradient``, for a row that fits in the cache.

    ``z`` is work space with one more entry, which keeps a guess at θ from call to call. Return the
    sums of squares of the move, the result and the gradient, or NaN if the step overflows.
    """
    n, floor = x.size, -inf if signed else 0.0
    start, v, levels = simd.address(x, 0), simd.address(out, 0), simd.address(z, 0)
    slope, guess = forward(start, simd.address(gradient, 0), n, step, v), levels[n]
    peaks, masses, excesses = simd.splat(floor), simd.splat(0.0), simd.splat(0.0)
    i = 0
    while i < n:
        level = simd.minimum(simd.strip_sign(simd.load(v, i, n, floor), signed), inf)
        simd.store(levels, i, n, level)
        peaks = simd.maximum(level, peaks)
        masses = masses + simd.where(level > guess, 1.0, 0.0)
        excesses = excesses + simd.maximum(level - guess, 0.0)
        i += LANES
    top = simd.largest(peaks)
    if not abs(top) < inf:
        return nan, nan, nan

    # The excess is convex, so Newton's step from any guess ends under θ. Its sum is shrunk by the
    # worst rounding error. A good guess leaves `solve` little more than the support.
    move = (simd.total(excesses) * (1.0 - (n + 8) * EPS) - radius) / simd.total(masses)
    newton = below(guess + (move - 4 * EPS * abs(move)))
    lo = below(top - radius * (1.0 + 8 * EPS))
    lo = newton if lo < newton < inf else lo
    base, offset = solve(levels, None, n, radius, lo if lo > floor else floor, inf, 0.0, 0.0)
    if not (signed or offset < base):
        base = offset = 0.0
    shrink(v, None, n, signed, base, offset, levels, v)
    levels[n] = base - offset
    length, size = compare(start, v, n)
    return length, size, slope
