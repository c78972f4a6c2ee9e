"""Vectorised sums over a row, whose rounding errors do not grow with its length."""

from typing import Any

from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.loops import inlined
from proxpgd.kernels.runtime.simd import LANES, Pointer

# This many entries are added plainly, and then the blocks with compensation.
BLOCK = 8 * LANES
# Up to this many entries, a plain loop is faster than a masked vector.
SHORT = 4
# Rows whose sum of squares lies between these are safe to use in products and quotients.
_FEWEST_SQUARES, _MOST_SQUARES = 1e-200, 1e200


@inlined
def accumulate(total: Any, error: Any, term: Any) -> tuple[Any, Any]:
    """Add a term to a sum, and the rounding error of that to ``error`` (Knuth's two-sum)."""
    new = total + term
    kept = new - total
    return new, error + ((total - (new - kept)) + (term - kept))


@inlined
def products(v: Pointer, w: Pointer, n: int) -> tuple[float, float]:
    """Return ``<v, w>``, and a less accurate ``<v, v>``."""
    if n <= SHORT:
        product = square = 0.0
        for i in range(n):
            value = v[i] * 1.0
            product, square = product + value * w[i], square + value * value
        return product, square
    total = error = squares = simd.splat(0.0)
    i = 0
    while i < n:
        part, stop = simd.splat(0.0), min(i + BLOCK, n)
        while i < stop:
            entry = simd.load(v, i, n, 0.0)
            part = part + entry * simd.load(w, i, n, 0.0)
            squares = squares + entry * entry
            i += LANES
        total, error = accumulate(total, error, part)
    return simd.total(total + error), simd.total(squares)


@inlined
def moderate(v: Pointer, n: int, squares: float) -> bool:
    """Return whether a row is zero, or finite and far from both ends of the exponent range."""
    if squares == 0.0:
        for i in range(n):  # noqa: SIM110 (Numba does not compile generators.)
            if v[i] != 0.0:
                return False
        return True
    return _FEWEST_SQUARES < squares < _MOST_SQUARES


@inlined
def largest_stored(itemsize: int) -> float:
    """Return a magnitude up to which entries of this many bytes do not overflow."""
    return 3.4e38 if itemsize == 4 else 1.79e308
