"""The machine code of the operations in `passes` and `workspace`."""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

from proxpgd.kernels.runtime.vectors import INDEX, Emitter, operation

each, root, exponential = range, math.sqrt, math.exp
logarithm, logarithm_of_one_plus = math.log, math.log1p

_KINDS = {
    "size": types.int64,
    "integer": types.int64,
    "number": types.float64,
    "indices": types.int64,
    "reals": types.float64,
}


class Field(types.CPointer):  # type: ignore[misc]
    """A pointer into one array of a workspace. LLVM is told that no other field overlaps it.

    Without that, it would vectorise no loop over more than a few of them.
    """

    def __init__(self, dtype: Any, field: str) -> None:
        super().__init__(dtype)
        self.field, self.name = field, f"{dtype}*{field}"

    @property
    def key(self) -> Any:
        return self.dtype, self.field

    def unify(self, context: Any, other: Any) -> Any:
        is_alike = isinstance(other, types.CPointer) and other.dtype == self.dtype
        return types.CPointer(self.dtype) if is_alike else None

    def can_convert_to(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == types.CPointer(self.dtype) else None


register_model(Field)(models.PointerModel)
lower_cast(Field, types.CPointer)(lambda context, builder, source, target, pointer: pointer)


def _tagged(builder: Any, access: Any, field: str) -> Any:
    """Mark a load or a store for type-based alias analysis, with a type for each field."""
    add = builder.module.add_metadata
    kind = add([field, add(["workspace"]), INDEX(0)])
    access.set_metadata("tbaa", add([kind, kind, INDEX(0)]))
    return access


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    load = builder.load(builder.gep(arguments[0], arguments[1:]))
    return _tagged(builder, load, signature.args[0].field)


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    store = builder.store(arguments[2], builder.gep(arguments[0], arguments[1:2]))
    _tagged(builder, store, signature.args[0].field)


lower_builtin(operator.getitem, Field, types.Integer)(_load)
lower_builtin(operator.setitem, Field, types.Integer, types.Any)(_store)


class _Summand(types.Type):  # type: ignore[misc]
    """A number that a loop may add to its sum in any order."""


_SUMMAND = _Summand("summand")


@register_model(_Summand)
class _SummandModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.DoubleType())


for _add in operator.add, operator.iadd:
    type_callable(_add)(lambda _: lambda a, b: types.float64 if b == _SUMMAND else None)
    lower_builtin(_add, types.float64, _Summand)(
        lambda context, builder, signature, terms: builder.fadd(*terms, flags=["reassoc"])
    )


def _common(*kinds: Any) -> Any:
    return types.float64 if types.float64 in kinds else types.int64


def _cast(e: Emitter, value: Any, position: int, kind: Any = None) -> Any:
    return e.context.cast(e.ir, value, e.kinds[position], kind or e.result)


@operation(lambda *_: types.range_state64_type)
def each_part(e: Emitter, starts: Any, count: Any) -> Any:
    return e.context.get_function(range, e.result(types.int64))(e.ir, [count])


@operation(lambda array, *_: types.CPointer(array.dtype))
def part(e: Emitter, array: Any, starts: Any, c: Any) -> Any:
    return e.ir.gep(array, [e.ir.load(e.ir.gep(starts, [c]))])


@operation(lambda *_: types.int64)
def length_of(e: Emitter, starts: Any, c: Any) -> Any:
    start, stop = (e.ir.load(e.ir.gep(starts, [at])) for at in (c, e.ir.add(c, INDEX(1))))
    return e.ir.sub(stop, start)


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


@operation(lambda _: _SUMMAND)
def total(e: Emitter, x: Any) -> Any:
    return _cast(e, x, 0, types.float64)


@operation(lambda *_: types.float64)
def largest(e: Emitter, so_far: Any, x: Any) -> Any:
    """Numbers that are not negative have the order of their bits, in which LLVM may reorder."""
    bits = (e.ir.bitcast(one, INDEX) for one in (so_far, e.larger(x, x.type(0))))
    return e.ir.bitcast(e.call("llvm.smax.i64", INDEX, *bits), x.type)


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
        if name not in w.fields:
            return None
        kind = w.fields[name][1]
        return Field(_KINDS[kind], name) if kind in ("indices", "reals") else _KINDS[kind]


def _word(builder: Any, w: Any, at: Any, kind: str) -> Any:
    place = builder.gep(w, [at])
    is_real = kind in ("number", "reals")
    return builder.bitcast(place, ir.DoubleType().as_pointer()) if is_real else place


def _get(context: Any, builder: Any, own: _Workspace, w: Any, name: str) -> Any:
    at, kind = own.fields[name]
    if kind in ("integer", "number"):
        return _tagged(builder, builder.load(_word(builder, w, INDEX(at), kind)), name)
    # Sizes and places never change, so LLVM may load them once, before a loop.
    word = builder.load(builder.gep(w, [INDEX(at)]))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word if kind == "size" else _word(builder, w, word, kind)


def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (own, given), (w, value) = signature.args, arguments
    at, kind = own.fields[name]
    value = context.cast(builder, value, given, _KINDS[kind])
    _tagged(builder, builder.store(value, _word(builder, w, INDEX(at), kind)), name)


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
