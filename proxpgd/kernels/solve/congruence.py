"""Coordinate descent on the quadratic form ``trace(WDWD)`` of a symmetric matrix D."""

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import kernel
from proxpgd.kernels.solve.cholesky import add_multiple, dot


@kernel
def sweep(W: Array, rows: Array, columns: Array, table: Array, u: Array, DW: Array) -> float:
    """Minimise over each listed entry of the upper triangle in turn, and keep ``DW`` up to date.

    For each entry, ``table`` holds the gradient of the model at D = 0 less the ridge's share, the
    curvature, the ridge, the l1 weight, the kink and the two bounds. Return the sum of the squared
    moves, each times its curvature. Entries of one row should be adjacent.
    """
    n, current, total = len(W), -1, 0.0
    column = np.empty(n)  # Column `current` of DW, which is contiguous here.
    for at in range(u.size):
        i, j = rows[at], columns[at]
        if i != current:
            current = i
            for k in range(n):
                column[k] = DW[k, i]
        own = simd.address(table, 7 * at)
        product = dot(simd.address(W, j * n), simd.address(column, 0), n)
        slope = own[0] + (product if i == j else 2.0 * product) + own[2] * u[at]
        curvature = own[1] + own[2]
        new, threshold = u[at] - slope / curvature, own[3] / curvature
        new = min(max(own[4], new - threshold), new + threshold)
        new = min(max(new, own[5]), own[6])
        change = new - u[at]
        if change != 0.0:
            u[at] = new
            total += curvature * change * change
            add_multiple(simd.address(DW, i * n), change, simd.address(W, j * n), n)
            column[i] += change * W[j, i]
            if i != j:
                add_multiple(simd.address(DW, j * n), change, simd.address(W, i * n), n)
                column[j] += change * W[i, i]
    return total
