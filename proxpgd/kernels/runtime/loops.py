"""Turn a function of one entry, or of one row, into a cached and threaded loop over many."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime import scheduler, simd, threads
from proxpgd.kernels.runtime.jit import kernel
from proxpgd.kernels.runtime.threads import LEAST_SHARED, NO_COUNTERS

# loop(v, out, d, *parameters) fills ``out`` from the flat rows of ``v``, and says if all is finite.
Loop: TypeAlias = Callable[..., bool]

# The entries in one unit of shared work.
_UNIT = 1 << 13
# A longer loop is peeled up to the next cache line, so that no later store straddles two lines.
_LEAST_ALIGNED = 512


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Say that kernels call a plain function, which is inlined and stays callable from Python."""
    return function


@inlined
def next_units(counters: Array, first: int, last: int, units: int, leader: bool) -> Any:
    """Report a range of units as done, and return the next. It is empty at the end."""
    if counters.size == 0:
        return last, units
    return scheduler.claim(
        simd.address(counters, 0), scheduler.FIRST_PHASE, last - first, units, leader
    )


@inlined
def report(counters: Array, finite: bool) -> bool:
    """Tell the other threads of a failure, and return whether none is known."""
    if counters.size == 0:
        return finite
    return bool(scheduler.add(simd.address(counters, scheduler.SIGNAL), not finite) == 0) and finite


def _kernel_for(function: Callable[..., Any]) -> Callable[[Any], Any]:
    """Make a kernel that carries the name of the function that it loops over."""

    def decorate(loop: Any) -> Any:
        loop.__qualname__ = function.__qualname__
        return kernel(loop)

    return decorate


@cache
def entrywise(formula: Callable[..., Any], cost: int = 1, selects: bool = False) -> Loop:
    """Compile ``formula(x, *parameters)``, in double precision, for every entry.

    A parameter is a number, or a contiguous vector with a value for each entry of a row. ``cost``
    is the time of an entry in units of a copy, which decides when threads pay. A formula that
    only ``selects`` one of its arguments runs in the precision of the data, with the same result.
    """

    @_kernel_for(formula)
    def loop(v: Array, out: Array, d: int, parameters: Any, counters: Array, leader: bool) -> bool:
        first, last, finite = 0, 0, True
        while True:
            first, last = next_units(counters, first, last, v.size // _UNIT + 1, leader)
            if first == last:
                return bool(report(counters, finite))
            start, end = first * _UNIT, min(last * _UNIT, v.size)
            while start < end:
                column = start % d
                count = min(d - column, end - start)
                source, target = simd.address(v, start), simd.address(out, start)
                head = simd.to_boundary(target)
                if count > _LEAST_ALIGNED and head > 0:
                    count = head
                for i in range(count):
                    x = source[i] if selects else np.float64(source[i])
                    target[i] = formula(x, *simd.pick(parameters, column + i, x))
                    finite &= (abs(source[i]) < math.inf) & (abs(target[i]) < math.inf)
                start += count
            report(counters, finite)

    def run(v: Array, out: Array, d: int, *parameters: Any) -> bool:
        if d != v.size and np.ndarray not in map(type, parameters):
            d = v.size
        if cost * v.nbytes < LEAST_SHARED:
            return bool(loop(v, out, d, parameters, NO_COUNTERS, True))

        def task(counters: Array, leader: bool) -> bool:
            return bool(loop(v, out, d, parameters, counters, leader))

        return threads.share(task, cost * v.nbytes)

    return run


def rowwise(work_size: Callable[[int], int] = lambda d: 0, cost: int = 1) -> Callable[[Any], Loop]:
    """Return a decorator that compiles ``function(row, result, work, *parameters)`` for every row.

    The function fills ``result``, and returns False if the row, or the result, is not finite.
    ``work`` is a work space of ``work_size(d)`` doubles. For ``cost``, see `entrywise`.
    """

    def decorate(function: Callable[..., bool]) -> Loop:
        @_kernel_for(function)
        def loop(
            v: Array,
            out: Array,
            d: int,
            work: Array,
            parameters: Any,
            counters: Array,
            leader: bool,
        ) -> bool:
            first, last, finite = 0, 0, True
            unit = (_UNIT // d + 1) * d
            while True:
                units = (v.size + unit - 1) // unit
                first, last = next_units(counters, first, last, units, leader)
                if first == last:
                    return bool(report(counters, finite))
                for at in range(first * unit, min(last * unit, v.size), d):
                    row = simd.as_array(simd.address(v, at), d)
                    result = simd.as_array(simd.address(out, at), d)
                    space = simd.as_array(simd.address(work, 0), work.size)
                    if not function(row, result, space, *parameters):
                        finite = False
                report(counters, finite)

        def run(v: Array, out: Array, d: int, *parameters: Any) -> bool:
            if cost * v.nbytes < LEAST_SHARED or v.size <= 4 * d:
                return bool(loop(v, out, d, np.empty(work_size(d)), parameters, NO_COUNTERS, True))

            def task(counters: Array, leader: bool) -> bool:
                return bool(loop(v, out, d, np.empty(work_size(d)), parameters, counters, leader))

            return threads.share(task, cost * v.nbytes)

        return run

    return decorate
