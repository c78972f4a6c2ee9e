"""Kernels for one long row: a guess from a sample, a pass that reads and a pass that writes.

The row is cut into chunks of a fixed size, each with its own sums, so that the result is the same
however the chunks are shared among threads. Chunks are cut into tiles, and a tile whose highest
level is too low to matter is not looked at twice.
"""

from math import inf, sqrt

from proxpgd._arrays import Array
from proxpgd.kernels import simd
from proxpgd.kernels.jit import kernel
from proxpgd.kernels.simd import LANES
from proxpgd.kernels.threshold import CHUNK, TILE
from proxpgd.kernels.threshold.select import below, find, shrink, solve

# Half the width of the guessed bracket, in standard errors of the sampled excess.
_STANDARD_ERRORS = 3.0
# A bracket that holds more of the sample than this is not worth collecting.
_MOST_COLLECTED = 0.3
# With fewer sampled entries in the support, the standard error means nothing.
_FEWEST_IN_SUPPORT = 16
_FLOAT32_EPS = 2.0**-23


@kernel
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
) -> tuple[float, float]:
    """Return a bracket that probably holds θ, or twice the best guess if that would be wide.

    One entry is drawn from each of ``n`` strata. The excess at ``known_level`` is known, so the
    sample only has to estimate its change from there, which stays accurate under heavy tails.
    """
    sample, weights = simd.address(z, n), simd.address(m, n)
    levels, masses = simd.address(z, 0), simd.address(m, 0)
    stratum = v.size // n
    for j in range(n):
        seed = seed * 6364136223846793005 + 1442695040888963407  # Knuth's MMIX generator.
        at = j * v.size // n + ((((seed >> 33) & 0x7FFFFFFF) * stratum) >> 31)
        sample[j] = v[at]
        if w is not None:
            weights[j] = w[at]

    floor = -inf if signed else 0.0
    share = (radius - known_excess) * (n / v.size)
    tops, above = simd.splat(floor), simd.splat(0.0)
    for i in range(0, n, LANES):
        weight = simd.load(weights, i, n, 1.0)
        level = simd.strip_sign(simd.load(sample, i, n, floor), signed) / weight
        tops = simd.maximum(level, tops)
        above = above + weight * weight * simd.maximum(level - known_level, 0.0)
    share += simd.total(above)

    anchor, lift = find(sample, weights, n, signed, share if share > 0 else 0.0, levels, masses)
    middle = anchor - lift
    squares, support = simd.splat(0.0), 0
    for i in range(0, n, LANES):
        weight = simd.load(weights, i, n, 1.0)
        level = simd.strip_sign(simd.load(sample, i, n, floor), signed) / weight
        change = simd.maximum(level - middle, 0.0) - simd.maximum(level - known_level, 0.0)
        change = change * weight * weight / radius
        squares = squares + change * change
        support += simd.count(level >= anchor)
    margin = _STANDARD_ERRORS * sqrt(simd.total(squares)) * radius

    if support < _FEWEST_IN_SUPPORT or not (margin < inf and share > 0):
        lo, hi = simd.smallest(tops), inf  # Some twenty sampled entries lie above this.
        lo = middle if middle < lo else lo
    else:
        anchor, lift = find(sample, weights, n, signed, share + margin, levels, masses)
        lo, hi = anchor - lift, inf
        if share > margin:
            anchor, lift = find(sample, weights, n, signed, share - margin, levels, masses)
            hi = anchor - lift
        collected = 0
        for i in range(0, n, LANES):
            level = simd.strip_sign(simd.load(sample, i, n, floor), signed)
            level = level / simd.load(weights, i, n, 1.0)
            collected += simd.count((level > lo) & (level < hi))
        if collected > _MOST_COLLECTED * n and known_level == inf:
            lo = hi = middle

    # The survey compares in the precision of v, so round to that, and lo downwards.
    if lo < hi or signed:
        lo = below(lo - abs(lo) * (_FLOAT32_EPS if v.itemsize == 4 else 0.0))
    levels[0], levels[1] = lo, hi
    return levels[0], levels[1]


@kernel
def survey(
    v: Array,
    w: Array | None,
    signed: bool,
    reach: float,
    lo: float,
    hi: float,
    first: int,
    last: int,
    z: Array,
    m: Array | None,
    notes: Array,
) -> tuple[int, float]:
    """Read chunks ``first`` to ``last``, and return the number of candidates and the top level.

    Levels inside the bracket are packed into ``z`` and ``m`` from the first chunk's offset on.
    ``notes`` gets each tile's top level and, from its end backwards, each chunk's mass and excess
    from ``hi`` up. No level in the support lies more than ``reach`` under the top one.
    """
    entries, weights = simd.address(v, 0), simd.address(w, 0)
    levels, masses = simd.address(z, first * CHUNK), simd.address(m, first * CHUNK)
    lanes = simd.native_lanes(entries)
    floor = top = -inf if signed else 0.0
    cutoff, kept = lo, 0
    for chunk in range(first, last):
        chunk_mass = chunk_excess = simd.splat(0.0)
        start = chunk * CHUNK
        end = start + CHUNK if start + CHUNK < v.size else v.size
        while start < end:
            stop = start + TILE if start + TILE < end else end
            peaks = simd.splat_native(entries, floor)
            i = start
            while i < stop:
                level = simd.strip_sign(simd.load_native(entries, i, stop, floor), signed)
                level = level / simd.load_native(weights, i, stop, 1.0)
                peaks = simd.maximum(simd.minimum(level, inf), peaks)  # NaN counts as infinity.
                i += lanes
            peak = notes[start // TILE] = simd.largest(peaks)
            if peak > top:
                top = peak
                bound = below(top - reach)
                cutoff = cutoff if bound < cutoff else bound if bound < hi else hi
            if peak >= cutoff:
                mass = excess = simd.splat_native(entries, 0.0)
                i = start
                while i < stop:
                    weight = simd.load_native(weights, i, stop, 1.0)
                    level = simd.strip_sign(simd.load_native(entries, i, stop, floor), signed)
                    level, weight = level / weight, weight * weight
                    mass = simd.where(level >= hi, mass + weight, mass)
                    excess = simd.where(level >= hi, excess + weight * (level - hi), excess)
                    keep = (level > lo) & (level < hi)
                    simd.pack(levels, kept, keep, level)
                    simd.pack(masses, kept, keep, weight)
                    kept += simd.count(keep)
                    i += lanes
                chunk_mass = chunk_mass + simd.widen(mass)
                chunk_excess = chunk_excess + simd.widen(excess)
            start = stop
        notes[-1 - 2 * chunk] = simd.total(chunk_mass)
        notes[-2 - 2 * chunk] = simd.total(chunk_excess)
    return kept, top


@kernel
def settle(
    z: Array,
    m: Array | None,
    n: int,
    radius: float,
    lo: float,
    hi: float,
    notes: Array,
    chunks: int,
) -> tuple[float, float, float]:
    """Return the anchor and the lift that a survey implies, and the excess over ``hi``."""
    mass = excess = 0.0
    for chunk in range(chunks):
        mass += notes[-1 - 2 * chunk]
        excess += notes[-2 - 2 * chunk]
    if excess > radius:
        return hi, 0.0, excess
    anchor, lift = solve(simd.address(z, 0), simd.address(m, 0), n, radius, lo, hi, mass, excess)
    return anchor, lift, excess


@kernel
def write(
    v: Array,
    w: Array | None,
    signed: bool,
    anchor: float,
    lift: float,
    first: int,
    last: int,
    notes: Array,
    out: Array,
) -> None:
    """Write chunks ``first`` to ``last`` of the projection."""
    start = first * CHUNK
    end = last * CHUNK if last * CHUNK < v.size else v.size
    while start < end:
        n = TILE if start + TILE < end else end - start
        target = simd.address(out, start)
        if notes[start // TILE] >= anchor:
            shrink(simd.address(v, start), simd.address(w, start), n, signed, anchor, lift, target)
        else:
            i = 0
            while i < n:
                simd.store(target, i, n, simd.splat_native(target, 0.0))
                i += simd.native_lanes(target)
        start += n
