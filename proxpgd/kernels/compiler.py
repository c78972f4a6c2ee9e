"""Numba's side of a kernel, with the one set of compiler options.

No ``fastmath`` flag is set: the kernels rely on NaN, infinity and the order of additions.
"""

import pickle
import sys
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import OmittedArg
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime import rtsys
from numba.extending import overload

from proxpgd.kernels import instructions
from proxpgd.kernels.cache import Entries
from proxpgd.kernels.functions import Primitive, body_of, callees

_OPTIONS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INLINED = {"error_model": "numpy", "forceinline": True}
# Numba's settings that change the machine code, besides the processor.
_SETTINGS = "OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"


def is_disabled() -> bool:
    """Say whether Numba has been told not to compile, by any of its means."""
    return bool(numba.config.DISABLE_JIT)


class Dispatcher(CPUDispatcher):  # type: ignore[misc]
    """Calls a kernel's machine code, or ``missing(*arguments)`` if it has none for their types."""

    def __init__(self, function: Any, entries: Entries, missing: Callable[..., Any]) -> None:
        # Symbols are named after the function, and those of two cached kernels must not clash.
        function.__qualname__ = entries.name
        super().__init__(function, targetoptions={**_OPTIONS, "nogil": True})
        self._entries, self._missing = entries, missing

    def _compile_for_args(self, *_: Any) -> Callable[..., Any]:
        return lambda *given: self._missing(*(a for a in given if not isinstance(a, OmittedArg)))

    def signature_of(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        """Return the types of the arguments, and of the defaults that stand for the rest."""
        defaults, omitted = self.py_func.__defaults__, self.__code__.co_argcount - len(arguments)
        rest = map(numba.types.Omitted, defaults[-omitted:] if omitted else ())
        return *map(self.typeof_pyval, arguments), *rest

    def load(self, signature: tuple[Any, ...]) -> bool:
        """Take machine code from memory or from disk, and return whether there was any."""
        if signature in self.overloads:
            return True
        if (data := self._entries.load(self._key(signature))) is None:
            return False
        with global_compiler_lock:
            rtsys.initialize(self.targetctx)
            result = CompileResult._rebuild(self.targetctx, *pickle.loads(data))
            self.add_overload(result)
        return True

    def build(self, signature: tuple[Any, ...]) -> None:
        """Compile for a signature, and save the result."""
        _declare_callees(self.py_func)
        with global_compiler_lock:
            self.compile(signature)
            result = self.overloads[signature]
            if not result.library.has_dynamic_globals:  # Those are addresses in this process.
                self._entries.save(self._key(signature), serialize.dumps(result._reduce()))

    def _key(self, signature: tuple[Any, ...]) -> str:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = [getattr(numba.config, name) for name in _SETTINGS]
        return repr((versions, settings, self.targetctx.codegen().magic_tuple(), str(signature)))


def type_of(callee: Any) -> Any:
    """Return Numba's type for a subroutine, a primitive, or a kernel that another calls."""
    return cpu_target.typing_context.resolve_value_type(_compiled(callee))


@cache
def _compiled(callee: Any) -> Any:
    if isinstance(callee, Primitive):
        entry = getattr(instructions, callee.function.__name__)
        made = entry(*callee.parameters) if callee.parameters else entry
        cpu_target.typing_context.refresh()
        return made
    _declare_callees(callee.function)
    return CPUDispatcher(callee.function, targetoptions={**_OPTIONS, "no_cpython_wrapper": True})


_declared: set[Any] = set()


def _declare_callees(function: Any) -> None:
    """Let compiled code call the plain functions that a function names."""
    for callee in callees(function):
        if isinstance(callee, FunctionType) and callee not in _declared:
            _declared.add(callee)
            _inline(callee, body_of(callee))
    cpu_target.typing_context.refresh()


def _inline(function: Any, body: Any) -> None:
    overload(function, _INLINED, strict=False)(lambda *_: body)
    _declare_callees(body)
