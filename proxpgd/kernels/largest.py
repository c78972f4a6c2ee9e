"""Lower the largest entries of a row to a common level."""

from math import inf, nan

from proxpgd._arrays import Array
from proxpgd._formula import maximum, minimum
from proxpgd.kernels import simd
from proxpgd.kernels.bundles import bundled
from proxpgd.kernels.jit import subroutine
from proxpgd.kernels.loops import rowwise
from proxpgd.kernels.simd import LANES, Pointer
from proxpgd.kernels.threshold.select import find

# A row of several stretches is screened by the maxima of their lanes.
_STRETCH, _SHORTEST_SCREENED = 32 * LANES, 2048
# Far more than the relative error of a threshold.
_DOUBT = 1e-12
_MOST_PIVOTS = 48


@subroutine
def _screen(v: Pointer, d: int, signed: bool, cut: float, room: Pointer) -> int:
    """Copy the levels that may pass the threshold to ``room``, and count them.

    The threshold of any subset is a lower bound, and that of local maxima is a close one.
    """
    kept = 0
    for start in range(0, d - _STRETCH + 1, _STRETCH):
        peaks = simd.splat(-inf)
        for i in range(start, start + _STRETCH, LANES):
            peaks = simd.maximum(simd.strip_sign(simd.load(v, i, d, 0.0), signed), peaks)
        simd.store(room, kept, d, peaks)
        kept += LANES
    anchor, lift = find(room, None, kept, signed, cut, room, None)
    bound = anchor - lift - _DOUBT * (abs(anchor) + cut)
    kept = 0
    for i in range(0, d, LANES):
        level = simd.strip_sign(simd.load(v, i, d, nan), signed)
        simd.pack(room, kept, d - i, level >= bound, level)
        kept += simd.count(level >= bound)
    return kept


@subroutine
def _clip(v: Pointer, out: Pointer, d: int, signed: bool, cut: float, levels: Pointer) -> bool:
    """Clip the entries, or unless ``signed`` their magnitudes, so that they lose ``cut`` in all.

    Clipping at the threshold leaves the other entries as they are and the clipped ones equal,
    which subtracting the projection would not.
    """
    kept = _screen(v, d, signed, cut, levels) if d >= _SHORTEST_SCREENED else 0
    if kept:
        anchor, lift = find(levels, None, kept, signed, cut, levels, None)
    else:
        anchor, lift = find(v, None, d, signed, cut, levels, None)
    high = anchor - lift
    low = -inf if signed else 0.0 - high
    faults = simd.splat(0.0)
    for i in range(0, d, LANES):
        x = simd.load(v, i, d, 0.0)
        faults = faults + x * 0.0
        simd.store(out, i, d, simd.maximum(simd.minimum(x, high), low))
    # The level is the one new number, and single precision may not hold it.
    held = simd.largest(simd.splat_like(out, high))
    return bool(simd.count(faults < 1.0) == LANES and abs(held) < inf)


@bundled
@rowwise(work=lambda n: n, cost=4)
def clip_top(rows: Array, results: Array, room: Array, d: int, signed: bool, cut: float) -> bool:
    """Clip each row so that it loses ``cut``."""
    finite, levels = True, simd.address(room, 0)
    for at in range(0, rows.size, d):
        finite &= _clip(simd.address(rows, at), simd.address(results, at), d, signed, cut, levels)
    return finite


@subroutine
def _sift(
    z: Pointer, n: int, sign: float, origin: float, drop: float, unit: float, lo: float, hi: float
) -> tuple[int, float, int]:
    """Keep the entries whose height lies inside a bracket. Add up and count those above it.

    A height is ``sign·(unit·entry − origin − drop)``.
    """
    kept, joined, sums = 0, 0, simd.splat(0.0)
    for i in range(0, n, LANES):
        entry = simd.load(z, i, n, nan)
        height = sign * (unit * entry - origin - drop)
        sums, joined = (
            simd.where(height >= hi, sums + height, sums),
            joined + simd.count(height >= hi),
        )
        keep = (height > lo) & (height < hi)
        simd.pack(z, kept, n - i, keep, entry)
        kept += simd.count(keep)
    return kept, simd.total(sums), joined


@subroutine
def _excess(
    z: Pointer, n: int, sign: float, origin: float, drop: float, unit: float, t: float
) -> float:
    """Add up how far the heights are above ``t``."""
    sums = simd.splat(0.0)
    for i in range(0, n, LANES):
        height = sign * (unit * simd.load(z, i, n, nan) - origin - drop)
        sums = sums + simd.maximum(height - t, 0.0)
    return float(simd.total(sums))


@rowwise(cost=2)
def lower_top(row: Array, result: Array, room: Array, k: int, cut: float) -> bool:
    """Lower the ``k`` largest entries by ``cut``, and pool those that cross others.

    ``result`` comes in as the row, partitioned at its k-th largest entry. Only one pool can form,
    and its level is found by selection. If the pivots are poor, a bisection of the bit patterns
    takes over, which ends within 64 passes.
    """
    v, out, d = simd.address(row, 0), simd.address(result, 0), row.size
    rest, top, n_rest, n_top = out, simd.address(result, d - k), d - k, k
    # Sums are taken from the k-th largest entry, so that the cut bounds their terms.
    unit = 2.0**-64 if cut > 1e280 else 1.0
    origin, drop = unit * top[0], unit * cut
    lo, hi, total, count = -drop, 0.0, 0.0, 0
    for attempt in range(_MOST_PIVOTS + 66):
        n_rest, raised, from_rest = _sift(rest, n_rest, 1.0, origin, 0.0, unit, lo, hi)
        n_top, lowered, from_top = _sift(top, n_top, -1.0, origin, drop, unit, -hi, -lo)
        total, count = total + (raised - lowered), count + from_rest + from_top
        if n_rest + n_top == 0:
            break
        if attempt >= _MOST_PIVOTS:
            t = simd.bit_midpoint(lo, hi)
        elif n_rest > n_top:
            t = unit * rest[n_rest // 2] - origin
        else:
            t = unit * top[n_top // 2] - origin - drop
        above = _excess(rest, n_rest, 1.0, origin, 0.0, unit, t)
        under = _excess(top, n_top, -1.0, origin, drop, unit, -t)
        lo, hi = (t, hi) if (total - count * t) + (above - under) > 0 else (lo, t)
    level = (origin + total / count) / unit
    finite = True
    for i in range(d):
        out[i] = maximum(minimum(v[i] + 0.0, level), v[i] - cut)
        finite &= (abs(v[i]) < inf) & (abs(out[i]) < inf)
    return finite and abs(level) < inf
