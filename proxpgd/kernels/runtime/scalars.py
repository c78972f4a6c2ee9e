"""The machine code of the operations in `passes` and `workspace`."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from proxpgd.kernels.runtime.vectors import INDEX, Emitter, operation

each, root, exponential = range, math.sqrt, math.exp
logarithm, logarithm_of_one_plus = math.log, math.log1p

_KINDS = {
    "size": types.int64,
    "integer": types.int64,
    "number": types.float64,
    "indices": types.CPointer(types.int64),
    "reals": types.CPointer(types.float64),
}


def _common(*kinds: Any) -> Any:
    return types.float64 if types.float64 in kinds else types.int64


def _cast(e: Emitter, value: Any, position: int, kind: Any = None) -> Any:
    return e.context.cast(e.ir, value, e.kinds[position], kind or e.result)


@operation(lambda _: types.int64)
def index(e: Emitter, i: Any) -> Any:
    return i


@operation(lambda array: types.CPointer(array.dtype))
def pointer(e: Emitter, array: Any) -> Any:
    return e.context.make_array(e.kinds[0])(e.context, e.ir, array).data


@operation(lambda array, _: array)
def after(e: Emitter, array: Any, start: Any) -> Any:
    return e.ir.gep(array, [start])


@operation(lambda _, a, b: _common(a, b))
def where(e: Emitter, condition: Any, a: Any, b: Any) -> Any:
    return e.ir.select(_cast(e, condition, 0, types.boolean), _cast(e, a, 1), _cast(e, b, 2))


@operation(lambda *_: types.float64)
def larger(e: Emitter, a: Any, b: Any) -> Any:
    return e.larger(_cast(e, a, 0), _cast(e, b, 1))


@operation(lambda *_: types.float64)
def smaller(e: Emitter, a: Any, b: Any) -> Any:
    return e.smaller(_cast(e, a, 0), _cast(e, b, 1))


@operation(lambda _: types.float64)
def total(e: Emitter, x: Any) -> Any:
    return _cast(e, x, 0)


@operation(lambda *_: types.float64)
def largest(e: Emitter, so_far: Any, x: Any) -> Any:
    return e.larger(x, so_far)


@operation(lambda *_: types.none)
def add_at(e: Emitter, array: Any, at: Any, x: Any) -> None:
    place = e.ir.gep(array, [at])
    e.ir.store(e.ir.fadd(e.ir.load(place), x), place)


@operation(lambda *_: types.none)
def raise_at(e: Emitter, array: Any, at: Any, x: Any) -> None:
    place = e.ir.gep(array, [at])
    e.ir.store(e.larger(x, e.ir.load(place)), place)


@operation(lambda *_: types.none)
def put(e: Emitter, array: Any, at: Any, condition: Any, x: Any) -> None:
    with e.ir.if_then(condition):
        e.ir.store(x, e.ir.gep(array, [at]))


@operation(lambda *_: types.int64)
def append(e: Emitter, array: Any, count: Any, condition: Any, x: Any) -> Any:
    with e.ir.if_then(condition):
        e.ir.store(x, e.ir.gep(array, [count]))
    return e.ir.add(count, e.ir.zext(condition, INDEX))


class _Workspace(types.Type):  # type: ignore[misc]
    """A pointer to the first word of a block with these fields."""

    def __init__(self, fields: tuple[tuple[str, str], ...]) -> None:
        self.fields = {name: (at, kind) for at, (name, kind) in enumerate(fields)}
        super().__init__(f"workspace{len(fields)}{fields[-1][0]}")


@register_model(_Workspace)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, INDEX.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Workspace

    def generic_resolve(self, w: _Workspace, name: str) -> Any:
        return _KINDS[w.fields[name][1]] if name in w.fields else None


def _word(builder: Any, w: Any, at: Any, kind: str) -> Any:
    place = builder.gep(w, [at])
    is_real = kind in ("number", "reals")
    return builder.bitcast(place, ir.DoubleType().as_pointer()) if is_real else place


def _get(context: Any, builder: Any, own: _Workspace, w: Any, name: str) -> Any:
    at, kind = own.fields[name]
    if kind in ("integer", "number"):
        return builder.load(_word(builder, w, INDEX(at), kind))
    # Sizes and places never change, so LLVM may load them once, before a loop.
    word = builder.load(builder.gep(w, [INDEX(at)]))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word if kind == "size" else _word(builder, w, word, kind)


def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (own, given), (w, value) = signature.args, arguments
    at, kind = own.fields[name]
    value = context.cast(builder, value, given, _KINDS[kind])
    builder.store(value, _word(builder, w, INDEX(at), kind))


lower_getattr_generic(_Workspace)(_get)
lower_setattr_generic(_Workspace)(_set)


def opened(*fields: tuple[str, str]) -> Any:
    def opened(e: Emitter, memory: Any) -> Any:
        data = e.context.make_array(e.kinds[0])(e.context, e.ir, memory).data
        return e.ir.bitcast(data, INDEX.as_pointer())

    return operation(lambda _: _Workspace(fields))(opened)


@operation(lambda *_: types.boolean)
def ask(e: Emitter, w: Any, request: Any, source: Any, target: Any) -> Any:
    def word(name: str) -> Any:
        return e.ir.gep(w, [INDEX(e.kinds[0].fields[name][0])])

    e.ir.store(request, word("_request"))
    for name, array in ("_source", source), ("_target", target):
        distance = e.ir.sub(e.ir.ptrtoint(array, INDEX), e.ir.ptrtoint(w, INDEX))
        e.ir.store(e.ir.ashr(distance, INDEX(3)), word(name))
    address, before = e.ir.load(word("_callback")), e.ir.block
    with e.ir.if_then(e.ir.icmp_signed("!=", address, INDEX(0))):
        function = e.ir.inttoptr(address, ir.FunctionType(INDEX, []).as_pointer())
        answered, inside = e.ir.call(function, []), e.ir.block
    answer = e.ir.phi(INDEX)
    answer.add_incoming(INDEX(0), before)
    answer.add_incoming(answered, inside)
    return e.ir.icmp_signed("!=", answer, INDEX(0))
