"""How the threads inside one kernel share its work: dynamic scheduling by atomic counters.

Every thread runs the same kernel and claims units of work as it goes, so a worker that wakes late
or never only leaves more to the leader, which is the calling thread. See `threads.share`.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from proxpgd.kernels.jit import subroutine
from proxpgd.kernels.simd import Pointer, address

# Entry 0 holds the number of threads. A phase has two counters: units claimed, and units done.
FIRST_PHASE, SECOND_PHASE, SIGNAL = 1, 3, 5
# Workers leave the last units to the leader, so that they have let go of the arrays, and of the
# GIL, by the time that it returns.
_RESERVED_UNITS = 3


def _add(context: Any, pointer: Any, amount: Any) -> Any:
    return types.int64(pointer, types.int64), lambda _, builder, __, args: builder.atomic_rmw(
        "add", *args, "seq_cst"
    )


def _read(context: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda _, builder, __, args: builder.load_atomic(
        args[0], "seq_cst", 8
    )


add = intrinsic(_add)  # add(pointer, amount) returns the value before.
read = intrinsic(_read)


@subroutine
def claim(counters: Pointer, phase: int, done: int, units: int, leader: bool) -> tuple[int, int]:
    """Report ``done`` units, and return the next range to do. Early ranges are long.

    The range is empty at the end, which for the leader is when every unit is done.
    """
    claimed, finished = address(counters, phase), address(counters, phase + 1)
    add(finished, done)
    left = units - read(claimed)
    if left > (0 if leader else _RESERVED_UNITS):
        size = left // (2 * counters[0] - 1) + 1
        first = add(claimed, size)
        if first < units:
            return first, min(first + size, units)
    waiting = leader
    while waiting:  # Spin until the workers finish the ranges that they have claimed.
        waiting = read(finished) < units
    return 0, 0
