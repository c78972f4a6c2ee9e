"""A Hessian, one variable at a time. See `linalg.columns.Columns` for the arrays.

A *state* ``u`` stands for ``H·d``. `move` changes one entry of d, and `entry` reads one of H·d.
"""

from typing import Any

from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.simd import Pointer
from proxpgd.kernels.solve.cholesky import add_multiple, dot


@subroutine
def pointers(columns: Any) -> Any:
    """Return the form that the other functions take, which costs no reference counting."""
    data, rows, starts, means, places, length, squared = columns
    return (
        simd.address(data, 0),
        simd.address(rows, 0),
        simd.address(starts, 0),
        simd.address(means, 0),
        simd.address(places, 0),
        length,
        squared,
        starts.size > 0,
    )


@subroutine
def entry(H: Any, i: int, u: Pointer) -> float:
    data, rows, starts, means, places, length, squared, is_sparse = H
    column, own = places[2 * i], simd.address(u, places[2 * i + 1])
    if not squared:
        return float(own[column])
    if not is_sparse:
        return dot(simd.address(data, column * length), own, length)
    first, stop = starts[column], starts[column + 1]
    even, odd = -means[column] * own[length], 0.0  # Two sums hide the latency of an addition.
    for at in range(first, stop - 1, 2):
        even += data[at] * own[rows[at]]
        odd += data[at + 1] * own[rows[at + 1]]
    if (stop - first) & 1:
        even += data[stop - 1] * own[rows[stop - 1]]
    return float(even + odd)


@subroutine
def move(H: Any, i: int, change: float, u: Pointer) -> None:
    data, rows, starts, means, places, length, _, is_sparse = H
    column, own = places[2 * i], simd.address(u, places[2 * i + 1])
    if is_sparse:
        own[length] += change * means[column]
        for at in range(starts[column], starts[column + 1]):
            own[rows[at]] += change * data[at]
    else:
        add_multiple(own, change, simd.address(data, column * length), length)
