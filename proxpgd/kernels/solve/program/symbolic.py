"""What the pattern of a sparse system decides: its order, and the layout that `supernodal` uses.

Work is counted in multiplications of a sparse loop.
"""

from math import inf

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after
from proxpgd.kernels.runtime.simd import LANES
from proxpgd.kernels.solve.program import ordering
from proxpgd.kernels.solve.program.dense import padded
from proxpgd.kernels.solve.program.memory import Flat
from proxpgd.kernels.solve.program.supernodal import SPEEDUP, WIDEST, place_of

# A factor with more numbers, its indices among them, would not fit in memory.
_LARGEST_FACTOR = 2.5e8
# A thin column has only thin ones below it in the tree, and at most so many entries. A leaf may
# have more, since it has no child with which to share a panel.
_LONGEST_THIN, _LONGEST_LEAF = 16, 32
# A panel of siblings is expected to gather so many, which share its work.
_SIBLINGS = 10


def _column_work(height: int) -> float:
    """Return what one more column adds to a panel, with so many entries under its diagonal."""
    return height * (height / 2 / SPEEDUP + 1)


def _panel_work(height: int) -> float:
    """Return the work of finding the places of a panel's updates, and of subtracting them."""
    return height * (0.3 * height + 10) + 100


@subroutine
def _links(w: Flat, others: Array, is_graph: bool) -> None:
    """List the entries off the diagonal by the later of their two nodes or, for a graph, by both.

    ``place`` numbers the nodes, and ``upper_starts`` gets the start of each list.
    """
    ends = w.upper_starts
    simd.clear(ends, w.live + 1)
    for node in range(w.nodes + 2 * w.cones):
        own, count = w.place[node], 0
        for at in range(w.starts[node], w.stops[node]):
            if w.columns[at] < node:
                other = w.place[w.columns[at]]
                count += is_graph | (own > other)
                ends[other] += is_graph | (other > own)
        ends[own] += count
    for v in range(w.live):
        ends[v + 1] += ends[v]
    for node in range(w.nodes + 2 * w.cones):
        own = w.place[node]
        for at in range(w.starts[node], w.stops[node]):
            if w.columns[at] < node:
                other = w.place[w.columns[at]]
                later, earlier = max(own, other), min(own, other)
                ends[later] -= 1
                others[ends[later]] = earlier
                if is_graph:
                    ends[earlier] -= 1
                    others[ends[earlier]] = later
                else:
                    w.upper_places[ends[later]] = at


@subroutine
def _reorder(w: Flat, order: Array) -> None:
    """Renumber the nodes, where ``order`` lists their present numbers, and list the entries."""
    for i in range(w.live):
        w.chosen[i] = w.order[order[i]]
    for i in range(w.live):
        w.order[i], w.place[w.chosen[i]] = w.chosen[i], i
    _links(w, w.upper_rows, False)


@subroutine
def _count(w: Flat, parents: Array, counts: Array) -> bool:
    """Find the elimination tree, on whose paths lie the entries of each row of L (Liu, 1990).

    A root has ``live`` for its parent. Return whether the entries would fit in memory.
    """
    marks, entries = w.chosen, 0
    for i in range(w.live):
        marks[i], parents[i], counts[i] = i, w.live, 0
        for at in range(w.upper_starts[i], w.upper_starts[i + 1]):
            j = w.upper_rows[at]
            while marks[j] != i:
                marks[j], parents[j], entries = i, min(parents[j], i), entries + 1
                counts[j] += 1
                j = parents[j]
        if entries > _LARGEST_FACTOR:
            return False
    return True


@subroutine
def _amalgamate(w: Flat, parents: Array, counts: Array, levels: Array, tops: Array) -> None:
    """Find the last column of the panel of each, and the level in the tree of each thin one.

    A panel takes in its parent, or else joins a sibling, if the zeros that it must then store cost
    less than a panel does (Ashcraft and Grimes, 1989). The level of its columns is ``live``.
    """
    live, widths, partners = w.live, w.heights, w.waiting
    for j in range(live + 1):
        levels[j], partners[j] = 0, -1
    for j in range(live):
        parent, child, tops[j], widths[j] = parents[j], partners[j], j, 1
        if counts[j] > (_LONGEST_THIN if levels[j] else _LONGEST_LEAF) or levels[j] >= live:
            levels[j], partners[j] = live, -1
            if child >= 0 and widths[child] < WIDEST:
                zeros = _column_work(counts[j] + 1) - _column_work(counts[child])
                if widths[child] * zeros <= _panel_work(counts[child]):
                    tops[child], widths[j] = j, widths[child] + 1
            if partners[parent] < 0 or counts[j] > counts[partners[parent]]:
                partners[parent] = j
        levels[parent] = max(levels[parent], levels[j] + 1)
    for j in range(live):
        if levels[j] == live and tops[j] == j and parents[j] < live:
            sibling, height = partners[parents[j]], counts[parents[j]] + 1
            joins = sibling >= 0 and widths[sibling] + widths[j] <= WIDEST
            zeros = _column_work(height + (widths[sibling] if joins else 0))
            zeros -= _column_work(counts[j])
            if widths[j] * zeros + _panel_work(height) / _SIBLINGS <= _panel_work(counts[j]):
                partners[parents[j]] = j
                if joins:
                    tops[sibling], widths[j], counts[j] = j, widths[j] + widths[sibling], height
    for j in range(live - 1, -1, -1):
        tops[j] = tops[tops[j]]


@subroutine
def _sort(count: int, items: Array, keys: Array, bins: int, starts: Array, out: Array) -> None:
    """Sort stably by keys under ``bins``."""
    for key in range(bins + 1):
        starts[key] = 0
    for item in range(count):
        starts[keys[item] + 1] += 1
    for key in range(bins):
        starts[key + 1] += starts[key]
    for at in range(count):
        out[starts[keys[items[at]]]] = items[at]
        starts[keys[items[at]]] += 1


@subroutine
def _form_panels(w: Flat, work: Array) -> None:
    """Put the thin columns first, by level and then by length, and find the size of each panel.

    Neighbours then do not wait for each other, and their loops are equally long.
    """
    live, size = w.live, w.live + 1
    parents, counts, levels = work, after(work, size), after(work, 2 * size)
    tops, keys, order = after(work, 3 * size), after(work, 4 * size), after(work, 5 * size)
    by_length, starts = after(work, 6 * size), after(work, 7 * size)
    if not _count(w, parents, counts):
        w.work = inf
        return
    _amalgamate(w, parents, counts, levels, tops)
    thin = longest = 0
    for j in range(live):
        order[j], keys[j] = j, counts[j] if levels[j] < live else 0
        thin, longest = thin + (levels[j] < live), max(longest, keys[j])
    _sort(live, order, keys, longest + 1, starts, by_length)
    for j in range(live):
        keys[j] = levels[j] if levels[j] < live else thin + tops[j]
    _sort(live, by_length, keys, thin + live, starts, order)
    s, total, w.thin = 0, 0.0, thin
    w.panel_starts[0] = w.row_starts[0] = w.column_starts[0] = w.target_starts[0] = 0
    for i in range(live):
        j = order[i]
        w.panel_of[i] = keys[j] = s
        if tops[j] == j:
            width, below = i + 1 - w.panel_starts[s], counts[j]
            rows = below + 1 if i < thin else padded(below + width)
            if i < thin:
                w.target_starts[s + 1] = w.target_starts[s] + below * rows // 2
                total += below * (below / 2 + 4)
            else:
                total += width * _column_work(below + width // 2) + _panel_work(below)
            w.row_starts[s + 1], stop = w.row_starts[s] + rows, w.column_starts[s] + rows * width
            w.column_starts[s + 1] = padded(stop) if i + 1 == thin else stop
            w.panel_starts[s + 1], w.parents[s], s = i + 1, parents[j], s + 1
    w.panels = keys[live] = s
    for s in range(w.panels):
        w.parents[s] = keys[w.parents[s]]
    numbers = w.row_starts[w.panels] + w.column_starts[w.panels] + w.target_starts[thin]
    w.work = total if numbers <= _LARGEST_FACTOR else inf
    _reorder(w, order)


@subroutine
def analyse(w: Flat) -> None:
    """Order the nodes, and find the size of the factor and the work that it takes."""
    live = 0
    for node in range(w.nodes + 2 * w.cones):
        w.place[node], w.order[live] = live, node
        live += not (w.n <= node < w.nodes and w.chosen[node] < 0)
    w.live = live
    lists = np.empty(3 * w.links + 2 * live, np.int64)
    work = np.empty(ordering.WORK * (live + 1), np.int64)
    _links(w, simd.address(lists, 0), True)
    ordering.minimum_fill(live, w.upper_starts, lists, simd.address(work, 0), w.parents)
    _reorder(w, w.parents)
    _form_panels(w, simd.address(work, 0))
    work[0] = 0  # Without a later use, the array would be freed once its address was taken.


def _in_row(w: Flat, places: Array, j: int) -> int:
    """Return the place of column j in a row, given that of the first column of each panel."""
    s = w.panel_of[j]
    place: int = places[s] + LANES * (j - w.panel_starts[s])
    return place


@subroutine
def lay_out(w: Flat) -> None:
    """List the rows of each panel, and find the places in L of the entries and of the updates.

    Those of the entries off the diagonal replace their rows in ``upper_rows``.
    """
    marks, places, visited = w.chosen, w.next_rows, w.waiting
    for i in range(w.live):
        own, count = w.panel_of[i], 0
        if i == w.panel_starts[own]:
            w.heights[own] = 0
        at, stop, s = w.upper_starts[i], w.upper_starts[i + 1], own
        marks[own] = -1
        while True:  # The row's own panel comes first, and ends every path.
            while marks[s] != i:
                row, width = w.heights[s], w.panel_starts[s + 1] - w.panel_starts[s]
                w.factor_rows[w.row_starts[s] + row], w.heights[s], marks[s] = i, row + 1, i
                places[s], visited[count] = w.column_starts[s] + place_of(row, width), s
                count += s < w.thin and s != own
                s = s if s == own else w.parents[s]
            if at == stop:
                break
            s, at = w.panel_of[w.upper_rows[at]], at + 1
        w.diagonal_places[i] = _in_row(w, places, i)
        for at in range(w.upper_starts[i], stop):
            w.upper_rows[at] = _in_row(w, places, w.upper_rows[at])
        for at in range(count):
            j = visited[at]
            below, rows = w.heights[j] - 1, after(w.factor_rows, w.row_starts[j] + 1)
            targets = after(w.targets_of_thin, w.target_starts[j] + below * (below - 1) // 2)
            for a in range(below):
                targets[a] = _in_row(w, places, rows[a])
    for s in range(w.thin, w.panels):
        for at in range(w.row_starts[s] + w.heights[s], w.row_starts[s + 1]):
            w.factor_rows[at] = w.live
    w.off_diagonal = w.upper_starts[w.live]
