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


@rowwise(cost=2)
def lower_top(row: Array, result: Array, room: Array, k: int, cut: float) -> bool:
    """Lower the ``k`` largest entries by ``cut``, and pool those that cross others.

    ``result`` comes in as the sorted row. Only one pool can form, and it grows from the boundary.
    """
    v, rising, d = simd.address(row, 0), simd.address(result, 0), row.size
    below, above = d - k - 1, d - k + 1
    # Sums are taken from the k-th largest entry, so that the cut bounds their terms.
    origin = rising[d - k] + 0.0
    total, count = -cut, 1.0
    for _ in range(d):
        before = count
        while below >= 0 and (rising[below] - origin) * count > total:
            total, count, below = total + (rising[below] - origin), count + 1, below - 1
        while above < d and (rising[above] - origin - cut) * count < total:
            total, count, above = total + (rising[above] - origin - cut), count + 1, above + 1
        if count == before:
            break
    level = origin + total / count
    finite = True
    for i in range(d):
        rising[i] = maximum(minimum(v[i] + 0.0, level), v[i] - cut)
        finite &= (abs(v[i]) < inf) & (abs(rising[i]) < inf)
    return finite and abs(level) < inf
