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
    position: Array,
    first: int,
    stop: int,
    out: Array,
) -> None:
    """Fill the rows and columns of some matrices, from their products with all the later ones.

    Each W of the stack has as many matrices as ``out`` has rows, and ``position`` gives their row.
    They are listed ``whole``, by rising rows, and as ``upper`` triangles that count twice off the
    diagonal: the start of each matrix, and the row, the column and the value of each entry.
    """
    (starts, rows, columns, values), (begins, ps, qs, weights) = whole, upper
    n, count = W.shape[1], out.shape[1]
    support, U, T = np.empty(n, np.int64), np.empty((n, n)), np.empty((n, n))
    for t in range(first, stop):
        block, used = t // count, 0
        own, last = W[block], (block + 1) * count
        for e in range(starts[t], starts[t + 1]):  # U gets the rows of A·W that are not 0.
            if used == 0 or support[used - 1] != rows[e]:
                support[used], used = rows[e], used + 1
                for q in range(n):
                    U[used - 1, q] = 0.0
            _add(U[used - 1], values[e], own[columns[e]])
        is_dense = (begins[last] - begins[t]) * (used - 1) * VECTOR_SPEEDUP > n * n * used
        for p in range(n if is_dense else 0):
            for q in range(p, n):
                T[p, q] = 0.0
            for a in range(used):
                _add(T[p, p:], own[support[a], p], U[a, p:])
        for later in range(t, last):
            product = 0.0
            for e in range(begins[later], begins[later + 1]):
                i, j, entry = np.uintp(ps[e]), np.uintp(qs[e]), 0.0
                if is_dense:
                    entry = T[i, j]
                else:
                    for a in range(used):
                        entry += own[np.uintp(support[a]), i] * U[a, j]
                product += weights[e] * entry
            out[block, position[t], position[later]] = product
            out[block, position[later], position[t]] = product


def _add(target: Array, factor: float, row: Array) -> None:
    for q in range(len(row)):
        target[q] += factor * row[q]
