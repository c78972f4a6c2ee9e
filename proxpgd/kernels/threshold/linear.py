"""Choose the kernels for a shape, and share the work among threads."""

from functools import partial
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels import Lazy, threads
from proxpgd.kernels.threshold import (
    ABOVE,
    BELOW,
    CHUNK,
    LONGEST_SHORT_ROW,
    SHORTEST_LONG_ROW,
    SUMMARY,
    TILE,
    WRITTEN,
)

if TYPE_CHECKING:
    from proxpgd.kernels.threshold import rows, sample, stream
else:
    rows, sample, stream = (Lazy(f"threshold.{name}") for name in ("rows", "sample", "stream"))

# Between these radii no kernel's sums overflow or underflow, even in float32.
SMALLEST_PLAIN_RADIUS, LARGEST_PLAIN_RADIUS = 1e-30, 1e30
GUESSES = 3
_SMALLEST_SAMPLE = 512
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


def project(v: Array, w: Array | None, signed: bool, radius: float, out: Array) -> bool:
    """Project each row of ``v`` into ``out``, and return whether every row was valid.

    The target is the simplex if ``signed``, else the ball ``Σ |x| / w <= radius``: ``w`` holds the
    reciprocal weights, as doubles in ``[1e-40, 1e150]``. Arrays are contiguous, and float32 needs
    a plain radius. ``out`` is ``v`` or apart from it. A row is invalid if the largest ``|v|·w``, or
    ``v`` if ``signed``, is not finite.
    """
    d = v.shape[1]
    plain = SMALLEST_PLAIN_RADIUS < radius < LARGEST_PLAIN_RADIUS
    if d >= SHORTEST_LONG_ROW:
        pairs = zip(v, out, strict=True)
        return all(_project_long(row, w, signed, radius, x, out is v) for row, x in pairs)

    short = d <= LONGEST_SHORT_ROW and len(v) > 1 and w is None and plain
    source, target = v.ravel(), out.ravel()

    def task(counters: Array, leader: bool) -> bool:
        z = np.empty(d) if w is not None else np.empty(d, v.dtype) if out is v else target
        m = None if w is None else np.empty(d)
        return rows.project_rows(
            source, w, d, signed, radius, target, z, m, short, counters, leader
        )

    return threads.share(task, v.nbytes)


def project_vector(v: Array, w: Array | None, signed: bool, radius: float) -> Array | None:
    """Project one vector with the least overhead. Return None if it is invalid or not plain."""
    d, dtype, flags = len(v), v.dtype, v.flags
    plain = dtype is _FLOAT64 or (
        dtype is _FLOAT32 and SMALLEST_PLAIN_RADIUS < radius < LARGEST_PLAIN_RADIUS
    )
    if not (plain and d and flags.c_contiguous and flags.aligned):
        return None
    out = np.empty(d, dtype)
    if d < SHORTEST_LONG_ROW:
        z, m = (out, None) if w is None else (np.empty(d), np.empty(d))
        return out if rows.project_row(v, w, signed, radius, out, z, m) else None
    return out if _project_long(v, w, signed, radius, out, False) else None


def sample_size(d: int) -> int:
    """Balance the cost of the sample against that of the candidates, which fall as 1/√size."""
    return max(_SMALLEST_SAMPLE, int(d ** (2 / 3)) // 4)


def _project_long(
    v: Array, w: Array | None, signed: bool, radius: float, out: Array, in_place: bool
) -> bool:
    """Bracket θ from a sample, collect the levels inside the bracket, and solve there.

    Each pass checks its bracket, so a bad sample costs time and never accuracy. After `GUESSES`
    misses the bracket is what the passes have proved, which cannot miss.
    """
    d = v.size
    # Work space is the result itself where it can be. Only the pages that are used take memory.
    z = np.empty(d) if w is not None else np.empty_like(v) if in_place else out
    m = None if w is None else np.empty(d)
    proved_lo, proved_hi = (-inf if signed else 0.0), inf
    known_level, known_excess, seed = inf, 0.0, 0
    for attempt in range(GUESSES + 1):
        lo, hi = proved_lo, proved_hi
        if attempt < GUESSES:
            low, high = sample.guess(
                v, w, signed, radius, known_level, known_excess, seed, sample_size(d), z, m
            )
            lo = low if lo < low < hi else lo
            hi = high if lo <= high < hi and high > -inf else hi
        work = np.empty(d // TILE + SUMMARY * (d // CHUNK + 3))
        bounds = lo, hi, proved_lo, proved_hi
        task = partial(stream.sweep, v, w, signed, radius, *bounds, out, z, m, work)
        status, excess = threads.share(task, v.nbytes)
        if status == ABOVE:
            proved_lo = hi
        elif status == BELOW:
            proved_hi = lo
        else:
            break
        if hi < inf:
            known_level, known_excess = hi, excess
        # The next sample depends on the data, so no fixed pattern can mislead it as well.
        seed = hash((attempt, excess, float(work[0]), float(work[1])))
    return status == WRITTEN
