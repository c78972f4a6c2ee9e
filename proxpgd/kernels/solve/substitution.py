"""Forward substitution with sparse LDLᵀ factors, for many right-hand sides at once."""

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import kernel


@kernel
def forward(
    starts: Array, rows: Array, entries: Array, pivots: Array, order: Array, B: Array
) -> tuple[Array, int]:
    """Return the rows of ``|D|^(−1/2)·(I + L)⁻¹·B[order]`` that are not 0, for a CSC matrix L.

    Those with a positive pivot come first, and their number is returned too.
    """
    place, counts = np.zeros(order.size, np.intp), np.zeros(2, np.intp)
    for j in range(order.size):
        if place[j] or order[j] < len(B):
            place[j] = 1
            counts[int(pivots[j] < 0)] += 1
            for p in range(starts[j], starts[j + 1]):
                place[rows[p]] = 1
    Z, positive = np.zeros((counts[0] + counts[1], B.shape[1])), counts[0]
    counts[0], counts[1] = 0, positive
    for j in range(order.size):
        sign, reached = int(pivots[j] < 0), place[j]
        place[j] = counts[sign] if reached else -1
        counts[sign] += reached
    for j in range(order.size):
        if place[j] < 0:
            continue
        solved, scale = Z[place[j]], 1 / np.sqrt(abs(pivots[j]))
        if order[j] < len(B):
            given = B[order[j]]
            for k in range(solved.size):
                solved[k] += given[k]
        for p in range(starts[j], starts[j + 1]):
            later, entry = Z[place[rows[p]]], entries[p]
            for k in range(solved.size):
                later[k] -= entry * solved[k]
        for k in range(solved.size):
            solved[k] *= scale
    return Z, positive
