"""Choose the kernels for a shape, and share the work among threads."""

from math import inf, nextafter
from typing import TYPE_CHECKING

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels import Lazy, threads
from proxpgd.kernels.threshold import CHUNK, LONGEST_SHORT_ROW, SHORTEST_LONG_ROW, TILE

if TYPE_CHECKING:
    from proxpgd.kernels.threshold import rows, stream
else:
    rows, stream = Lazy("threshold.rows"), Lazy("threshold.stream")

# Between these radii no kernel's sums overflow or underflow, even in float32.
SMALLEST_PLAIN_RADIUS, LARGEST_PLAIN_RADIUS = 1e-30, 1e30
GUESSES = 3
_SMALLEST_SAMPLE = 1024
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


def project(v: Array, w: Array | None, signed: bool, radius: float, out: Array) -> bool:
    """Project each row of ``v`` into ``out``, and return whether every row was valid.

    The target is the simplex if ``signed``, else the ball ``Σ w·|x| <= radius``. Arrays are
    contiguous and of one type: float64, or float32 with a plain radius and no weights. ``out`` is
    ``v`` or apart from it. Weights lie in ``[1e-150, 1]``. A row is invalid if the largest
    ``|v| / w``, or ``v`` if ``signed``, is not finite.
    """
    count, d = v.shape
    plain = SMALLEST_PLAIN_RADIUS < radius < LARGEST_PLAIN_RADIUS
    if d >= SHORTEST_LONG_ROW:
        return all(
            _project_long(
                row, w, signed, radius, target, np.empty_like(row) if out is v else target
            )
            for row, target in zip(v, out, strict=True)
        )

    def project_part(start: int, stop: int) -> bool:
        source, target = v[start:stop].ravel(), out[start:stop].ravel()
        if d <= LONGEST_SHORT_ROW and count > 1 and w is None and plain:
            return rows.project_short_rows(source, d, signed, radius, target)
        masses = None if w is None else np.empty(d)
        return rows.project_rows(source, w, d, signed, radius, target, np.empty(d, v.dtype), masses)

    return all(threads.split(project_part, count, v.size))


def project_vector(v: Array, signed: bool, radius: float) -> Array | None:
    """Project one vector with the least overhead. Return None if it is invalid or not plain."""
    d, dtype = len(v), v.dtype
    plain = dtype is _FLOAT64 or (
        dtype is _FLOAT32 and SMALLEST_PLAIN_RADIUS < radius < LARGEST_PLAIN_RADIUS
    )
    flags = v.flags
    if not (plain and d and flags.c_contiguous and flags.aligned):
        return None
    out = np.empty(d, dtype)
    if d < SHORTEST_LONG_ROW:
        return out if rows.project_rows(v, None, d, signed, radius, out, out, None) else None
    return out if _project_long(v, None, signed, radius, out, out) else None


def sample_size(d: int) -> int:
    """Balance the cost of the sample against that of the candidates, which fall as 1/√size."""
    return max(_SMALLEST_SAMPLE, int(d ** (2 / 3)) // 3)


def _project_long(
    v: Array, w: Array | None, signed: bool, radius: float, out: Array, z: Array
) -> bool:
    """Bracket θ from a sample, collect the levels inside the bracket into ``z``, and solve there.

    Each pass checks its bracket, so a bad sample costs time and never accuracy. After `GUESSES`
    misses the bracket is what the passes have proved, which cannot miss.
    """
    d = v.size
    chunks = -(-d // CHUNK)
    notes = np.empty(d // TILE + 1 + 2 * chunks)
    m = None if w is None else np.empty(d)
    reach = (radius if w is None else radius / float(w.min()) ** 2) * (1 + 1e-15)
    proved_lo, proved_hi = (-inf if signed else 0.0), inf
    known_level, known_excess, seed = inf, 0.0, 0

    def survey(first: int, last: int) -> tuple[int, int, float]:
        return first * CHUNK, *stream.survey(v, w, signed, reach, lo, hi, first, last, z, m, notes)

    for attempt in range(GUESSES + 1):
        lo, hi = proved_lo, proved_hi
        if attempt < GUESSES:
            low, high = stream.guess(
                v, w, signed, radius, known_level, known_excess, seed, sample_size(d), z, m
            )
            lo = low if lo < low < hi else lo
            hi = high if lo <= high < hi and high > -inf else hi

        (_, kept, top), *others = threads.split(survey, chunks, d)
        for offset, found, peak in others:
            z[kept : kept + found] = z[offset : offset + found]
            if m is not None:
                m[kept : kept + found] = m[offset : offset + found]
            kept, top = kept + found, max(top, peak)
        if not -inf < top < inf:
            return False
        bound = nextafter(top - reach, -inf)
        start = min(max(lo, bound), hi)
        anchor, lift, excess = stream.settle(z, m, kept, radius, start, hi, notes, chunks)

        if excess > radius and hi < proved_hi:
            proved_lo = hi
        elif lo > max(proved_lo, bound) and not lift <= anchor - lo:
            proved_hi = lo
        else:
            break
        if hi < inf:
            known_level, known_excess = hi, excess
        # The next sample depends on all of the data, so no fixed pattern misleads it as well.
        seed = hash((attempt, top, anchor, excess))

    if not signed and not lift < anchor:
        anchor = lift = 0.0
    threads.split(
        lambda first, last: stream.write(v, w, signed, anchor, lift, first, last, notes, out),
        chunks,
        d,
    )
    return True
