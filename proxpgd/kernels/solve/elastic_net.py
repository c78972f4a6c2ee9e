"""An elastic net within bounds, given by a `Pieces.table` with no slope and with its kinks at 0.

The bounds admit 0. Most entries rest there, and each loop passes over those at once.
"""

from math import inf

from proxpgd._arrays import Array
from proxpgd._formula import clip, soft
from proxpgd.kernels.runtime.jit import kernel
from proxpgd.kernels.solve.pieces import L1 as L1
from proxpgd.kernels.solve.pieces import LOWER, RIDGE, UPPER


@kernel
def admits_zero(table: Array) -> bool:
    for j in range(table.shape[1]):  # noqa: SIM110
        if not table[LOWER, j] <= 0.0 <= table[UPPER, j]:
            return False
    return True


@kernel
def value(table: Array, x: Array) -> float:
    wide, total = int(table.shape[1] > 1), 0.0
    for i in range(x.size):
        if x[i] != 0.0:
            j, size = wide * i, abs(x[i])
            inside = table[LOWER, j] <= x[i] <= table[UPPER, j]
            total += (table[L1, j] + table[RIDGE, j] / 2 * size) * size if inside else inf
    return total


@kernel
def dual_point(table: Array, y: Array) -> tuple[float, float]:
    """Return the largest share of y, up to 1, at which the conjugate is finite, and its value."""
    wide, share, total, is_zero = int(table.shape[1] > 1), 1.0, 0.0, True
    for i in range(y.size):
        j = wide * i
        if not abs(y[i]) <= table[L1, j]:
            if y[i] != y[i]:
                return 0.0, inf
            if table[RIDGE, j] == 0.0 and abs(table[UPPER if y[i] > 0.0 else LOWER, j]) == inf:
                share = min(share, table[L1, j] / abs(y[i]))
            else:
                is_zero = False
    for i in range(0 if is_zero else y.size):
        j = wide * i
        excess, ridge = soft(share * y[i], table[L1, j]), table[RIDGE, j]
        if excess != 0.0:  # The conjugate is attained at u, unless the excess is only rounding.
            u = clip(
                excess / ridge if ridge > 0.0 else excess * inf, table[LOWER, j], table[UPPER, j]
            )
            total += (excess - ridge / 2 * u) * u if ridge > 0.0 or abs(u) < inf else 0.0
    return share, total


@kernel
def nearest_subgradient(table: Array, x: Array, y: Array) -> None:
    """Move each entry of y into the subdifferential at x."""
    wide = int(table.shape[1] > 1)
    for i in range(x.size):
        j, z = wide * i, x[i]
        if z != 0.0 or abs(y[i]) > table[L1, j]:
            slope, jump = table[RIDGE, j] * z, table[L1, j]
            least = -inf if z <= table[LOWER, j] else slope + (jump if z > 0.0 else -jump)
            most = inf if z >= table[UPPER, j] else slope + (jump if z >= 0.0 else -jump)
            y[i] = clip(y[i], least, most)
