"""The arithmetic of the sparse LDLᵀ factors, in the layout that `symbolic` gives them.

L is a sequence of *panels*, each a few neighbouring columns with one list of rows. That list begins
with the panel's own columns. A panel is stored as *tiles* of `LANES` rows, and a tile has one
vector for each column. A panel takes the updates of those before it as dense products (Ng and
Peyton, 1993).

The first ``thin`` panels are single short columns, where finding an entry would cost more than
updating it. They have no padding, and ``targets_of_thin`` lists the place of each of their updates.
"""

from typing import Any

from proxpgd._arrays import Array
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after
from proxpgd.kernels.runtime.simd import LANES
from proxpgd.kernels.solve.program.dense import PANEL, padded, store_at, vector_at
from proxpgd.kernels.solve.program.memory import Flat

# The most columns of a panel. With a power of 2, its tiles would share a few sets of the cache.
WIDEST = 120
# The products of panels do so many multiplications in the time of one of a sparse loop.
SPEEDUP = 25
# After the last panel comes a tile that takes the updates of rows that do not exist. The rest
# of this room serves to align the entries.
SPARE = LANES * (WIDEST + 2)

_coefficients = simd.local(WIDEST * WIDEST)
_tile = simd.local(LANES * WIDEST)
_lanes = simd.local(LANES)


def place_of(row: int, width: int) -> int:
    """Return where a row of a panel has its entry in the first column."""
    return (row & -LANES) * width + (row & (LANES - 1))


def entries(w: Flat) -> Array:
    """Return the entries of L, which begin at a line of the cache."""
    aligned: Array = after(w.factor, w.factor_start)
    return aligned


def _invert(w: Flat, i: int, pivot: float) -> float:
    """Record a pivot, and return its reciprocal.

    One of the wrong sign is kept. Where rounding is the cause, the factors are still those of a
    nearby matrix, and any other value would add to the error that the corrections must remove.
    """
    w.is_indefinite |= (pivot < 0) & (w.order[i] < w.n)
    w.pivots[i] = inverse = 1 / pivot
    return inverse


@subroutine
def eliminate_thin(w: Flat, first: int, last: int) -> bool:
    """Finish some thin columns, and subtract their products from the rest of the matrix."""
    L, targets = entries(w), after(w.targets_of_thin, w.target_starts[first])
    for j in range(first, last):
        start = w.row_starts[j] + 1
        pivot = L[start - 1]
        if not abs(pivot) > 0:
            return False
        inverse, column = _invert(w, j, pivot), after(L, start)
        for b in range(w.row_starts[j + 1] - start):
            value = column[b]
            column[b] = scaled = value * inverse
            for a in range(b):
                L[targets[a]] -= column[a] * value
            L[targets[b]] -= scaled * value
            targets = after(targets, b + 1)
    return True


@subroutine
def _subtract(target: Array, columns: Array, count: int, places: Array, sums: Array) -> None:
    """Subtract a vector from each of some columns, in the rows that have these places."""
    if places[LANES - 1] - places[0] == LANES - 1 and places[0] & (LANES - 1) == 0:
        for c in range(count):
            at = places[0] + LANES * columns[c]
            store_at(target, at, vector_at(target, at) - vector_at(sums, LANES * c))
    else:
        p0, p1, p2, p3 = places[0], places[1], places[2], places[3]
        p4, p5, p6, p7 = places[4], places[5], places[6], places[7]
        for c in range(count):
            column, own = after(target, LANES * columns[c]), after(sums, LANES * c)
            column[p0] -= own[0]
            column[p1] -= own[1]
            column[p2] -= own[2]
            column[p3] -= own[3]
            column[p4] -= own[4]
            column[p5] -= own[5]
            column[p6] -= own[6]
            column[p7] -= own[7]


@subroutine
def _update(w: Flat, source: int, depth: int, start: int, stop: int, s: int) -> None:
    """Subtract from panel s the products of the first ``depth`` columns of a panel.

    The rows of that from ``start`` to ``stop`` are columns of s.
    """
    first, count = w.panel_starts[source], stop - start
    width, rows = w.panel_starts[source + 1] - first, after(w.factor_rows, w.row_starts[source])
    block, height = after(entries(w), w.column_starts[source]), w.heights[source]
    target = after(entries(w), w.column_starts[s] - LANES * w.panel_starts[s])
    coefficients, upper, lower, D = _coefficients(), _tile(), _tile(), after(w.solution, first)
    for c in range((count + PANEL - 1) & -PANEL):
        row = after(block, place_of(min(start + c, stop - 1), width))
        own = after(coefficients, (c & -PANEL) * depth + (c & (PANEL - 1)))
        for t in range(depth):
            own[PANEL * t] = row[LANES * t] * D[t]
    w.unpolled += count * (height - start) * (depth + SPEEDUP) // SPEEDUP
    places, spare = w.upper_starts, w.column_starts[w.panels] - w.column_starts[s]
    for top in range(start & -LANES, height, 2 * LANES):
        is_pair, used = top + LANES < height, min(count, top + 2 * LANES - start)
        above = after(block, top * width)
        below = after(above, LANES * width * is_pair)
        for c in range(0, used, PANEL):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = simd.splat(0.0)
            for t in range(depth):
                a, b = vector_at(above, LANES * t), vector_at(below, LANES * t)
                f = after(coefficients, c * depth + PANEL * t)
                a0, a1, a2, a3 = a0 + f[0] * a, a1 + f[1] * a, a2 + f[2] * a, a3 + f[3] * a
                b0, b1, b2, b3 = b0 + f[0] * b, b1 + f[1] * b, b2 + f[2] * b, b3 + f[3] * b
            _store_four(after(upper, LANES * c), a0, a1, a2, a3)
            _store_four(after(lower, LANES * c), b0, b1, b2, b3)
        for half in range(1 + is_pair):
            for lane in range(LANES):
                at = top + LANES * half + lane
                places[lane] = w.chosen[rows[at]] if at >= start else spare + lane
            _subtract(target, after(rows, start), used, places, lower if half else upper)


def _store_four(array: Array, a: Any, b: Any, c: Any, d: Any) -> None:
    store_at(array, 0, a)
    store_at(array, LANES, b)
    store_at(array, 2 * LANES, c)
    store_at(array, 3 * LANES, d)


@subroutine
def _enqueue(w: Flat, source: int, row: int) -> None:
    """Have a panel wait for the one that has its next row as a column, in a linked list."""
    if row < w.heights[source]:
        s = w.panel_of[w.factor_rows[w.row_starts[source] + row]]
        w.next_rows[source], w.next_waiting[source], w.waiting[s] = row, w.waiting[s], source


@subroutine
def eliminate_panel(w: Flat, s: int) -> bool:
    """Finish a panel. ``chosen`` gets the places of its rows, and ``solution`` its part of D."""
    first, last, height = w.panel_starts[s], w.panel_starts[s + 1], w.heights[s]
    width, block = last - first, after(entries(w), w.column_starts[s])
    for row in range(height):
        w.chosen[w.factor_rows[w.row_starts[s] + row]] = place_of(row, width)
    w.chosen[w.live] = w.column_starts[w.panels] - w.column_starts[s] + 1
    while w.waiting[s] >= 0:
        source = w.waiting[s]
        w.waiting[s], rows = w.next_waiting[source], after(w.factor_rows, w.row_starts[source])
        start = stop = w.next_rows[source]
        while stop < w.heights[source] and rows[stop] < last:
            stop += 1
        _update(w, source, w.panel_starts[source + 1] - w.panel_starts[source], start, stop, s)
        _enqueue(w, source, stop)
    factors, lanes, D = _lanes(), _lanes(), after(w.solution, first)
    for lane in range(LANES):
        lanes[lane] = lane
    for top in range(0, width, LANES):
        if top:
            _update(w, s, top, top, min(top + LANES, width), s)
        corner = after(block, top * (width + LANES))
        for c in range(min(LANES, width - top)):
            pivot = corner[LANES * c + c]
            for t in range(c):
                factors[t] = corner[LANES * t + c] * D[top + t]
                pivot -= factors[t] * corner[LANES * t + c]
            if not abs(pivot) > 0:
                return False
            D[top + c], inverse = pivot, _invert(w, first + top + c, pivot)
            for row in range(0, height - top, LANES):
                tile = after(corner, row * width)
                column = vector_at(tile, LANES * c)
                for t in range(c):
                    column = column - factors[t] * vector_at(tile, LANES * t)
                is_below = vector_at(lanes, 0) > float(c - row)
                store_at(tile, LANES * c, simd.where(is_below, column * inverse, 0.0))
    _enqueue(w, s, width)
    return True


@subroutine
def forward(w: Flat, v: Array) -> None:
    """Multiply by the inverse of L. The entry after the last is the one of the padding."""
    L, sums, carry = entries(w), _lanes(), 0.0
    for j in range(w.thin):
        v[j] = value = v[j] - carry
        at, carry = w.row_starts[j + 1] - 1, 0.0
        while w.factor_rows[at] > j + 1:  # LLVM would unroll a counted loop, which is slower here.
            v[w.factor_rows[at]] -= L[at] * value
            at -= 1
        if w.factor_rows[at] > j:  # In a band the next column waits for this, so it skips memory.
            carry = L[at] * value
    v[w.thin] -= carry
    for s in range(w.thin, w.panels):
        x, width = after(v, w.panel_starts[s]), w.panel_starts[s + 1] - w.panel_starts[s]
        for top in range(0, w.heights[s], LANES):
            tile, known = after(L, w.column_starts[s] + top * width), min(top, width)
            even = odd = simd.splat(0.0)
            for t in range(0, known - 1, 2):
                even = even + x[t] * vector_at(tile, LANES * t)
                odd = odd + x[t + 1] * vector_at(tile, LANES * t + LANES)
            if known & 1:
                even = even + x[known - 1] * vector_at(tile, LANES * known - LANES)
            even = even + odd
            for t in range(top, min(top + LANES, width)):
                store_at(sums, 0, even)
                even = even + (x[t] - sums[t - top]) * vector_at(tile, LANES * t)
            store_at(sums, 0, even)
            rows = after(w.factor_rows, w.row_starts[s] + top)
            for lane in range(LANES):
                v[rows[lane]] -= sums[lane]


@subroutine
def backward(w: Flat, v: Array) -> None:
    """Multiply by the inverse of DLᵀ."""
    L, sums, known = entries(w), _tile(), _lanes()
    for s in range(w.panels - 1, w.thin - 1, -1):
        first, width = w.panel_starts[s], w.panel_starts[s + 1] - w.panel_starts[s]
        last = padded(w.heights[s]) - LANES
        for top in range(last, -1, -LANES):
            tile = after(L, w.column_starts[s] + top * width)
            rows = after(w.factor_rows, w.row_starts[s] + top)
            for t in range(min(top + LANES, width) - 1, top - 1, -1):
                value = v[first + t] * w.pivots[first + t]
                if top < last:
                    value -= simd.total(vector_at(sums, LANES * t))
                for lane in range(LANES - 1, t - top, -1):
                    value -= tile[LANES * t + lane] * v[rows[lane]]
                v[first + t] = value
            for lane in range(LANES):
                known[lane] = v[rows[lane]]
            x = vector_at(known, 0)
            for at in range(0, LANES * min(top, width), LANES):
                product = x * vector_at(tile, at)
                store_at(sums, at, product + vector_at(sums, at) if top < last else product)
    latest = v[w.thin]
    for j in range(w.thin - 1, -1, -1):
        value, at = v[j] * w.pivots[j], w.row_starts[j + 1] - 1
        while w.factor_rows[at] > j + 1:
            value -= L[at] * v[w.factor_rows[at]]
            at -= 1
        if w.factor_rows[at] > j:
            value -= L[at] * latest
        v[j] = latest = value
