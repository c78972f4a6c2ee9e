"""How the threads inside one kernel share its work: dynamic scheduling by atomic counters.

Every thread runs the same kernel and claims units of work as it goes, so a worker that wakes late
or never only leaves more to the leader, which is the calling thread. See `threads.share`.
"""

from proxpgd.kernels.runtime.jit import primitive, subroutine
from proxpgd.kernels.runtime.simd import Pointer, address

# Entry 0 holds the number of threads. A phase has two counters: units claimed, and units done.
FIRST_PHASE, SECOND_PHASE, SIGNAL = 1, 3, 5
# Workers leave the last units to the leader, so that they have let go of the arrays, and of the
# GIL, by the time that it returns.
_RESERVED_UNITS = 3
# A waiting thread reads a counter this often, a few microseconds, before it gives up its core.
_SPINS = 1 << 12
FOREVER = 1 << 62


@primitive
def add(pointer: Pointer, amount: int) -> int:
    """Add to a counter atomically, and return its value before."""
    before = int(pointer[0])
    pointer[0] = before + amount
    return before


@primitive
def read(pointer: Pointer) -> int:
    """Read a counter atomically."""
    return int(pointer[0])


@primitive
def give_way() -> None:
    """Let another thread have this core, if one is ready to run."""


@subroutine
def wait(counter: Pointer, value: int, patience: int) -> None:
    """Wait until a counter reaches a value, or has been read ``patience`` times.

    With fewer cores than threads, the thread that is waited for may need this very core.
    """
    reads = 0
    while reads < patience and read(counter) < value:
        reads += 1
        if reads % _SPINS == 0:
            give_way()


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
    if leader:  # The workers have yet to finish the ranges that they claimed.
        wait(finished, units, FOREVER)
    return 0, 0
