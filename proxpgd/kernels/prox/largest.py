"""Lower the largest entries of a row to a common level."""

from math import inf, nan
from typing import Any

from proxpgd._arrays import Array
from proxpgd._formula import maximum, minimum
from proxpgd.kernels.prox.threshold.select import find
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.batching import batched
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.loops import rowwise
from proxpgd.kernels.runtime.simd import LANES, Pointer

# A row of several segments is screened by the maximum in each lane of each segment.
_SEGMENT, _SHORTEST_SCREENED = 32 * LANES, 2048
# Far more than the relative error of a threshold.
_ROUNDING_MARGIN = 1e-12
_MOST_PIVOTS = 48
_LONGEST_SHORT_ROW = 16

_columns = simd.local(LANES * _LONGEST_SHORT_ROW)


@subroutine
def _screen(v: Pointer, d: int, signed: bool, amount: float, work: Pointer) -> int:
    """Copy the levels that may pass the threshold to ``work``, and count them.

    The threshold of any subset is a lower bound, and that of local maxima is a close one.
    """
    kept = 0
    for start in range(0, d - _SEGMENT + 1, _SEGMENT):
        peaks = simd.splat(-inf)
        for i in range(start, start + _SEGMENT, LANES):
            peaks = simd.maximum(simd.strip_sign(simd.load(v, i, d, 0.0), signed), peaks)
        simd.store(work, kept, d, peaks)
        kept += LANES
    base, offset = find(work, None, kept, signed, amount, work, None)
    bound = base - offset - _ROUNDING_MARGIN * (abs(base) + amount)
    kept = 0
    for i in range(0, d, LANES):
        level = simd.strip_sign(simd.load(v, i, d, nan), signed)
        simd.pack(work, kept, d - i, level >= bound, level)
        kept += simd.count(level >= bound)
    return kept


@subroutine
def _clip(v: Pointer, out: Pointer, d: int, signed: bool, amount: float, levels: Pointer) -> bool:
    """Clip the entries, or unless ``signed`` their magnitudes, to take ``amount`` off their sum.

    Clipping at the threshold leaves the other entries as they are and the clipped ones equal,
    which subtracting the projection would not.
    """
    kept = _screen(v, d, signed, amount, levels) if d >= _SHORTEST_SCREENED else 0
    if kept:
        base, offset = find(levels, None, kept, signed, amount, levels, None)
    else:
        base, offset = find(v, None, d, signed, amount, levels, None)
    high = base - offset
    low = -inf if signed else 0.0 - high
    nan_if_invalid = simd.splat(0.0)
    for i in range(0, d, LANES):
        x = simd.load(v, i, d, 0.0)
        nan_if_invalid = nan_if_invalid + x * 0.0
        simd.store(out, i, d, simd.maximum(simd.minimum(x, high), low))
    # Only the level is not an entry of the input, so only it can overflow in single precision.
    held = simd.largest(simd.splat_like(out, high))
    return bool(simd.count(nan_if_invalid < 1.0) == LANES and abs(held) < inf)


@batched
@rowwise(work_size=lambda n: n, cost=4)
def clip_top(rows: Array, results: Array, work: Array, d: int, signed: bool, amount: float) -> bool:
    """Clip each row to take ``amount`` off its sum."""
    finite, levels = True, simd.address(work, 0)
    for at in range(0, rows.size, d):
        finite &= _clip(
            simd.address(rows, at), simd.address(results, at), d, signed, amount, levels
        )
    return finite


@subroutine
def _partition(
    z: Pointer, n: int, sign: float, origin: float, shift: float, unit: float, lo: float, hi: float
) -> tuple[int, float, int]:
    """Keep the entries whose height lies inside a bracket. Add up and count those above it.

    A height is ``sign·(unit·entry − origin − shift)``.
    """
    kept, pooled, sums = 0, 0, simd.splat(0.0)
    for i in range(0, n, LANES):
        entry = simd.load(z, i, n, nan)
        height = sign * (unit * entry - origin - shift)
        sums, pooled = (
            simd.where(height >= hi, sums + height, sums),
            pooled + simd.count(height >= hi),
        )
        keep = (height > lo) & (height < hi)
        simd.pack(z, kept, n - i, keep, entry)
        kept += simd.count(keep)
    return kept, simd.total(sums), pooled


@subroutine
def _excess(
    z: Pointer, n: int, sign: float, origin: float, shift: float, unit: float, t: float
) -> float:
    """Add up how far the heights are above ``t``."""
    sums = simd.splat(0.0)
    for i in range(0, n, LANES):
        height = sign * (unit * simd.load(z, i, n, nan) - origin - shift)
        sums = sums + simd.maximum(height - t, 0.0)
    return float(simd.total(sums))


@rowwise(cost=2)
def lower_top(row: Array, result: Array, work: Array, k: int, amount: float) -> bool:
    """Lower the ``k`` largest entries by ``amount``, and pool those that cross others.

    ``result`` comes in as the row, partitioned at its k-th largest entry. Only one pool can form,
    and its level is found by selection. If the pivots are poor, a bisection of the bit patterns
    takes over, which ends within 64 passes.
    """
    v, out, d = simd.address(row, 0), simd.address(result, 0), row.size
    rest, top, n_rest, n_top = out, simd.address(result, d - k), d - k, k
    # Sums are taken from the k-th largest entry, so that ``amount`` bounds their terms.
    unit = 2.0**-64 if amount > 1e280 else 1.0
    origin, shift = unit * top[0], unit * amount
    lo, hi, total, count = -shift, 0.0, 0.0, 0
    for attempt in range(_MOST_PIVOTS + 66):
        n_rest, raised, from_rest = _partition(rest, n_rest, 1.0, origin, 0.0, unit, lo, hi)
        n_top, lowered, from_top = _partition(top, n_top, -1.0, origin, shift, unit, -hi, -lo)
        total, count = total + (raised - lowered), count + from_rest + from_top
        if n_rest + n_top == 0:
            break
        if attempt >= _MOST_PIVOTS:
            t = simd.bit_midpoint(lo, hi)
        elif n_rest > n_top:
            t = unit * rest[n_rest // 2] - origin
        else:
            t = unit * top[n_top // 2] - origin - shift
        above = _excess(rest, n_rest, 1.0, origin, 0.0, unit, t)
        under = _excess(top, n_top, -1.0, origin, shift, unit, -t)
        lo, hi = (t, hi) if (total - count * t) + (above - under) > 0 else (lo, t)
    level = (origin + total / count) / unit
    finite = True
    for i in range(d):
        out[i] = maximum(minimum(v[i] + 0.0, level), v[i] - amount)
        finite &= (abs(v[i]) < inf) & (abs(out[i]) < inf)
    return finite and abs(level) < inf


def are_short(d: int, amount: float) -> bool:
    """Say whether `lower_short` takes these rows."""
    return d <= _LONGEST_SHORT_ROW and amount < 1e300


@subroutine
def _short_levels(v: Pointer, rows: int, d: int, k: int, signed: bool, amount: float) -> Any:
    """Return the level of the pool in each of up to eight rows, one in each lane.

    That is the k-th entry of the antitonic fit to the sorted and lowered entries: the least, over
    starts up to k, of the largest mean of a segment that ends at k or later.
    """
    z, end = _columns(), d * LANES
    for j in range(d):  # An insertion sort, without branches.
        entry = simd.strip_sign(simd.load_strided(simd.address(v, j), d, rows), signed)
        for at in range(0, j * LANES, LANES):
            held = simd.load(z, at, end, 0.0)
            simd.store(z, at, end, simd.maximum(held, entry))
            entry = simd.minimum(held, entry)
        simd.store(z, j * LANES, end, entry)

    # Heights are taken from the k-th entry. One outside [−amount, 0] is in no pool, so clip it.
    origin, level, head = simd.load(z, (k - 1) * LANES, end, 0.0), simd.splat(0.0), simd.splat(0.0)
    for i in range(k - 1, -1, -1):
        head = head + simd.minimum(simd.load(z, i * LANES, end, 0.0) - origin - amount, 0.0)
        total, best = head, head / float(k - i)
        for j in range(k, d):
            total = total + simd.maximum(simd.load(z, j * LANES, end, 0.0) - origin, -amount)
            best = simd.maximum(total / float(j + 1 - i), best)
        level = simd.minimum(best, level)
    return simd.maximum(origin + level, -inf if signed else 0.0)


@batched
@rowwise(work_size=lambda n: LANES, cost=4)
def lower_short(
    rows: Array, results: Array, work: Array, d: int, k: int, signed: bool, amount: float
) -> bool:
    """Do as `lower_top` does, or for ``k = 1`` as `clip_top`, to eight short rows at a time."""
    v, out, levels = simd.address(rows, 0), simd.address(results, 0), simd.address(work, 0)
    shift, count = amount if k > 1 else inf, rows.size // d
    for first in range(0, count, LANES):
        found = _short_levels(simd.address(v, first * d), count - first, d, k, signed, amount)
        simd.store(levels, 0, LANES, found)
        for row in range(first, min(first + LANES, count)):
            high, stop = levels[row - first], (row + 1) * d
            low = -inf if signed else 0.0 - high
            for i in range(row * d, stop, LANES):
                x = simd.load(v, i, stop, 0.0) + 0.0
                lowered = simd.maximum(simd.minimum(x, high), x - shift)
                simd.store(out, i, stop, simd.maximum(lowered, low))
    finite = True
    for i in range(rows.size):
        finite &= (abs(v[i]) < inf) & (abs(out[i]) < inf)
    return finite
