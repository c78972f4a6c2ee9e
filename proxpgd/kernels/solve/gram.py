"""The weighted Gram matrix of a sparse matrix, formed densely."""

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import kernel


@kernel
def add_upper(starts: Array, columns: Array, entries: Array, weights: Array, H: Array) -> None:
    """Add the outer products of some CSR rows, whose columns rise, to the upper triangle of H."""
    for row in range(starts.size - 1):
        first, stop = starts[row], starts[row + 1]
        # Two rows of H at a time share their loads, and halve the loops of uneven length.
        for a in range(first, stop - 1, 2):
            i, k = np.uintp(columns[a]), np.uintp(columns[a + 1])  # These cannot wrap around.
            u, v = weights[row] * entries[a], weights[row] * entries[a + 1]
            H[i, i] += u * entries[a]
            for b in range(np.uintp(a + 1), np.uintp(stop)):
                j, value = np.uintp(columns[b]), entries[b]
                H[i, j] += u * value
                H[k, j] += v * value
        if (stop - first) & 1:
            last = stop - 1
            H[columns[last], columns[last]] += weights[row] * entries[last] * entries[last]


@kernel
def mirror(H: Array) -> None:
    """Copy the non-zeros of the upper triangle to the lower."""
    for i in range(len(H)):
        for j in range(i + 1, len(H)):
            if H[i, j] != 0:
                H[j, i] = H[i, j]
