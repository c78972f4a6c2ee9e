"""Compile the functions that kernels call, as far as LLVM's intermediate code and no farther.

Numba's decorators would also generate machine code for each, which is never run, and do all of
it again for each integer literal among the arguments.
"""

import inspect
from functools import cache
from types import FunctionType
from typing import Any

from numba import types
from numba.core import codegen, compiler
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.typed_passes import NopythonRewrites
from numba.core.typing.templates import AbstractTemplate
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import typeof_impl

from proxpgd.kernels.runtime import instructions, scalars
from proxpgd.kernels.runtime.functions import Callee, Primitive, body_of, callees

# No ``fastmath`` flag is set: the kernels rely on NaN, infinity and the order of additions.
OPTIONS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}

_declared: set[Any] = set()


class _KernelLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that LLVM optimises once, when it is whole, and not also function by function."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Library(_KernelLibrary):
    """Code that is only ever linked into a kernel."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    """Numba's passes, without those for closures and array expressions, which kernels avoid."""

    def define_pipelines(self) -> list[Any]:
        state = self.state
        if state.library is None:
            state.library = _KernelLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        unused = InlineClosureLikes, NopythonRewrites
        manager.passes = [entry for entry in manager.passes if entry[0] not in unused]
        manager.finalize()
        return [manager]


@cache
def type_of(callee: Any) -> Any:
    """Return Numba's type for a primitive, a subroutine, or a plain function, which is inlined."""
    if isinstance(callee, Primitive):
        is_scalar = callee.function.__module__.endswith(("passes", "workspace"))
        entry = getattr(scalars if is_scalar else instructions, callee.function.__name__)
        made = entry(*callee.parameters) if callee.parameters else entry
        cpu_target.typing_context.refresh()
        cpu_target.target_context.refresh()
        return cpu_target.typing_context.resolve_value_type(made)
    body = body_of(callee)
    parameters = inspect.signature(body)

    def compiled(kinds: tuple[Any, ...]) -> Any:
        # What an inlined function calls is inlined too.
        inline = isinstance(callee, FunctionType) or ConfigStack().top().forceinline
        return _compile(body, kinds, inline)

    class Call(AbstractTemplate):  # type: ignore[misc]
        key = callee

        def generic(self, given: Any, named: Any) -> Any:
            bound = parameters.bind(*given, **named).arguments
            kinds = tuple(
                _general(bound[name]) if name in bound else types.Omitted(parameter.default)
                for name, parameter in parameters.parameters.items()
            )
            return compiled(kinds).signature.replace(pysig=parameters)

        def get_impl_key(self, signature: Any) -> Any:
            return compiled(signature.args).fndesc

    return types.Function(Call)


def _general(kind: Any) -> Any:
    """Return the type of a parameter, which is the same for all constants and for all fields."""
    return types.CPointer(kind.dtype) if isinstance(kind, scalars.Field) else types.unliteral(kind)


typeof_impl.register(Callee, lambda callee, context: type_of(callee))


def declare_callees(function: Any) -> None:
    """Let compiled code call the plain functions that a function names."""
    for callee in callees(function):
        if isinstance(callee, FunctionType) and callee not in _declared:
            _declared.add(callee)
            cpu_target.typing_context.insert_global(callee, type_of(callee))


@cache
def _compile(function: Any, kinds: tuple[Any, ...], inline: bool) -> Any:
    declare_callees(function)
    typing, target, flags = cpu_target.typing_context, cpu_target.target_context, compiler.Flags()
    cpu_target.options.parse_as_flags(flags, OPTIONS | {"forceinline": inline})
    flags.no_compile = flags.no_cpython_wrapper = True
    library = _Library(target.codegen(), function.__qualname__)
    result = compiler.compile_extra(
        typing, target, function, kinds, None, flags, {}, library, Pipeline
    )
    target.insert_user_function(result.fndesc, result.fndesc, [library])
    return result
