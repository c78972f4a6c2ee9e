"""Kernels for rows that fit in the cache. Arrays are flat, with ``d`` entries a row."""

from math import inf

from proxpgd._arrays import Array
from proxpgd.kernels.prox.threshold import CHUNK, LONGEST_SHORT_ROW
from proxpgd.kernels.prox.threshold.select import find, shrink
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import kernel, subroutine
from proxpgd.kernels.runtime.loops import next_units, report
from proxpgd.kernels.runtime.simd import LANES, Pointer

_columns = simd.local(LANES * LONGEST_SHORT_ROW)
_one_per_row = simd.local(LANES)


@kernel
def project_row(v: Array, signed: bool, radius: float, out: Array) -> bool:
    """Project one row, and return whether it was valid. Few arguments make a quick call."""
    row, target = simd.address(v, 0), simd.address(out, 0)
    base, offset = find(row, None, v.size, signed, radius, target, None)
    shrink(row, None, v.size, signed, base, offset, target, target)
    return base == base


@kernel
def project_weighted_row(
    v: Array, w: Array, signed: bool, radius: float, out: Array, z: Array, m: Array
) -> bool:
    """Do the same with weights, for which ``z`` and ``m`` are work space."""
    row, weights, target = simd.address(v, 0), simd.address(w, 0), simd.address(out, 0)
    levels = simd.address(z, 0)
    base, offset = find(row, weights, v.size, signed, radius, levels, simd.address(m, 0))
    shrink(row, weights, v.size, signed, base, offset, levels, target)
    return base == base


@kernel
def project_rows(
    v: Array,
    w: Array | None,
    d: int,
    signed: bool,
    radius: float,
    radii: Array,
    out: Array,
    z: Array,
    m: Array | None,
    short: bool,
    counters: Array,
    leader: bool,
) -> bool:
    """Project many rows, and return whether all were valid.

    ``m`` holds one row. So does ``z``, or it is ``out``, whose cache lines then arrive early.
    ``radii`` is empty, or has a radius for each row in place of ``radius``.
    """
    weights, masses = simd.address(w, 0), simd.address(m, 0)
    unit = (CHUNK // d + 1) * d
    first, last, valid = 0, 0, True
    while True:
        first, last = next_units(counters, first, last, v.size // unit + 1, leader)
        if first == last:
            return bool(report(counters, valid))
        start, end = first * unit, last * unit if last * unit < v.size else v.size
        index = start // d
        while start < end:
            row, target = simd.address(v, start), simd.address(out, start)
            if short:
                count, own = (end - start) // d, simd.address(radii, index)
                valid &= _short_rows(row, count, d, signed, radius, own, radii.size > 0, target)
                start = end
            else:
                levels = simd.address(z, start if z.size > d else 0)
                size = radii[index] if radii.size else radius
                base, offset = find(row, weights, d, signed, size, levels, masses)
                shrink(row, weights, d, signed, base, offset, levels, target)
                valid, start, index = valid and base == base, start + d, index + 1
        report(counters, valid)


@subroutine
def _short_rows(
    v: Pointer,
    rows: int,
    d: int,
    signed: bool,
    radius: float,
    radii: Pointer,
    each: bool,
    out: Pointer,
) -> bool:
    """Project eight short rows at a time, one in each lane, and return whether all were valid.

    Each row is shifted by its largest entry, which puts its support in ``(−radius, 0]``. The
    threshold then errs by at most ``d·eps·radius / 4``. Newton's iteration ends within d passes.
    """
    columns, peak_of, threshold_of = _columns(), _one_per_row(), _one_per_row()
    end = d * LANES
    floor = -inf if signed else 0.0
    start = done = 0
    while rows > 0:
        sizes = simd.load(radii, done, done + rows, 1.0) if each else simd.splat(radius)
        peaks, norms = simd.splat(floor), simd.splat(0.0)
        for j in range(d):
            level = simd.load_strided(simd.address(v, start + j), d, rows)
            level = simd.minimum(simd.strip_sign(level, signed), inf)
            peaks, norms = simd.maximum(level, peaks), norms + level
            simd.store(columns, j * LANES, end, level)
        if simd.count((peaks > -inf) & (peaks < inf)) < LANES:
            return False

        threshold = simd.maximum(floor - peaks, 0.0 - sizes)
        while True:
            sums, counts = 0.0 - sizes, simd.splat(0.0)
            for j in range(d):
                shifted = simd.load(columns, j * LANES, end, 0.0) - peaks
                keep = shifted > threshold
                sums = simd.where(keep, sums + shifted, sums)
                counts = simd.where(keep, counts + 1.0, counts)
            newton = sums / counts
            if simd.count(newton > threshold) == 0:
                break
            threshold = simd.maximum(newton, threshold)
        if not signed:  # Rows inside the ball are copied exactly.
            peaks = simd.where(norms > sizes, peaks, 0.0)
            threshold = simd.where(norms > sizes, threshold, 0.0)
        simd.store(peak_of, 0, LANES, peaks)
        simd.store(threshold_of, 0, LANES, threshold)

        for lane in range(LANES if rows > LANES else rows):
            i, start = start, start + d
            while i < start:
                entry = simd.load(v, i, start, 0.0)
                size = (simd.strip_sign(entry, signed) - peak_of[lane]) - threshold_of[lane]
                entry = simd.where(size > 0.0, simd.restore_sign(size, entry, signed), 0.0)
                simd.store(out, i, start, entry)
                i += LANES
        rows, done = rows - LANES, done + LANES
    return True
