"""Products with sparse matrices, and the LDLᵀ factors of the whole quasi-definite system.

The store, in CSR form, has a row for each node, and the entries to the left of its diagonal are the
system's. The rank 2 of each cone takes two more nodes (Domahidi, Chu and Boyd, 2013).
"""

from math import copysign, inf, sqrt

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after
from proxpgd.kernels.runtime.workspace import ask
from proxpgd.kernels.solve.cholesky import add_multiple
from proxpgd.kernels.solve.program import ordering
from proxpgd.kernels.solve.program.memory import HUGE, PLAIN, POLL, SQUARES, Flat

# The multiplications between two looks at the clock and at Ctrl-C.
BETWEEN_POLLS = 30_000_000
# A factor with more entries would not fit in memory.
_LARGEST_FILL = 1e8
# From this length on, consecutive rows of a column are updated as vectors.
_LONG = 12


def _raised(value: float, power: int) -> float:
    return value if power == PLAIN else value * value if power == SQUARES else abs(value)


@subroutine
def describe(w: Flat) -> None:
    """Find in ``chosen`` the column of each row with a single entry."""
    for node in range(w.nodes):
        start, stop = w.starts[node], w.starts[node + 1]
        w.chosen[node] = -1
        if node < w.n:
            w.curvatures[node] = 0.0
            for at in range(start, stop):
                if w.columns[at] == node:
                    w.curvatures[node] = w.values[at]
            w.steady_weights[node] = w.curvatures[node]
        elif stop == start + 1:
            w.chosen[node], w.by_node[node] = w.columns[start], w.values[start]


@subroutine
def dots(w: Flat, x: Array, power: int) -> None:
    for node in range(w.n, w.nodes):
        product = 0.0
        for at in range(w.starts[node], w.stops[node]):
            product += _raised(w.values[at], power) * x[w.columns[at]]
        w.by_node[node] = product


@subroutine
def combine(w: Flat, first: int, last: int, factors: Array, power: int, out: Array) -> None:
    for node in range(first, last):
        factor = factors[node]
        if factor != 0:
            for at in range(w.starts[node], w.stops[node]):
                out[w.columns[at]] += _raised(w.values[at], power) * factor


@subroutine
def _links(w: Flat, place: Array, ends: Array, others: Array, is_graph: bool) -> None:
    """List the entries off the diagonal by the later of their two nodes or, for a graph, by both.

    ``place`` numbers the nodes, and ``ends`` gets the start of each list.
    """
    for v in range(w.live + 1):
        ends[v] = 0
    for is_filling in range(2):
        for node in range(w.nodes + 2 * w.cones):
            for at in range(w.starts[node], w.stops[node]):
                if w.columns[at] < node:
                    a, b = place[node], place[w.columns[at]]
                    a, b = max(a, b), min(a, b)
                    for _ in range(1 + is_graph):
                        ends[a] += -1 if is_filling else 1
                        if is_filling:
                            others[ends[a]] = b
                            if not is_graph:
                                w.upper_places[ends[a]] = at
                        a, b = b, a
        for v in range(0 if is_filling else w.live):
            ends[v + 1] += ends[v]


@subroutine
def _walk(w: Flat, is_filling: bool) -> bool:
    """Visit the entries of L, which lie on paths up the elimination tree (Liu, 1990)."""
    marks, ends, count = w.chosen, w.runs, 0
    for i in range(w.live):
        marks[i], w.row_starts[i] = i, count
        ends[i] = w.column_starts[i] if is_filling else 0
        w.parents[i] = w.parents[i] if is_filling else -1
        for at in range(w.upper_starts[i], w.upper_starts[i + 1]):
            j = w.upper_rows[at]
            while marks[j] != i:
                if is_filling:
                    w.factor_rows[ends[j]] = i
                elif w.parents[j] < 0:
                    w.parents[j] = i
                marks[j], count = i, count + 1
                ends[j] += 1
                j = w.parents[j]
        if count > _LARGEST_FILL:
            return False
    w.row_starts[w.live] = count
    return True


@subroutine
def analyse(w: Flat) -> None:
    """Order the nodes, and find the size of the factor and the work that it takes."""
    place, live = w.parents, 0
    for node in range(w.nodes + 2 * w.cones):
        place[node], w.runs[live] = live, node
        live += not (w.n <= node < w.nodes and w.chosen[node] < 0)
    w.live = live
    lists = np.empty(3 * w.links + 2 * live, np.int64)
    work = np.empty(ordering.WORK * (live + 1), np.int64)
    _links(w, place, w.upper_starts, simd.address(lists, 0), True)
    ordering.minimum_degree(live, w.upper_starts, lists, simd.address(work, 0), w.order)
    work[0] = 0  # Without a later use, the array would be freed once its address was taken.
    for i in range(live):
        w.order[i] = w.runs[w.order[i]]
        place[w.order[i]] = i
    _links(w, place, w.upper_starts, w.upper_rows, False)
    w.work, w.column_starts[0] = 0.0 if _walk(w, False) else inf, 0
    for j in range(live):
        w.column_starts[j + 1] = w.column_starts[j] + w.runs[j]
        w.work += w.runs[j] * (w.runs[j] / 2 + 4)


@subroutine
def lay_out(w: Flat) -> None:
    """List the entries of L by columns and by rows, and where each column becomes dense."""
    _walk(w, True)
    for j in range(w.live):
        w.chosen[j], start, stop = w.row_starts[j], w.column_starts[j], w.column_starts[j + 1]
        w.runs[j] = stop - 1
        while w.runs[j] > start and w.factor_rows[w.runs[j] - 1] == w.factor_rows[w.runs[j]] - 1:
            w.runs[j] -= 1
    for j in range(w.live):
        for at in range(w.column_starts[j], w.column_starts[j + 1]):
            w.factor_columns[w.chosen[w.factor_rows[at]]] = j
            w.chosen[w.factor_rows[at]] += 1


@subroutine
def _assemble(w: Flat) -> None:
    """Write the diagonal to ``by_node``, and the vectors of the cones to the store."""
    for i in range(w.m):
        w.node_weights[w.source[i]] += w.entry[i] * w.entry[i] * w.inverse[i]
    for j in range(w.n):
        w.by_node[j] = w.steady_weights[j] + w.shift[j] + w.node_weights[j]
    for node in range(w.n, w.nodes):
        w.by_node[node] = -min(1 / w.node_weights[node], HUGE)
    for c in range(w.cones):
        first, values = w.cone_starts[c], after(w.eigenvalues, 3 * c)
        for which in range(2):
            node, excess = w.nodes + 2 * c + which, values[which] - values[2]
            w.by_node[node], size = copysign(1.0, excess), sqrt(abs(excess) / 2)
            for at in range(w.cone_starts[c + 1] - first):
                factor = -size if which and at else size
                w.values[w.starts[node] + at] = factor * w.axes[first + at]


@subroutine
def factorise(w: Flat) -> bool:
    """Compute L row by row. ``pivots`` gets the reciprocals of D."""
    _assemble(w)
    row, ends, L, rows, work = w.solution, w.chosen, w.factor, w.factor_rows, 0
    for i in range(w.live):
        row[i], ends[i], pivot = 0.0, w.column_starts[i], w.by_node[w.order[i]]
        for at in range(w.upper_starts[i], w.upper_starts[i + 1]):
            row[w.upper_rows[at]] = w.values[w.upper_places[at]]
        for place in range(w.row_starts[i], w.row_starts[i + 1]):
            j = w.factor_columns[place]
            value, end, stop = row[j], ends[j], ends[j]
            if end - w.runs[j] >= _LONG:
                stop = w.runs[j]
                add_multiple(after(row, rows[stop]), -value, after(L, stop), end - stop)
            for at in range(w.column_starts[j], stop):
                row[rows[at]] -= L[at] * value
            L[end] = value * w.pivots[j]
            row[j], ends[j], pivot = 0.0, end + 1, pivot - L[end] * value
            work += end - w.column_starts[j]
        if not abs(pivot) > 0:
            return False
        w.pivots[i] = 1 / pivot
        w.is_indefinite |= pivot < 0 and w.order[i] < w.n
        if work > BETWEEN_POLLS:
            work = 0
            if not ask(w, POLL, row, row):
                return False
    return True


@subroutine
def substitute(w: Flat) -> None:
    """Multiply ``by_node`` by the inverse of the system, in place."""
    v, L, rows = w.solution, w.factor, w.factor_rows
    for i in range(w.live):
        v[i] = w.by_node[w.order[i]]
    for j in range(w.live):
        value = v[j]
        for at in range(w.column_starts[j], w.column_starts[j + 1]):
            v[rows[at]] -= L[at] * value
    for j in range(w.live - 1, -1, -1):
        value = v[j] * w.pivots[j]
        for at in range(w.column_starts[j + 1] - 1, w.column_starts[j] - 1, -1):
            value -= L[at] * v[rows[at]]
        w.by_node[w.order[j]] = v[j] = value
