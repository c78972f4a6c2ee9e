"""Block coordinate descent on a quadratic plus a sum over blocks, compiled from a prox formula.

The gradient of the quadratic at z is ``linear + ridge·z + H·(z − x)``, and u is the state of the
last term. Block b has the entries ``members[starts[b]:starts[b + 1]]``.
"""

from collections.abc import Callable
from functools import cache
from math import nan, sqrt
from typing import Any

from proxpgd._arrays import Array
from proxpgd._formula import soft
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import kernel, subroutine
from proxpgd.kernels.solve.columns import entry, move, pointers

# The rows of the table of entries.
Z, LINEAR, RIDGE, DIAGONAL, L1, LOWER, UPPER, KINK, NEW, SLOPE = range(ENTRY_ROWS := 10)
# The rows of the table of blocks: the factor of h, a bound on the quadratic's curvature, the last
# argument of the formula, and two derivatives of h. The second is NaN if the block rests at a kink.
FACTOR, BOUND, ARGUMENT, FIRST, SECOND = range(BLOCK_ROWS := 5)

# The relative spacing of the differences that give the derivative of a prox.
_SPACING = 1e-6
# A sweep that leaves more than this share of the last one's change is slower than Newton's method.
_SLOW = 0.25
# Any step under twice the inverse curvature leads down.
_LONGEST = 1.5


@subroutine
def _shift(H: Any, u: Any, table: Any, n: int, members: Any, size: int) -> float:
    """Exchange a block with its row NEW, and return the quadratic's curvature along that move."""
    excess = squares = 0.0
    for j in range(size):
        i = members[j]
        old, change = table[Z * n + i], table[NEW * n + i] - table[Z * n + i]
        if change != 0.0:
            if size > 1:
                slope = table[LINEAR * n + i] + table[RIDGE * n + i] * old + entry(H, i, u)
                excess += change * (
                    2 * (slope - table[SLOPE * n + i]) + table[DIAGONAL * n + i] * change
                )
                squares += change * change
            move(H, i, change, u)
            table[Z * n + i], table[NEW * n + i] = table[NEW * n + i], old
    return excess / squares if squares > 0.0 else 0.0


@cache
def sweeps(formula: Callable[..., Any]) -> Callable[..., tuple[float, float, int]]:
    """Compile the sweeps for a formula."""

    @kernel
    def run(
        columns: Any,
        state: Array,
        entries: Array,
        blocks: Array,
        starts: Array,
        order: Array,
        parameters: Any,
        goal: float,
        most: int,
    ) -> tuple[float, float, int]:
        """Sweep until the change is under the goal, or slow on a face that stays the same.

        Return the first and the last change, in the norm of the diagonal, and the sweeps made.
        """
        H, u, n, k = pointers(columns), simd.address(state, 0), order.size, starts.size - 1
        table, own = simd.address(entries, 0), simd.address(blocks, 0)
        first, last, count, probing = 0.0, 0.0, 0, False
        while True:
            total, switches = 0.0, 0
            for b in range(k):
                members, size = simd.address(order, starts[b]), starts[b + 1] - starts[b]
                again = True
                while again:
                    again, step, s = False, 1 / own[BOUND * k + b], own[ARGUMENT * k + b]
                    squares = scale = 0.0
                    for j in range(0 if probing else size):
                        i = members[j]
                        z = table[Z * n + i]
                        slope = table[LINEAR * n + i] + table[RIDGE * n + i] * z + entry(H, i, u)
                        s = soft(z - step * slope, step * table[L1 * n + i])
                        table[SLOPE * n + i], table[NEW * n + i] = slope, s
                        squares += s * s
                        scale += z * z
                    if size > 1 and not probing:
                        s = sqrt(squares)
                    spacing, found, above, under = _SPACING * abs(s), s, 0.0, 0.0
                    for side in range(3 if probing else 1):
                        v = s + (0.0 if side == 0 else spacing if side == 1 else -spacing)
                        if own[FACTOR * k + b] > 0.0:
                            v = formula(v, step * own[FACTOR * k + b], *simd.pick(parameters, b, v))
                        if side == 0:
                            found = v
                        above, under = under, abs(v - found) / spacing
                    if probing:
                        # One of the differences may straddle a kink of the prox, or a jump.
                        rate = max(above, under) if max(above, under) < 1e3 else min(above, under)
                        second = 0.0 if abs(rate - 1) < 1e-8 else (1 / rate - 1) / step
                        own[FIRST * k + b] = (s - found) / step
                        own[SECOND * k + b] = second if above * under > 0.0 else nan
                        break
                    own[ARGUMENT * k + b], squares = s, 0.0
                    for j in range(size):
                        i = members[j]
                        new = table[NEW * n + i] * (found / s) if size > 1 and s > 0.0 else found
                        table[NEW * n + i] = new
                        squares += (new - table[Z * n + i]) * (new - table[Z * n + i])
                    if squares != 0.0:
                        curvature = _shift(H, u, table, n, members, size)
                        # A move as small as rounding gives no reliable estimate of the curvature.
                        if curvature * step > _LONGEST and squares > 1e-22 * scale:
                            _shift(H, u, table, n, members, size)
                            own[BOUND * k + b], again = curvature, True
                        else:
                            total += squares / step
                            switches += (scale == 0.0) != (found == 0.0)
            if probing:
                return first, last, count
            count, slow, last = count + 1, sqrt(total) > _SLOW * last, sqrt(total)
            first = last if count == 1 else first
            if not last > goal:
                return first, last, count
            probing = count >= most or (slow and 100 * switches < k and count > 1)

    return run
