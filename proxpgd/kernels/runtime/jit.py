"""The decorators that make kernels, and the rule for when one is compiled.

A kernel in the cache is loaded. Any other is interpreted, with the same result, until that has cost
a fraction of what compiling it would. So small work never waits for Numba, or even imports it.
"""

import gc
import inspect
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial, update_wrapper
from time import thread_time
from typing import TYPE_CHECKING, Any, TypeVar, cast
from weakref import WeakSet

from proxpgd.kernels import Lazy, loading
from proxpgd.kernels.runtime import interpreter, threads
from proxpgd.kernels.runtime.cache import Entries
from proxpgd.kernels.runtime.functions import Callee, Primitive, Subroutine

if TYPE_CHECKING:
    from proxpgd.kernels.runtime import compiler
else:
    compiler = Lazy("runtime.compiler")

F = TypeVar("F", bound=Callable[..., Any])

MODES = "auto", "always", "never"
# The processor seconds that a kernel may spend in the interpreter, over all its calls.
ALLOWANCE = 1.0
# The interpreter takes about this many seconds for each entry of the largest argument.
_PER_ENTRY = 4e-6

kernels: "WeakSet[Kernel]" = WeakSet()
_mode: str | None = None


def kernel(function: F) -> F:
    """Mark a function that Python calls. Compiled, it releases the GIL and is cached on disk."""
    return cast(F, Kernel(function))


def sampler(size: str) -> Callable[[F], F]:
    """Mark a kernel that reads only as many entries of its arrays as its argument ``size`` says.

    It may write only to work space, so an interpreted call that is stopped has nothing to undo.
    """

    def mark(function: F) -> F:
        marked = Kernel(function)
        marked.sample_size_at = list(inspect.signature(function).parameters).index(size)
        return cast(F, marked)

    return mark


def subroutine(function: F) -> F:
    """Mark a function that only kernels call. It is cached as a part of them."""
    return cast(F, Subroutine(function))


def primitive(function: Callable[..., Any]) -> Any:
    """Mark the NumPy form of an operation whose machine code is written in `instructions`."""
    return Primitive(function)


def mode() -> str:
    """Return when kernels are compiled: one of `MODES`."""
    if _mode is not None:
        return _mode
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("0", ""):
        return "never"
    if (chosen := os.environ.get("PROXPGD_COMPILE") or "auto") not in MODES:
        raise ValueError(f"PROXPGD_COMPILE must be one of {', '.join(MODES)}, got {chosen!r}")
    return chosen


@contextmanager
def compiling(when: str) -> Iterator[None]:
    """Override the `mode`, in all threads, even for kernels that are compiled already."""

    def switch(to: str | None) -> None:
        global _mode
        _mode = to
        for each in list(kernels):
            each.forward_to(each.choose)

    before = _mode
    switch(when)
    try:
        yield
    finally:
        switch(before)


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Numba makes so many objects that looking for cycles would take a tenth of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class Kernel(partial[Any], Callee):
    """A function that is interpreted or compiled.

    As a `partial` it forwards calls in C, so that a compiled call passes through no Python code.
    """

    function: Any
    allowance: float
    dispatcher: Any
    sample_size_at: int | None = None

    def __new__(cls, function: Any) -> "Kernel":
        self = super().__new__(cls, function)
        update_wrapper(self, function)
        self.function, self.allowance, self.dispatcher = function, ALLOWANCE, None
        self.forward_to(self.choose)
        kernels.add(self)
        return self

    def forward_to(self, target: Callable[..., Any]) -> None:
        """Send all further calls to ``target``."""
        self.__setstate__((target, (), None, vars(self)))  # type: ignore[attr-defined]

    @cached_property
    def _entries(self) -> Entries:
        return Entries(self.function)

    @cached_property
    def _was_cached(self) -> bool:
        return self._entries.exist()

    def choose(self, *arguments: Any, **keywords: Any) -> Any:
        """Make a call for which no machine code is at hand."""
        if threads.role.is_worker:  # The leader makes the same call, and can do all of the work.
            return None
        if keywords:
            bound = inspect.signature(self.function).bind(*arguments, **keywords)
            bound.apply_defaults()
            arguments = bound.args
        when = mode()
        if when == "auto" and self._is_small(arguments) and not self._load(arguments):
            start = thread_time()
            with suppress(Exception):  # Whatever stopped the interpreter, its writes are undone.
                undo = self.sample_size_at is None
                result = interpreter.run(self.function, arguments, self.allowance, undo)
                self.allowance -= thread_time() - start
                return result
            self.allowance = 0.0
        if when == "never" or compiler.is_disabled():
            return interpreter.run(self.function, arguments)
        return self._compile(arguments)(*arguments)

    def _is_small(self, arguments: tuple[Any, ...]) -> bool:
        if self.sample_size_at is None:
            entries = max((array.size for array in interpreter.arrays_in(arguments)), default=0)
        else:
            entries = arguments[self.sample_size_at]
        # Workers could join in if another thread compiled the kernel meanwhile.
        return entries * _PER_ENTRY < self.allowance and not threads.role.has_workers

    def _load(self, arguments: tuple[Any, ...]) -> bool:
        """Say whether machine code exists for these arguments, and if so load it."""
        with loading:
            if not (self.dispatcher or self._was_cached):
                return False
            dispatcher = self._dispatcher()
            return bool(dispatcher.load(dispatcher.signature_of(arguments)))

    def _compile(self, arguments: tuple[Any, ...]) -> Any:
        with loading, _no_garbage_collection():
            dispatcher = self._dispatcher()
            if not dispatcher.load(signature := dispatcher.signature_of(arguments)):
                dispatcher.build(signature)
            self.forward_to(dispatcher)
            return dispatcher

    def _dispatcher(self) -> Any:
        if self.dispatcher is None:
            self.dispatcher = compiler.Dispatcher(self.function, self._entries, self.choose)
        return self.dispatcher
