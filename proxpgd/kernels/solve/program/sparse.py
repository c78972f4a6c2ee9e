"""Products with sparse matrices, and the LDLᵀ factors of the whole quasi-definite system.

The store, in CSR form, has a row for each node, and the entries to the left of its diagonal are the
system's. The rank 2 of each cone takes two more nodes (Domahidi, Chu and Boyd, 2013).
"""

from math import copysign, sqrt

from proxpgd._arrays import Array
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after, where
from proxpgd.kernels.runtime.workspace import ask
from proxpgd.kernels.solve.program import supernodal
from proxpgd.kernels.solve.program.memory import HUGE, PLAIN, POLL, SQUARES, Flat

# The multiplications between two looks at the clock and at Ctrl-C.
BETWEEN_POLLS = 30_000_000
# So many thin columns take no longer than that.
_THIN_AT_A_TIME = 50_000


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
            w.by_node[node], size = copysign(1.0, excess), sqrt(abs(excess))
            for at in range(w.cone_starts[c + 1] - first):
                entry = w.second_vectors[first + at] if which else w.first_vectors[first + at]
                w.values[w.starts[node] + at] = size * entry


@subroutine
def _scatter(w: Flat) -> None:
    """Write the system to the places of its factor."""
    w.factor_start = simd.to_boundary(w.factor)
    L = supernodal.entries(w)
    simd.clear(L, w.column_starts[w.panels])
    for at in range(w.off_diagonal):
        L[w.upper_rows[at]] = w.values[w.upper_places[at]]
    for i in range(w.live):
        L[w.diagonal_places[i]] = w.by_node[w.order[i]]


@subroutine
def factorise(w: Flat) -> bool:
    """Compute L, and in ``pivots`` the reciprocals of D. Return False at a pivot of 0.

    ``shares`` gets the factor by which each row enters the right-hand side of its node.
    """
    _assemble(w)
    _scatter(w)
    for i in range(w.m):
        weight = w.node_weights[w.source[i]]
        share = w.inverse[i] / weight if weight > 0 else 0.0
        w.shares[i] = w.entry[i] * w.inverse[i] if w.source[i] < w.n else share
    for s in range(w.thin, w.panels):
        w.waiting[s] = -1
    s = w.unpolled = 0
    while s < w.panels:
        if s < w.thin:
            last = min(s + _THIN_AT_A_TIME, w.thin)
            is_regular = supernodal.eliminate_thin(w, s, last)
            w.unpolled += w.target_starts[last] - w.target_starts[s]
            s = last
        else:
            is_regular, s = supernodal.eliminate_panel(w, s), s + 1
        if not is_regular:
            return False
        if w.unpolled > BETWEEN_POLLS:
            w.unpolled = 0
            if not ask(w, POLL, w.solution, w.solution):
                return False
    return True


@subroutine
def substitute(w: Flat, side: Array, out: Array) -> None:
    """Solve the system. The right-hand side of a node is the weighted mean of those of its rows.

    A row that has all the weight of its node takes the multiplier as it is, with no rounding.
    """
    b, y, v, means = after(side, w.n), after(out, w.n), w.solution, w.by_node
    simd.clear(means, w.live + 1)
    for i in range(w.m):
        means[w.place[w.source[i]]] += w.shares[i] * b[i]
    simd.move(v, means, w.live + 1)
    for j in range(w.n):
        v[w.place[j]] += side[j]
        means[w.place[j]] = 0.0
    supernodal.forward(w, v)
    supernodal.backward(w, v)
    for j in range(w.n):
        out[j] = v[w.place[j]]
    for i in range(w.m):
        at, is_alone = w.place[w.source[i]], (w.shares[i] == 1) & (w.source[i] >= w.n)
        y[i] = w.shares[i] * v[at] + where(is_alone, 0.0, w.inverse[i] * (means[at] - b[i]))
