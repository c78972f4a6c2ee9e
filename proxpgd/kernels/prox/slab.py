"""Project rows onto the space between two parallel planes, which may coincide."""

from proxpgd._arrays import Array
from proxpgd.kernels.prox.sums import largest_stored, moderate, products
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.loops import inlined, rowwise
from proxpgd.kernels.runtime.simd import LANES, Pointer

_MOST_PASSES = 4


@rowwise(cost=2)
def project(v: Array, out: Array, work: Array, normal: Array, lower: float, upper: float) -> bool:
    """Project onto ``lower <= <normal, x> <= upper`` for a unit normal. Decline extreme rows."""
    # Passing pointers instead of arrays spares Numba's reference counting on each row.
    source, target, unit = simd.address(v, 0), simd.address(out, 0), simd.address(normal, 0)
    return bool(_project(source, v.size, unit, lower, upper, largest_stored(out.itemsize), target))


@inlined
def _project(
    source: Pointer,
    n: int,
    unit: Pointer,
    lower: float,
    upper: float,
    largest: float,
    target: Pointer,
) -> bool:
    height, before = products(source, unit, n)
    level = min(max(height, lower), upper)
    for _ in range(_MOST_PASSES):
        if not moderate(source, n, before):
            return False
        squares, i = simd.splat(0.0), 0
        while i < n:
            entry = simd.load(source, i, n, 0.0) - (height - level) * simd.load(unit, i, n, 0.0)
            simd.store(target, i, n, entry)
            squares = squares + entry * entry
            i += LANES
        after = simd.total(squares)
        if not 16 * after < before:
            return bool(after < largest * largest)
        # Cancellation left an error that is large relative to the result, so project it again.
        source = target
        height, before = products(source, unit, n)
    return False
