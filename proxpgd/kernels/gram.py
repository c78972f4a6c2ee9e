"""The weighted Gram matrix of a sparse matrix, formed densely."""

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.jit import kernel


@kernel
def add_upper(starts: Array, columns: Array, entries: Array, weights: Array, H: Array) -> None:
    """Add the outer products of some CSR rows, whose columns rise, to the upper triangle of H."""
    for row in range(starts.size - 1):
        stop = np.uintp(starts[row + 1])  # Unsigned indices need no test for wrapping around.
        for a in range(np.uintp(starts[row]), stop):
            i, scaled = np.uintp(columns[a]), weights[row] * entries[a]
            for b in range(a, stop):
                H[i, np.uintp(columns[b])] += scaled * entries[b]


@kernel
def mirror(H: Array) -> None:
    """Copy the non-zeros of the upper triangle to the lower."""
    for i in range(len(H)):
        for j in range(i + 1, len(H)):
            if H[i, j] != 0:
                H[j, i] = H[i, j]
