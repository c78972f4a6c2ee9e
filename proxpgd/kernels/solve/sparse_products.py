"""Products with a sparse matrix that is stored by columns."""

from proxpgd._arrays import Array
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import kernel


@kernel
def combine(starts: Array, rows: Array, entries: Array, x: Array, out: Array) -> None:
    """Add ``Ax`` to ``out``, and pass over the columns where x is 0."""
    z, places, data = simd.address(out, 0), simd.address(rows, 0), simd.address(entries, 0)
    for j in range(x.size):
        factor = x[j]
        if factor != 0.0:
            for at in range(starts[j], starts[j + 1]):
                z[places[at]] += factor * data[at]


@kernel
def correlate(starts: Array, rows: Array, entries: Array, y: Array, out: Array) -> None:
    """Write ``Aᵀy``. Four sums hide the latency of an addition."""
    u, places, data = simd.address(y, 0), simd.address(rows, 0), simd.address(entries, 0)
    for j in range(out.size):
        first, stop = starts[j], starts[j + 1]
        a = b = c = d = 0.0
        for at in range(first, stop - 3, 4):
            a += data[at] * u[places[at]]
            b += data[at + 1] * u[places[at + 1]]
            c += data[at + 2] * u[places[at + 2]]
            d += data[at + 3] * u[places[at + 3]]
        for at in range(stop - (stop - first) % 4, stop):
            a += data[at] * u[places[at]]
        out[j] = (a + b) + (c + d)
