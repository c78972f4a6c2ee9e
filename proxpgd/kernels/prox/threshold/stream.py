"""Kernels for one long row: a pass that reads and a pass that writes.

The row is cut into chunks of a fixed size, each with its own sums, so that the result is the same
however the chunks are shared among threads. Chunks are cut into tiles, and a tile whose highest
level is too low to matter is not looked at twice.
"""

from math import inf
from typing import Any

from proxpgd._arrays import EPS, Array
from proxpgd.kernels.prox.threshold import ABOVE, BELOW, CHUNK, INVALID, SUMMARY, TILE, WRITTEN
from proxpgd.kernels.prox.threshold.descent import compare, forward
from proxpgd.kernels.prox.threshold.select import AHEAD, FLOAT32_EPS, SLACK, below, shrink, solve
from proxpgd.kernels.runtime import scheduler, simd
from proxpgd.kernels.runtime.jit import kernel, subroutine
from proxpgd.kernels.runtime.loops import inlined
from proxpgd.kernels.runtime.simd import LANES, Pointer

# A chunk's summary: the mass and the excess from hi up, the top level, a lower bound on θ, and
# where its levels are packed, and how many. In a gradient step, also the sums of squares of the
# move, the result and the gradient.
_MASS, _EXCESS, _TOP, _BOUND, _POSITION, _KEPT, _LENGTH, _SIZE, _SLOPE = range(SUMMARY)


@subroutine
def _screen(v: Pointer, w: Pointer, signed: bool, radius: float, z: Pointer) -> tuple[float, float]:
    """Return the top level of a whole tile, with NaN as infinity, and a lower bound on θ."""
    lanes, floor = simd.lanes_like(z), -inf if signed else 0.0
    peaks = others = bounds = simd.splat_like(z, floor)
    for k in range(TILE // lanes):
        simd.prefetch(v, (k + AHEAD) * lanes)
        weight = simd.load_like(w, k * lanes, TILE, 1.0, z)
        level = simd.strip_sign(simd.load_like(v, k * lanes, TILE, floor, z), signed)
        level = simd.minimum(level * weight, inf)
        peaks, others = others, simd.maximum(level, peaks)  # Two chains hide the latency.
        if w is not None:
            bounds = simd.maximum(level - radius * (1.0 + 8 * EPS) * weight * weight, bounds)
    top = simd.largest(simd.maximum(peaks, others))
    if w is None:
        return top, top - radius
    return top, simd.largest(bounds)


@inlined
def _collect(
    v: Pointer, w: Pointer, n: int, signed: bool, lo: float, hi: float, z: Pointer, m: Pointer
) -> Any:
    """Pack a tile's levels that lie inside the bracket into ``z`` and ``m``.

    Return the top level, the mass and the excess from ``hi`` up in each lane, and the count.
    A level that is NaN makes the excess so.
    """
    lanes, floor = simd.lanes_like(z), -inf if signed else 0.0
    peaks = simd.splat_like(z, floor)
    mass = excess = simd.splat_like(z, 0.0)
    i = kept = 0
    while i < n:
        simd.prefetch(v, i + AHEAD * lanes)
        weight = simd.load_like(w, i, n, 1.0, z)
        level = simd.strip_sign(simd.load_like(v, i, n, floor, z), signed)
        level, weight = level * weight, 1.0 / (weight * weight)
        peaks, under = simd.maximum(level, peaks), level < hi  # Comparisons limit this loop.
        mass = mass + simd.where(under, 0.0, weight)
        excess = excess + simd.where(under, 0.0, weight * (level - hi))
        keep = (level > lo) & under
        simd.pack(z, kept, n - i, keep, level)
        simd.pack(m, kept, n - i, keep, weight)
        kept += simd.count(keep)
        i += lanes
    return simd.largest(peaks), mass, excess, kept


@subroutine
def _scan(
    v: Pointer,
    w: Pointer,
    d: int,
    signed: bool,
    radius: float,
    lo: float,
    hi: float,
    first: int,
    last: int,
    z: Pointer,
    m: Pointer,
    maxima: Pointer,
    summaries: Pointer,
    x: Pointer,
    gradient: Pointer,
    step: float,
) -> None:
    """Read chunks ``first`` to ``last``, and record each tile's top level and each chunk's sums.

    Levels inside the bracket are packed into ``z`` and ``m``, from the first chunk's offset on.
    """
    levels, masses = simd.address(z, first * CHUNK), simd.address(m, first * CHUNK)
    top = -inf if signed else 0.0
    bound, kept = -inf, 0
    for chunk in range(first, last):
        chunk_mass = chunk_excess = simd.splat(0.0)
        before = kept
        end = (chunk + 1) * CHUNK if (chunk + 1) * CHUNK < d else d
        screened, summary = chunk * CHUNK, simd.address(summaries, SUMMARY * chunk)
        if step:
            sources = simd.address(x, screened), simd.address(gradient, screened)
            summary[_SLOPE] = forward(*sources, end - screened, step, simd.address(v, screened))
        if hi == inf:  # The support is small, so most tiles can be ruled out at memory speed.
            while screened + TILE <= end:
                tile, tile_weights = simd.address(v, screened), simd.address(w, screened)
                peak, least = _screen(tile, tile_weights, signed, radius, z)
                maxima[screened // TILE] = peak
                top, bound = peak if peak > top else top, least if least > bound else bound
                screened += TILE
        cutoff = below(bound) if bound > lo else lo

        for start in range(chunk * CHUNK, end, TILE):
            if start < screened and maxima[start // TILE] < cutoff:
                continue
            tile, tile_weights = simd.address(v, start), simd.address(w, start)
            free = simd.address(levels, kept), simd.address(masses, kept)
            if start + TILE <= end:  # A constant length spares the loop all its checks.
                peak, mass, excess, count = _collect(
                    tile, tile_weights, TILE, signed, lo, hi, *free
                )
            else:
                n = end - start
                peak, mass, excess, count = _collect(tile, tile_weights, n, signed, lo, hi, *free)
            maxima[start // TILE], kept = peak, kept + count
            top = peak if peak > top else top
            chunk_mass = chunk_mass + simd.widen(mass)
            chunk_excess = chunk_excess + simd.widen(excess)
        summary[_MASS], summary[_EXCESS] = simd.total(chunk_mass), simd.total(chunk_excess)
        summary[_TOP], summary[_BOUND] = top, bound
        summary[_POSITION], summary[_KEPT] = first * CHUNK + before, kept - before


@subroutine
def _solve_in_bracket(
    z: Pointer,
    m: Pointer,
    summaries: Pointer,
    chunks: int,
    radius: float,
    lo: float,
    hi: float,
    mass: float,
    excess: float,
    candidates: float,
) -> tuple[float, float]:
    """Gather the chunks' levels and `solve`, in a bracket that the sums at ``hi`` have narrowed.

    Under ``hi`` the excess has a slope between ``mass`` and ``mass + candidates``.
    """
    if mass > 0.0:
        least = below(hi - (1 + SLACK) * (radius - excess) / mass)
        most = hi - (1 - SLACK) * (radius - excess) / (mass + candidates)
        most = most if most > lo else lo
        # It may end as the base, so it is rounded to the precision of z, and upwards.
        most = simd.largest(simd.splat_like(z, -below(-most - abs(most) * FLOAT32_EPS)))
        lo = least if least > lo else lo
        if m is None and most < hi:
            hi, excess = most, excess + mass * (hi - most)
    masses = excesses = simd.splat(0.0)
    kept = 0
    for chunk in range(chunks):
        i = int(summaries[SUMMARY * chunk + _POSITION])
        stop = i + int(summaries[SUMMARY * chunk + _KEPT])
        while i < stop:
            level, weight = simd.load(z, i, stop, -inf), simd.load(m, i, stop, 1.0)
            under = level < hi
            masses = masses + simd.where(under, 0.0, weight)
            excesses = excesses + simd.where(under, 0.0, weight * (level - hi))
            keep = (level > lo) & under
            simd.pack(z, kept, stop - i, keep, level)
            simd.pack(m, kept, stop - i, keep, weight)
            kept += simd.count(keep)
            i += LANES
    mass, excess = mass + simd.total(masses), excess + simd.total(excesses)
    return solve(z, m, kept, radius, lo, hi, mass, excess)


@subroutine
def _write(
    v: Pointer,
    w: Pointer,
    start: int,
    end: int,
    signed: bool,
    base: float,
    offset: float,
    maxima: Pointer,
    z: Pointer,
    out: Pointer,
) -> None:
    """Write a part of the projection, without reading the tiles that lie under the base."""
    while start < end:
        nonzero, stop = maxima[start // TILE] >= base, start + TILE
        while stop < end and (maxima[stop // TILE] >= base) == nonzero:
            stop += TILE
        n, target = (stop if stop < end else end) - start, simd.address(out, start)
        if nonzero:
            shrink(
                simd.address(v, start), simd.address(w, start), n, signed, base, offset, z, target
            )
        else:
            simd.clear(target, n)
        start = stop


@kernel
def sweep(
    v: Array,
    w: Array | None,
    signed: bool,
    radius: float,
    lo: float,
    hi: float,
    proved_lo: float,
    proved_hi: float,
    out: Array,
    z: Array,
    m: Array | None,
    work: Array,
    x: Array,
    gradient: Array,
    step: float,
    counters: Array,
    leader: bool,
) -> tuple[int, float]:
    """Scan ``v`` with the bracket ``(lo, hi)`` and, if that holds θ, write the projection.

    Return the status and the excess over ``hi``. An end that is a proved bound is not checked.
    ``work`` begins with the base and the offset. If ``step`` is not 0, each chunk of ``v`` is first
    set to ``x − step·gradient``, and the next three are the sums of squares of `descent.step_row`.
    """
    d, chunks = v.size, (v.size + CHUNK - 1) // CHUNK
    entries, weights, shared = simd.address(v, 0), simd.address(w, 0), simd.address(counters, 0)
    levels, masses = simd.address(z, 0), simd.address(m, 0)
    summaries, maxima = simd.address(work, SUMMARY), simd.address(work, SUMMARY * (chunks + 1))
    signal = simd.address(shared, scheduler.SIGNAL)

    first = last = 0
    while True:
        first, last = scheduler.claim(shared, scheduler.FIRST_PHASE, last - first, chunks, leader)
        if first == last:
            break
        _scan(
            entries,
            weights,
            d,
            signed,
            radius,
            lo,
            hi,
            first,
            last,
            levels,
            masses,
            maxima,
            summaries,
            simd.address(x, 0),
            simd.address(gradient, 0),
            step,
        )

    mass = excess = 0.0
    if leader:
        top, bound, kept = -inf, -inf, 0.0
        for chunk in range(chunks):
            summary = simd.address(summaries, SUMMARY * chunk)
            mass, excess = mass + summary[_MASS], excess + summary[_EXCESS]
            top = summary[_TOP] if summary[_TOP] > top else top
            bound = summary[_BOUND] if summary[_BOUND] > bound else bound
            kept += summary[_KEPT]
        status, base, offset = WRITTEN, hi, 0.0
        if not abs(top) < inf or excess != excess:
            status = INVALID
        elif excess <= radius:
            bound = below(bound)
            start = lo if lo > bound else bound if bound < hi else hi
            base, offset = _solve_in_bracket(
                levels, masses, summaries, chunks, radius, start, hi, mass, excess, kept
            )
            if lo > proved_lo and lo > bound and not offset <= base - lo:
                status = BELOW
        elif hi < proved_hi:
            status = ABOVE
        work[0], work[1] = (base, offset) if signed or offset < base else (0.0, 0.0)
        scheduler.add(signal, status)
    # A worker stops waiting if the leader takes much longer than a pass would.
    scheduler.wait(signal, WRITTEN, d)
    status = scheduler.read(signal)

    while status == WRITTEN:
        first, last = scheduler.claim(shared, scheduler.SECOND_PHASE, last - first, chunks, leader)
        if first == last:
            break
        for chunk in range(first, last):  # Backwards, as the end of v is still in the cache.
            begin = (chunks - 1 - chunk) * CHUNK
            end = begin + CHUNK if begin + CHUNK < d else d
            _write(
                entries,
                weights,
                begin,
                end,
                signed,
                work[0],
                work[1],
                maxima,
                levels,
                simd.address(out, 0),
            )
            if step:
                summary = simd.address(summaries, SUMMARY * (begin // CHUNK))
                ends = simd.address(x, begin), simd.address(out, begin)
                summary[_LENGTH], summary[_SIZE] = compare(*ends, end - begin)
    if leader and step and status == WRITTEN:
        for k in range(_LENGTH, SUMMARY):
            total = 0.0
            for chunk in range(chunks):
                total += summaries[SUMMARY * chunk + k]
            work[2 + k - _LENGTH] = total
    return status, excess
