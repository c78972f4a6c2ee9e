"""Turn a function of one entry, or of one row, into a cached and threaded loop over many."""

import inspect
import math
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numba import types
from numba.extending import intrinsic, overload, register_jitable

from proxpgd import _formula
from proxpgd._arrays import Array
from proxpgd.kernels import board, simd, threads
from proxpgd.kernels.jit import kernel

# loop(v, out, d, *parameters) fills ``out`` from the flat rows of ``v``, and says if all is finite.
Loop: TypeAlias = Callable[..., bool]

# The entries in one unit of shared work.
_UNIT = 1 << 13
_INLINED = {"error_model": "numpy", "forceinline": True}

overload(_formula.where, _INLINED, strict=False)(lambda c, a, b: lambda c, a, b: a if c else b)
overload(_formula.sqrt, _INLINED, strict=False)(lambda x: lambda x: math.sqrt(x))


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let compiled code call a plain function, which stays callable from Python."""
    overload(function, _INLINED, strict=False)(lambda *args: function)
    return function


for _function in _formula.maximum, _formula.minimum, _formula.clip, _formula.soft:
    inlined(_function)


def _pick_typer(context: Any, parameters: Any, index: Any) -> Any:
    result = types.UniTuple(types.float64, len(parameters))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = []
        for position, kind in enumerate(parameters):
            value = builder.extract_value(args[0], position)
            if isinstance(kind, types.Array):
                data = context.make_array(kind)(context, builder, value).data
                value, kind = builder.load(builder.gep(data, [args[1]])), kind.dtype
            values.append(context.cast(builder, value, kind, types.float64))
        return context.make_tuple(builder, result, values)

    return result(parameters, types.intp), generate


_pick = intrinsic(_pick_typer)  # Each parameter's value at one entry, be it a number or a vector.


def _stamp(function: Callable[..., Any]) -> int:
    """Return a number for a loop to close over, so that editing the function renews the cache."""
    return zlib.crc32(Path(inspect.getfile(function)).read_bytes())


def _kernel_for(function: Callable[..., Any]) -> Callable[[Any], Any]:
    """Compile a loop under its function's name, so that no two share a cache file or a symbol."""

    def decorate(loop: Any) -> Any:
        loop.__qualname__ = f"{function.__module__}.{function.__qualname__}"
        return kernel(loop)

    return decorate


@cache
def entrywise(formula: Callable[..., Any], cost: int = 1) -> Loop:
    """Compile ``formula(x, *parameters)``, in double precision, for every entry.

    A parameter is a number, or a contiguous vector with a value for each entry of a row. ``cost``
    is the time of an entry in units of a copy, which decides when threads pay.
    """
    stamp = _stamp(inlined(formula))

    @_kernel_for(formula)
    def loop(v: Array, out: Array, d: int, parameters: Any, counters: Array, leader: bool) -> bool:
        _ = stamp
        shared, first, last = simd.address(counters, 0), 0, 0
        while True:
            units = v.size // _UNIT + 1
            first, last = board.claim(shared, board.FIRST_PHASE, last - first, units, leader)
            if first == last:
                return bool(board.read(simd.address(shared, board.SIGNAL)) == 0)
            start, end, finite = first * _UNIT, min(last * _UNIT, v.size), True
            while start < end:
                column = start % d
                count = min(d - column, end - start)
                source, target = simd.address(v, start), simd.address(out, start)
                for i in range(count):
                    target[i] = formula(np.float64(source[i]), *_pick(parameters, column + i))
                    finite &= (abs(source[i]) < math.inf) & (abs(target[i]) < math.inf)
                start += count
            board.add(simd.address(shared, board.SIGNAL), not finite)

    def run(v: Array, out: Array, d: int, *parameters: Any) -> bool:
        if np.ndarray not in map(type, parameters):
            d = v.size
        return threads.share(lambda b, lead: loop(v, out, d, parameters, b, lead), cost * v.nbytes)

    return run


def rowwise(work: Callable[[int], int] = lambda d: 0, cost: int = 1) -> Callable[[Any], Loop]:
    """Return a decorator that compiles ``function(row, result, room, *parameters)`` for every row.

    The function fills ``result``, and returns False if the row, or the result, is not finite.
    ``room`` is ``work(d)`` doubles of its own. For ``cost``, see `entrywise`.
    """

    def decorate(function: Callable[..., bool]) -> Loop:
        stamp, body = _stamp(function), register_jitable(error_model="numpy")(function)
        # The loop takes the function's name, under which the cache would look for the function.
        function.__name__ = function.__qualname__ = f"_{function.__name__}_row"
        function.__globals__[function.__name__] = function

        @_kernel_for(function)
        def loop(
            v: Array,
            out: Array,
            d: int,
            room: Array,
            parameters: Any,
            counters: Array,
            leader: bool,
        ) -> bool:
            _ = stamp
            shared, first, last = simd.address(counters, 0), 0, 0
            unit = (_UNIT // d + 1) * d
            while True:
                units = (v.size + unit - 1) // unit
                first, last = board.claim(shared, board.FIRST_PHASE, last - first, units, leader)
                if first == last:
                    return bool(board.read(simd.address(shared, board.SIGNAL)) == 0)
                for at in range(first * unit, min(last * unit, v.size), d):
                    if not body(v[at : at + d], out[at : at + d], room, *parameters):
                        board.add(simd.address(shared, board.SIGNAL), 1)

        def run(v: Array, out: Array, d: int, *parameters: Any) -> bool:
            def task(counters: Array, leader: bool) -> bool:
                return loop(v, out, d, np.empty(work(d)), parameters, counters, leader)

            return threads.share(task, cost * v.nbytes if v.size > 4 * d else 0)

        return run

    return decorate
