"""Run a kernel's own source in Python, with the arithmetic of its machine code.

A kernel is interpreted as a copy of its function in which every float is a NumPy double. Division
by zero and overflow then give infinities, and single precision widens, as they do when compiled.
"""

import builtins
import math
import threading
from collections.abc import Callable, Iterator
from functools import cache
from time import perf_counter, thread_time
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.functions import Primitive, body_of, callees, names_in


class OutOfTime(Exception):
    """The interpreter has used the time that it was given."""


_clock = threading.local()


def run(
    function: Any, arguments: tuple[Any, ...], seconds: float = math.inf, undo: bool = False
) -> Any:
    """Call a kernel. If it fails or outlasts ``seconds``, raise, and if asked undo its writes.

    Only the thread's own processor time counts: a busy machine slows the compiler just as much.
    """
    saved = [(a, a.copy()) for a in arrays_in(arguments) if undo and a.flags.writeable]
    outer = vars(_clock).copy()  # A background kernel may ask Python, which then calls another.
    _clock.deadline, _clock.next_reading = thread_time() + seconds, perf_counter() + seconds
    try:
        with np.errstate(all="ignore"):
            return _as_python(_translated(function)(*_as_numpy(arguments)))
    except Exception:
        for array, before in saved:
            if array.tobytes() != before.tobytes():  # Other threads may be reading the inputs.
                array[...] = before
        raise
    finally:
        vars(_clock).update(outer)


def arrays_in(arguments: tuple[Any, ...]) -> Iterator[Array]:
    """Yield the arrays among some arguments, those inside tuples too."""
    for argument in arguments:
        if isinstance(argument, tuple):
            yield from arrays_in(argument)
        elif isinstance(argument, np.ndarray):
            yield argument


def _as_numpy(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(type(value), "_make", tuple)(map(_as_numpy, value))
    if isinstance(value, CodeType):
        return value.replace(co_consts=_as_numpy(value.co_consts))
    return np.float64(value) if type(value) is float else value


def _as_python(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(type(value), "_make", tuple)(map(_as_python, value))
    return value.item() if isinstance(value, np.generic) else value


def _timed(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        if perf_counter() > _clock.next_reading:  # This clock is the cheaper one, and runs ahead.
            if (left := _clock.deadline - thread_time()) <= 0:
                raise OutOfTime
            _clock.next_reading = perf_counter() + left
        return function(*arguments, **keywords)

    return call


def _from_c_library(name: str) -> Callable[..., Any]:
    """Return a function of `math` that gives NaN or infinity where Python's would raise.

    NumPy's own exponentials and logarithms round differently from the C library's.
    """
    exact, total = getattr(math, name), getattr(np, name)

    def call(*arguments: Any) -> Any:
        try:
            return np.float64(exact(*arguments))
        except (ValueError, OverflowError):
            return total(*arguments)

    return call


_MATH: dict[Any, Any] = {
    getattr(math, name): _from_c_library(name)
    for name in ("sqrt", "copysign", "exp", "expm1", "log", "log1p", "log2", "log10", "tanh")
} | {math.hypot: lambda x, y: np.hypot(x, y, dtype=np.float64)}  # Python has its own algorithm.
# The clock is read at each call and each ``for`` loop.
_BUILTINS = vars(builtins) | {"float": np.float64, "range": _timed(range)}


class _Module:
    """A module as interpreted code sees it."""

    def __init__(self, module: ModuleType, called: set[int]) -> None:
        self._module, self._called = module, called

    def __getattr__(self, name: str) -> Any:
        value = _meaning(getattr(self._module, name), self._called)
        setattr(self, name, value)
        return value


def _meaning(value: Any, called: set[int]) -> Any:
    if isinstance(value, Primitive):
        return value.function
    if id(value) in called and (body := body_of(value)):
        return _timed(lambda *arguments, **keywords: _translated(body)(*arguments, **keywords))
    if isinstance(value, ModuleType):
        return _Module(value, called)
    if isinstance(value, type(math.exp)):
        return _MATH.get(value, value)
    return _as_numpy(value)


@cache
def _translated(function: Any) -> Any:
    called, source = set(map(id, callees(function))), function.__globals__
    names = source.keys() & names_in(function.__code__)
    scope = {name: _meaning(source[name], called) for name in names} | {"__builtins__": _BUILTINS}
    cells = (CellType(_meaning(cell.cell_contents, called)) for cell in function.__closure__ or ())
    code, defaults = _as_numpy(function.__code__), _as_numpy(function.__defaults__)
    return FunctionType(code, scope, function.__name__, defaults, tuple(cells))
