"""Bracket the threshold of a long row from a sample of its entries."""

from math import inf, sqrt

from proxpgd._arrays import Array
from proxpgd.kernels.prox.threshold.select import FLOAT32_EPS, below, find
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import sampler
from proxpgd.kernels.runtime.simd import LANES

# Half the width of the guessed bracket, in standard errors of the sampled excess.
_STANDARD_ERRORS = 3.0
# A bracket that holds more of the sample than this is not worth collecting.
_MOST_COLLECTED = 0.3
# With fewer sampled entries in the support, the standard error means nothing.
_FEWEST_IN_SUPPORT = 16


@sampler("n")
def guess(
    v: Array,
    w: Array | None,
    signed: bool,
    radius: float,
    known_level: float,
    known_excess: float,
    seed: int,
    n: int,
    z: Array,
    m: Array | None,
    gradient: Array,
    step: float,
) -> tuple[float, float]:
    """Return a bracket that probably holds θ, or twice the best guess if that would be wide.

    One entry is drawn from each of ``n`` strata. The excess at ``known_level`` is known, so the
    sample only has to estimate its change from there, which stays accurate under heavy tails.
    If ``step`` is not 0, the row is ``v − step·gradient``.
    """
    sample, weights = simd.address(z, n), simd.address(m, n)
    levels, masses = simd.address(z, 0), simd.address(m, 0)
    stratum = v.size / n
    for j in range(n):
        seed = seed * 6364136223846793005 + 1442695040888963407  # Knuth's MMIX generator.
        at = int((j + ((seed >> 44) & 0xFFFFF) / 0x100000) * stratum)
        sample[j] = v[at] - step * gradient[at] if step else v[at]
        if w is not None:
            weights[j] = w[at]

    floor = -inf if signed else 0.0
    sample_radius = (radius - known_excess) * (n / v.size)
    maxima, above = simd.splat(floor), simd.splat(0.0)
    for i in range(0, n, LANES):
        weight = simd.load(weights, i, n, 1.0)
        level = simd.strip_sign(simd.load(sample, i, n, floor), signed) * weight
        maxima = simd.maximum(level, maxima)
        above = above + simd.maximum(level - known_level, 0.0) / (weight * weight)
    sample_radius += simd.total(above)

    base, offset = find(
        sample, weights, n, signed, sample_radius if sample_radius > 0 else 0.0, levels, masses
    )
    middle = base - offset
    squares, lows, support = simd.splat(0.0), simd.splat(inf), 0
    for i in range(0, n, LANES):
        weight = simd.load(weights, i, n, 1.0)
        level = simd.strip_sign(simd.load(sample, i, n, floor), signed) * weight
        change = simd.maximum(level - middle, 0.0) - simd.maximum(level - known_level, 0.0)
        change = change / (weight * weight * radius)
        squares = squares + change * change
        support += simd.count(level >= base)
        lows = simd.minimum(simd.where(level >= base, level, inf), lows)
    margin, lowest = _STANDARD_ERRORS * sqrt(simd.total(squares)) * radius, simd.smallest(lows)

    if support < _FEWEST_IN_SUPPORT or not (margin < inf and sample_radius > 0):
        lo, hi = simd.smallest(maxima), inf  # Some twenty sampled entries lie above this.
        lo = middle = middle if middle < lo else lo
    else:
        end, offset = find(sample, weights, n, signed, sample_radius + margin, levels, masses)
        lo, hi = end - offset, inf
        if sample_radius > margin:
            end, offset = find(sample, weights, n, signed, sample_radius - margin, levels, masses)
            hi = end - offset

    collected, least = 0, below(lo) if lo > floor else floor
    for i in range(0, n, LANES):
        level = simd.strip_sign(simd.load(sample, i, n, floor), signed)
        level = level * simd.load(weights, i, n, 1.0)
        inside = (level > least) & (level < hi)
        collected += simd.count(inside & (level < known_level))
        collected += simd.count(inside & (level > known_level))
    if collected > _MOST_COLLECTED * n and known_level == inf:
        lo = hi = middle
    elif collected > 2 * _MOST_COLLECTED * n and lo < lowest < hi:
        hi = lowest  # Many near ties lie from here up. They need only be summed, not collected.

    # The scan compares in the precision of z, so round to that, and lo downwards.
    if lo < hi or signed:
        lo = below(lo - abs(lo) * (FLOAT32_EPS if z.itemsize == 4 else 0.0))
    levels[0], levels[1] = lo, hi
    return levels[0], levels[1]
