"""``<Aᵢ, W·Aⱼ·W>`` for sparse symmetric matrices (Fujisawa, Kojima and Nakata, 1997)."""

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import kernel

# A dense row is updated so many times as quickly as scattered entries are read.
VECTOR_SPEEDUP = 8


@kernel
def fill(
    W: Array,
    whole: tuple[Array, Array, Array, Array],
    upper: tuple[Array, Array, Array, Array],
    bases: Array,
    position: Array,
    first: int,
    stop: int,
    out: Array,
) -> None:
    """Add the products of some matrices with all the later ones to upper triangles in ``out``.

    Each W of the stack has equally many matrices. The row of one begins at its entry of ``bases``,
    and ``position`` gives its column.
    They are listed ``whole``, by rising rows, and as ``upper`` triangles that count twice off the
    diagonal: the start of each matrix, and the row, the column and the value of each entry.
    """
    (starts, rows, columns, values), (begins, ps, qs, weights) = whole, upper
    n, count = W.shape[1], len(position) // len(W)
    support, U, T = np.empty(n, np.int64), np.empty((n, n)), np.empty((n, n))
    for t in range(first, stop):
        block, used = t // count, 0
        own, last = W[block], (block + 1) * count
        for e in range(starts[t], starts[t + 1]):  # U gets the rows of A·W that are not 0.
            if used == 0 or support[used - 1] != rows[e]:
                support[used], used = rows[e], used + 1
                for q in range(n):
                    U[used - 1, q] = 0.0
            _add(U, used - 1, values[e], own, columns[e], 0)
        is_dense = (begins[last] - begins[t]) * (used - 1) * VECTOR_SPEEDUP > n * n * used
        for p in range(n if is_dense else 0):
            for q in range(p, n):
                T[p, q] = 0.0
            for a in range(used):
                _add(T, p, own[support[a], p], U, a, p)
        for later in range(np.uintp(t), np.uintp(last)):
            begin, end = np.uintp(begins[later]), np.uintp(begins[later + np.uintp(1)])
            product = 0.0
            if is_dense:
                for e in range(begin, end):
                    product += weights[e] * T[np.uintp(ps[e]), np.uintp(qs[e])]
            else:
                for e in range(begin, end):
                    i, j, entry = np.uintp(ps[e]), np.uintp(qs[e]), 0.0
                    for a in range(used):
                        entry += own[np.uintp(support[a]), i] * U[a, j]
                    product += weights[e] * entry
            above, below = bases[t] + position[later], bases[later] + position[t]
            out[np.uintp(min(above, below))] += product


def _add(target: Array, i: int, factor: float, source: Array, k: int, start: int) -> None:
    for q in range(np.uintp(start), np.uintp(source.shape[1])):
        target[np.uintp(i), q] += factor * source[np.uintp(k), q]
