"""The prox of total variation along a row: the slopes of the shortest path through a tube.

The tube follows the running sum of the row, as wide at each edge as that edge's weight, and is
closed at both ends. A *flow* is the running sum of ``row − result``. It equals the weight where the
result falls, and its negative where it rises.

Sums are taken relative to a nearby entry, and a weight is never added to a running sum unless the
path touches the tube there. So neither an offset nor a huge weight costs accuracy.
"""

from math import inf
from typing import Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd._formula import soft
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.loops import rowwise
from proxpgd.kernels.runtime.simd import Pointer, address, pick

# Sums below this overflow nowhere. A row with larger ones is refused, for the caller to rescale.
_LARGEST = 1e290
# The direct method may read this many entries for each that it writes, and the row once more.
_REREADS = 6


def _at(weight: Any, edge: int) -> Any:
    """Return an edge's weight, be there one for all or one for each."""
    return pick((weight,), edge, np.float64(0.0))[0]


@subroutine
def _direct(
    v: Pointer, x: Pointer, d: int, weight: Any, step: float, threshold: float
) -> tuple[int, float]:
    """Extend each flat piece until no level fits it, then go back to where it had to end.

    Going back can take quadratic time, so this may stop early. It returns the number of entries
    written, which is -1 if the row is refused, and the flow that leaves them.
    """
    start, flow, budget = 0, 0.0, d
    while start < d and budget > 0:
        base, total, count = np.float64(v[start]), flow, 1.0
        width = step * _at(weight, start) if start < d - 1 else 0.0
        low, high, low_end, high_end = total - width, total + width, start, start
        k, rises, falls = start, False, False
        while k < d - 1:
            k += 1
            count += 1.0
            total += v[k] - base
            width = step * _at(weight, k) if k < d - 1 else 0.0
            reciprocal = 1.0 / count
            least, most = (total - width) * reciprocal, (total + width) * reciprocal
            rises, falls = least > high, most < low
            if rises | falls:
                break
            low_end = k if least >= low else low_end
            high_end = k if most <= high else high_end
            low = least if least > low else low
            high = most if most < high else high
        end, level = (high_end, base + high) if rises else (low_end, base + low)
        if not abs(total) + abs(level) < _LARGEST:
            return -1, 0.0
        _fill(x, start, end + 1, soft(level, threshold))
        if end < d - 1:
            flow = (-step if rises else step) * _at(weight, end)
        budget += _REREADS * (end + 1 - start) - (k - start)
        start = end + 1
    return start, flow


@subroutine
def _fill(x: Pointer, start: int, stop: int, level: float) -> None:
    # Most pieces are short, and a fixed number of stores spares a mispredicted branch.
    last = stop - 1
    x[start] = x[min(start + 1, last)] = x[min(start + 2, last)] = x[last] = level
    for i in range(start + 3, last):
        x[i] = level


@subroutine
def _slope(a: Pointer, b: Pointer) -> Any:
    """Return the slope between two vertices of `_funnel`."""
    return ((b[1] - a[1]) + (b[2] - a[2]) + (b[3] - a[3])) / (b[0] - a[0])


@subroutine
def _write_piece(v: Pointer, x: Pointer, a: Pointer, b: Pointer, threshold: float) -> None:
    """Write the piece between two vertices, at a level that is summed afresh."""
    start, stop = int(a[0]), int(b[0])
    base, total = np.float64(v[start]), b[3] - a[3]
    for i in range(start + 1, stop):
        total += v[i] - base
    _fill(x, start, stop, soft(base + total / (stop - start), threshold))


@subroutine
def _funnel(
    v: Pointer,
    x: Pointer,
    d: int,
    weight: Any,
    step: float,
    threshold: float,
    at: Any,
    work: Pointer,
) -> bool:
    """Finish a row in linear time, keeping the shortest paths to both walls of the tube.

    A vertex is five doubles: its position, the running sum in two parts, its height above that
    sum, and the slope that leads to it. A path runs from its ``first`` vertex, where the two part,
    to its ``last``. The lower wall is stored with its slopes negated, so one code serves both.
    """
    start, flow = at
    first, last = work, work
    other_first = other_last = address(work, 5 * (d + 1))
    for origin in first, other_first:
        origin[0], origin[1], origin[2], origin[3] = start, 0.0, 0.0, -flow
    new, base, total, error, side = address(work, 10 * (d + 1)), np.float64(v[start]), 0.0, 0.0, 1.0
    size = other_size = 0
    for k in range(start, d):
        term = v[k] - base
        before, total = total, total + term
        if not abs(total) < _LARGEST:
            return False
        added = total - before
        error += (before - (total - added)) + (term - added)
        width = step * _at(weight, k) if k < d - 1 else 0.0
        if width == inf:
            continue
        new[0], new[1], new[2] = k + 1, total, error
        for _ in range(2 if k < d - 1 else 1):
            new[3] = side * width
            slope = side * _slope(last, new)
            while size > 0 and slope <= last[4]:
                last, size = address(last, -5), size - 1
                slope = side * _slope(last, new)
            while size == 0 and other_size > 0 and slope < -other_first[9] and other_first[5] <= k:
                _write_piece(v, x, other_first, address(other_first, 5), threshold)
                other_first, other_size = address(other_first, 5), other_size - 1
                first = last = work if side > 0 else address(work, 5 * (d + 1))
                for i in range(4):
                    last[i] = other_first[i]
                slope = side * _slope(last, new)
            last, size = address(last, 5), size + 1
            last[0], last[1], last[2], last[3], last[4] = k + 1, total, error, side * width, slope
            first, last, other_first, other_last = other_first, other_last, first, last
            size, other_size, side = other_size, size, -side
    for i in range(other_size):
        _write_piece(v, x, address(other_first, 5 * i), address(other_first, 5 * i + 5), threshold)
    return True


@rowwise(work_size=lambda d: 10 * d + 15, cost=16)
def denoise(
    row: Array, result: Array, work: Array, weight: Any, step: float, threshold: float
) -> bool:
    """Take the prox of total variation, then move each entry towards 0 by ``threshold``."""
    v, x, d = address(row, 0), address(result, 0), row.size
    at = _direct(v, x, d, weight, step, threshold)
    if at[0] < 0:
        return False
    return at[0] == d or _funnel(v, x, d, weight, step, threshold, at, address(work, 0))
