"""Find the threshold of one row in linear time.

The kernels take reciprocal weights ``w``, which spares most entries a division. An entry has the
level ``z = |v|·w`` and the mass ``m = 1/w²``. The excess
``F(t) = Σ m·max(z − t, 0)`` is convex and falls, and the threshold θ solves ``F(θ) = radius``.

θ is never formed, because ``z − θ`` cancels when z dwarfs the radius. It is held as a *base*,
which lies between θ and the lowest level in the support, and an *offset*, ``base − θ``.
``F(base)`` and ``(z − base) + offset`` are sums of non-negative terms that the radius bounds, so
they are accurate relative to the radius at any scale of input.
"""

from math import inf, nan, sqrt

from proxpgd._arrays import EPS
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.simd import LANES, Pointer

FLOAT32_EPS = 2.0**-23
TINY = 5e-324
# Newton's iteration may read the candidates this many times before bisection joins in.
NEWTON_PASSES = 6
# How many cache lines ahead to prefetch.
AHEAD = 48
# The fraction by which a bound is widened, so that no rounding can take a bound across θ.
SLACK = 0.01
# `narrow` pays from this many candidates on. It makes at most so many passes, and aims to leave so
# many candidates.
_MANY, _MOST_TRIALS, _FEW = 96, 5, 24
# An excess is summed in blocks of this many levels, as the rounding errors of equal terms add up.
_BLOCK = 64 * LANES


@subroutine
def below(t: float) -> float:
    """Decrease a rounded lower bound by its rounding error, so that it is a strict one."""
    return t - (abs(t) * EPS + TINY)


@subroutine
def measure(z: Pointer, m: Pointer, n: int, t: float) -> tuple[float, float]:
    """Return the mass of the levels from ``t`` up, and their excess over ``t``."""
    mass = excess = simd.splat(0.0)
    i = 0
    while i < n:
        part, stop = simd.splat(0.0), i + _BLOCK if i + _BLOCK < n else n
        while i < stop:
            level = simd.load(z, i, stop, -inf)
            weight = simd.load(m, i, stop, 1.0)
            mass = mass + simd.where(level >= t, weight, 0.0)
            part = part + weight * simd.maximum(level - t, 0.0)
            i += LANES
        excess = excess + part
    return simd.total(mass), simd.total(excess)


@subroutine
def solve(
    z: Pointer, m: Pointer, n: int, radius: float, lo: float, hi: float, mass: float, excess: float
) -> tuple[float, float]:
    """Return the base and the offset, given ``lo <= θ <= hi``. This overwrites ``z`` and ``m``.

    ``z`` holds every level strictly between the bounds. Those from ``hi`` up enter only through
    their ``mass`` and their ``excess`` over ``hi``.

    Newton's iteration from below (Michelot, 1986) drops candidates at every pass. Once it has used
    its budget, each pass also bisects the bit patterns of the candidates' range. That is a radix
    selection, which ends within 64 passes, so the work is O(n) on any input.
    """
    budget, first = 0, True
    while True:
        masses = excesses = simd.splat(0.0)
        lows, highs = simd.splat(hi), simd.splat(lo)
        kept = i = 0
        while i < n:
            level = simd.load(z, i, n, -inf)
            weight = simd.load(m, i, n, 1.0)
            keep = (level > lo) & (level < hi)
            masses = masses + simd.where(keep, weight, 0.0)
            excesses = excesses + simd.where(keep, weight * (level - lo), 0.0)
            lows = simd.minimum(simd.where(keep, level, hi), lows)
            highs = simd.maximum(simd.where(keep, level, lo), highs)
            simd.pack(z, kept, n - i, keep, level)
            simd.pack(m, kept, n - i, keep, weight)
            kept += simd.count(keep)
            i += LANES
        budget = NEWTON_PASSES * (kept + 4 * LANES) if first else budget - n
        n, first = kept, False
        if n == 0:
            return hi, (radius - excess) / mass

        # The sum is shrunk by its worst rounding error, so that the step cannot pass θ.
        at_lo = simd.total(excesses) * (1.0 - (n + 8) * EPS)
        if mass > 0.0:
            at_lo += (excess + mass * (hi - lo)) * (1.0 - 8 * EPS)
        step = (at_lo - radius) / (simd.total(masses) + mass)
        newton = below(lo + step * (1.0 - (n + 8) * EPS))
        pivot = least = simd.smallest(lows)
        if budget < 0 or not abs(newton) < inf:
            # A pivot may end as the base, so it must be exact in the precision of z.
            pivot = simd.largest(simd.splat_like(z, simd.bit_midpoint(least, simd.largest(highs))))
        elif newton >= least:
            lo = newton
            continue

        pivot_mass, pivot_excess = measure(z, m, n, pivot)
        if mass > 0.0:
            pivot_mass += mass
            pivot_excess += excess + mass * (hi - pivot)
        if pivot_excess > radius:
            lo = newton if pivot < newton < inf else pivot
        elif pivot == least:
            return pivot, (radius - pivot_excess) / pivot_mass
        else:
            hi, mass, excess = pivot, pivot_mass, pivot_excess


@subroutine
def narrow(
    z: Pointer, m: Pointer, n: int, radius: float, lo: float
) -> tuple[float, float, float, float]:
    """Return the last four arguments of `solve`, from a few passes that only read the levels.

    Newton's iteration on F crawls down a tail that falls exponentially. On a high root of F, which
    is nearly straight there, it needs two or three steps. Each trial is measured before it becomes
    a bound, so other data cost only time.
    """
    hi, hi_mass, hi_excess, t, whole = inf, 0.0, 0.0, lo, 0.0
    for trial in range(_MOST_TRIALS):
        mass, excess = measure(z, m, n, t)
        if not mass > 0.0:
            break
        step = 16 * excess / mass * (1.0 - sqrt(sqrt(sqrt(sqrt(radius / excess)))))
        if trial == 0:  # The first bound may lie far under all levels, where F is straight.
            step, whole = (excess - radius) / mass, mass
        elif excess > radius:
            lo, step = t, 1.125 * step  # It aims past θ, as only an upper bound drops the support.
        else:
            hi, hi_mass, hi_excess = t, mass, excess
            tangent = below(t - (1 + SLACK) * (radius - excess) / mass)
            lo = tangent if tangent > lo else lo
            if n * (mass / whole) * (radius - excess) < _FEW * excess:
                break
        # A trial may end as the base, so it must be exact in the precision of z.
        t = simd.largest(simd.splat_like(z, t + step))
        if not lo < t < hi:
            break
    return lo, hi, hi_mass, hi_excess


@subroutine
def find(
    v: Pointer, w: Pointer, n: int, signed: bool, radius: float, z: Pointer, m: Pointer
) -> tuple[float, float]:
    """Return the base and the offset of a row, with ``z`` and ``m`` as work space.

    Both are 0 for a row inside the ball, and NaN for one whose highest level is not finite.
    """
    floor = -inf if signed else 0.0
    peaks = bounds = simd.splat(floor)
    i = 0
    while i < n:
        weight = simd.load(w, i, n, 1.0)
        level = simd.minimum(simd.strip_sign(simd.load(v, i, n, floor), signed) * weight, inf)
        simd.prefetch(v, i + n)  # The next row arrives while this one is worked on.
        peaks = simd.maximum(level, peaks)
        if w is not None:  # The threshold of one entry alone is a lower bound.
            bounds = simd.maximum(level - radius * (1.0 + 8 * EPS) * weight * weight, bounds)
        i += LANES
    if w is None:
        bounds = peaks - radius * (1.0 + 8 * EPS)
    if not abs(simd.largest(peaks)) < inf:
        return nan, nan
    lo = below(simd.largest(bounds))
    if lo < floor:
        lo = floor

    kept = i = 0
    while i < n:
        weight = simd.load(w, i, n, 1.0)
        level = simd.strip_sign(simd.load(v, i, n, floor), signed) * weight
        simd.prefetch(z, i)
        keep = level > lo
        simd.pack(z, kept, n - i, keep, level)
        simd.pack(m, kept, n - i, keep, weight * weight)
        kept += simd.count(keep)
        i += LANES
    if m is not None:
        for j in range(kept):
            m[j] = 1.0 / m[j]
    hi, mass, excess = inf, 0.0, 0.0
    if kept >= _MANY:
        lo, hi, mass, excess = narrow(z, m, kept, radius, lo)
    base, offset = solve(z, m, kept, radius, lo, hi, mass, excess)
    if signed or offset < base:
        return base, offset
    return 0.0, 0.0


@subroutine
def shrink(
    v: Pointer,
    w: Pointer,
    n: int,
    signed: bool,
    base: float,
    offset: float,
    z: Pointer,
    out: Pointer,
) -> None:
    """Write the projection that a base and an offset describe. ``out`` may be ``v``.

    ``z`` only sets the precision, which must be the one that the levels were found in.
    """
    inside = base == 0.0 and not signed
    lanes = simd.lanes_like(z)
    # A store across two cache lines costs double, so the first one stops at a line's end.
    i, stop = 0, simd.to_boundary(out) & (lanes - 1)
    while i < n:
        stop = stop if stop < n else n
        simd.prefetch(v, i + AHEAD * lanes)
        simd.prefetch(out, i + AHEAD * lanes)
        entry = simd.load_like(v, i, stop, 0.0, z)
        if not inside:
            weight = simd.load_like(w, i, stop, 1.0, z)
            level = simd.strip_sign(entry, signed) * weight
            size = (level - base) + offset
            if w is not None and simd.count(level >= base):
                size = size / weight
            entry = simd.where(level >= base, simd.restore_sign(size, entry, signed), 0.0)
        simd.store(out, i, stop, entry)
        i, stop = stop, stop + lanes
