"""Numba's side of a kernel: its machine code for each signature, compiled or loaded."""

import pickle
import sys
from collections.abc import Callable
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import OmittedArg
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from proxpgd.kernels.runtime import linking, processor
from proxpgd.kernels.runtime.cache import Entries

# Numba's settings that change the machine code, besides the processor.
_SETTINGS = "OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"


def is_disabled() -> bool:
    """Say whether Numba has been told not to compile, by any of its means."""
    return bool(numba.config.DISABLE_JIT)


class Dispatcher(CPUDispatcher):  # type: ignore[misc]
    """Calls a kernel's machine code, or ``missing(*arguments)`` if it has none for their types."""

    def __init__(self, function: Any, entries: Entries, missing: Callable[..., Any]) -> None:
        if numba.config.CPU_FEATURES:
            processor.require_support(numba.config.CPU_FEATURES)
        # Symbols are named after the function, and those of two cached kernels must not clash.
        function.__qualname__ = entries.name
        options = {**linking.OPTIONS, "nogil": True}
        super().__init__(function, targetoptions=options, pipeline_class=linking.Pipeline)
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
        with global_compiler_lock:
            linking.declare_callees(self.py_func)
            self.compile(signature)
            result = self.overloads[signature]
            if not result.library.has_dynamic_globals:  # Those are addresses in this process.
                self._entries.save(self._key(signature), serialize.dumps(result._reduce()))

    def _key(self, signature: tuple[Any, ...]) -> str:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = [getattr(numba.config, name) for name in _SETTINGS]
        return repr((versions, settings, self.targetctx.codegen().magic_tuple(), str(signature)))
