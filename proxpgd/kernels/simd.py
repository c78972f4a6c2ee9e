"""64-byte vectors for Numba kernels, as portable LLVM vector instructions.

LLVM does not vectorise a filter by itself, and vectorises a sum only if it may reorder it. Explicit
vectors give both, with the same order of additions on every processor. Arithmetic and comparisons
work lane by lane, and a scalar operand stands for a vector of its copies.

Memory is reached through pointers, which cost no reference counting. The pointer ``None`` stands
for an absent array: a load gives the fill value, and a store does nothing.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Pointer: TypeAlias = Any

LANES = 8
_INDEX = ir.IntType(64)
_LANE = ir.IntType(32)
_BIT = ir.IntType(1)


class _Vector(types.Type):  # type: ignore[misc]
    """The type of a vector of ``dtype``, or of the mask that comparing two of them gives."""

    def __init__(self, dtype: Any, *, mask: bool = False) -> None:
        self.dtype, self.lanes = dtype, 512 // dtype.bitwidth
        element = _BIT if mask else ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType()
        self.llvm = ir.VectorType(element, self.lanes)
        super().__init__(f"proxpgd.{'mask' if mask else 'vector'}({dtype})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


_WIDE = _Vector(types.float64)


class _Emitter:
    """LLVM instructions that several operations share."""

    def __init__(self, context: Any, builder: Any, signature: Any) -> None:
        self.context, self.ir, self.kinds = context, builder, signature.args
        self.result = signature.return_type

    def shuffle(self, vector: Any, lanes: Any) -> Any:
        order = ir.Constant(ir.VectorType(_LANE, len(lanes)), list(lanes))
        return self.ir.shuffle_vector(vector, vector, order)

    def repeat(self, scalar: Any, lanes: int) -> Any:
        empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
        return self.shuffle(self.ir.insert_element(empty, scalar, _LANE(0)), [0] * lanes)

    def spread(self, value: Any, kind: Any, vector: _Vector) -> Any:
        if isinstance(kind, _Vector):
            return value
        return self.repeat(self.context.cast(self.ir, value, kind, vector.dtype), vector.lanes)

    def convert(self, vector: Any, element: Any) -> Any:
        if vector.type.element == element:
            return vector
        change = self.ir.fpext if element == ir.DoubleType() else self.ir.fptrunc
        return change(vector, ir.VectorType(element, vector.type.count))

    def call(self, name: str, result: Any, *args: Any) -> Any:
        kind = ir.FunctionType(result, [arg.type for arg in args])
        return self.ir.call(cgutils.get_or_insert_function(self.ir.module, kind, name), args)

    def first(self, count: Any, lanes: int) -> Any:
        """Return the mask of the first ``count < lanes`` lanes."""
        bits = self.ir.sub(self.ir.shl(_INDEX(1), count), _INDEX(1))
        return self.ir.bitcast(self.ir.trunc(bits, ir.IntType(lanes)), ir.VectorType(_BIT, lanes))

    def whole_or_part(
        self, count: Any, lanes: int, whole: Callable[[], Any], part: Callable[[Any], Any]
    ) -> list[tuple[Any, Any]]:
        """Branch on whether a whole vector fits, and return each branch's value and block."""
        fits = self.ir.icmp_signed(">=", count, _INDEX(lanes))
        with self.ir.if_else(fits, likely=True) as (then, otherwise):
            with then:
                full = whole(), self.ir.block
            with otherwise:
                partial = part(self.first(count, lanes)), self.ir.block
        return [full, partial]

    def larger(self, a: Any, b: Any) -> Any:
        return self.ir.select(self.ir.fcmp_ordered(">", a, b), a, b)

    def smaller(self, a: Any, b: Any) -> Any:
        return self.ir.select(self.ir.fcmp_ordered("<", a, b), a, b)

    def fold(self, vector: Any, combine: Callable[[Any, Any], Any], lanes: int) -> Any:
        """Combine the halves of a vector until it has the given number of lanes."""
        while (count := vector.type.count) > lanes:
            low, high = range(count // 2), range(count // 2, count)
            vector = combine(self.shuffle(vector, low), self.shuffle(vector, high))
        return vector

    def reduce(self, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
        last = self.convert(self.fold(vector, combine, 1), ir.DoubleType())
        return self.ir.extract_element(last, _LANE(0))

    def sign_bits(self, vector: Any, signed: Any) -> tuple[Any, Any]:
        """Return the bits of a vector, and a mask of its sign bits that is empty if ``signed``."""
        lanes = vector.type.count
        word = ir.IntType(512 // lanes)
        sign = self.ir.select(signed, word(0), word(1 << (word.width - 1)))
        return self.ir.bitcast(vector, ir.VectorType(word, lanes)), self.repeat(sign, lanes)


def _suffix(vector: Any) -> str:
    return f"v{vector.count}f{64 if vector.element == ir.DoubleType() else 32}"


def _operation(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Turn ``emit(emitter, *values)`` into an intrinsic whose type is ``result(*types)``."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = emit(_Emitter(context, builder, signature), *args)
            return context.get_dummy_value() if value is None else value

        def typed(*kinds: Any) -> Any:
            return result(*kinds)(*kinds), generate

        # Numba reads the number of arguments from the signature, so it has to be spelled out.
        typer: Any = {
            1: lambda _, a: typed(a),
            2: lambda _, a, b: typed(a, b),
            3: lambda _, a, b, c: typed(a, b, c),
            4: lambda _, a, b, c, d: typed(a, b, c, d),
            5: lambda _, a, b, c, d, e: typed(a, b, c, d, e),
        }[emit.__code__.co_argcount - 1]
        typer.__name__ = typer.__qualname__ = emit.__name__
        return intrinsic(typer)

    return decorate


def _absent(kind: Any) -> bool:
    return isinstance(kind, types.NoneType)


def _vector_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _Vector)), None)


@_operation(lambda array, _: array if _absent(array) else types.CPointer(array.dtype))
def address(e: _Emitter, array: Any, index: Any) -> Any:
    """Point at an entry of a contiguous array, which the kernel's caller must keep alive."""
    if _absent(e.kinds[0]):
        return None
    if isinstance(e.kinds[0], types.Array):
        array = e.context.make_array(e.kinds[0])(e.context, e.ir, array).data
    return e.ir.gep(array, [index])


def local(size: int) -> Any:
    """Return an intrinsic that points at ``size`` doubles on the stack of its caller."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        memory = cgutils.alloca_once(builder, ir.DoubleType(), size=size)
        memory.align = 64
        return memory

    return intrinsic(lambda _: (types.CPointer(types.float64)(), generate))


@_operation(lambda _: types.intp)
def lanes_like(e: _Emitter, pointer: Any) -> Any:
    """Return the number of entries that `load_like` reads."""
    return _INDEX(512 // e.kinds[0].dtype.bitwidth)


def _load(e: _Emitter, pointer: Any, index: Any, stop: Any, fill: Any) -> Any:
    if _absent(e.kinds[0]):
        return fill
    lanes, dtype = e.result.lanes, e.kinds[0].dtype
    padding = e.repeat(e.context.cast(e.ir, fill, e.kinds[3], dtype), lanes)
    source = e.ir.bitcast(e.ir.gep(pointer, [index]), padding.type.as_pointer())
    name = f"llvm.masked.load.{_suffix(padding.type)}.p0"
    branches = e.whole_or_part(
        e.ir.sub(stop, index),
        lanes,
        lambda: e.ir.load(source, align=1, typ=padding.type),
        lambda mask: e.call(name, padding.type, source, _LANE(1), mask, padding),
    )
    loaded = e.ir.phi(padding.type)
    for value, block in branches:
        loaded.add_incoming(value, block)
    return e.convert(loaded, e.result.llvm.element)


# load(pointer, index, stop, fill) gives eight entries as doubles, with ``fill`` from ``stop`` on.
load = _operation(lambda p, *_: types.float64 if _absent(p) else _WIDE)(_load)


@_operation(lambda p, *rest: types.float64 if _absent(p) else _Vector(rest[-1].dtype))
def load_like(e: _Emitter, pointer: Any, index: Any, stop: Any, fill: Any, model: Any) -> Any:
    """Load as `load` does, but a whole vector in the precision of the pointer ``model``."""
    return _load(e, pointer, index, stop, fill)


@_operation(lambda *_: _WIDE)
def load_strided(e: _Emitter, pointer: Any, stride: Any, count: Any) -> Any:
    """Load ``count`` entries that lie ``stride`` apart. Further lanes repeat the last."""
    last = e.ir.sub(count, _INDEX(1))
    vector = ir.Constant(ir.VectorType(_Vector(e.kinds[0].dtype).llvm.element, LANES), None)
    for lane in range(LANES):
        row = e.ir.select(e.ir.icmp_signed("<", _INDEX(lane), last), _INDEX(lane), last)
        entry = e.ir.load(e.ir.gep(pointer, [e.ir.mul(row, stride)]), align=1)
        vector = e.ir.insert_element(vector, entry, _LANE(lane))
    return e.convert(vector, ir.DoubleType())


@_operation(lambda *_: types.none)
def store(e: _Emitter, pointer: Any, index: Any, stop: Any, vector: Any) -> None:
    """Store the lanes that fall before ``stop``."""
    vector = e.convert(vector, _Vector(e.kinds[0].dtype).llvm.element)
    target = e.ir.bitcast(e.ir.gep(pointer, [index]), vector.type.as_pointer())
    name = f"llvm.masked.store.{_suffix(vector.type)}.p0"
    e.whole_or_part(
        e.ir.sub(stop, index),
        vector.type.count,
        lambda: e.ir.store(vector, target, align=1),
        lambda mask: e.call(name, ir.VoidType(), vector, target, _LANE(1), mask),
    )


@_operation(lambda *_: types.none)
def pack(e: _Emitter, pointer: Any, index: Any, mask: Any, vector: Any) -> None:
    """Store the lanes that ``mask`` selects, side by side."""
    if _absent(e.kinds[0]):
        return
    vector = e.convert(vector, _Vector(e.kinds[0].dtype).llvm.element)
    target = e.ir.gep(pointer, [index])
    if "+avx512f" in e.context.codegen().magic_tuple()[2]:
        name = f"llvm.masked.compressstore.{_suffix(vector.type)}"
        e.call(name, ir.VoidType(), vector, target, mask)
        return
    # Elsewhere LLVM would branch on each lane. Sending unwanted lanes to a sink does not.
    sink = cgutils.alloca_once(e.ir, vector.type.element)
    for lane in map(_LANE, range(vector.type.count)):
        wanted = e.ir.extract_element(mask, lane)
        e.ir.store(e.ir.extract_element(vector, lane), e.ir.select(wanted, target, sink))
        target = e.ir.gep(target, [e.ir.zext(wanted, _INDEX)])


@_operation(lambda *_: types.none)
def prefetch(e: _Emitter, pointer: Any, index: Any) -> None:
    """Start to fetch an entry into the cache. It is only a hint, so any index is safe."""
    if not _absent(e.kinds[0]):
        target = e.ir.bitcast(e.ir.gep(pointer, [index]), ir.IntType(8).as_pointer())
        e.call("llvm.prefetch.p0", ir.VoidType(), target, _LANE(0), _LANE(3), _LANE(1))


@_operation(lambda *_: types.none)
def clear(e: _Emitter, pointer: Any, count: Any) -> None:
    """Set ``count`` entries to zero."""
    cgutils.memset(e.ir, pointer, e.ir.mul(count, _INDEX(e.kinds[0].dtype.bitwidth // 8)), 0)


@_operation(lambda *_: types.none)
def move(e: _Emitter, target: Any, source: Any, count: Any) -> None:
    """Copy ``count`` entries between ranges that may overlap."""
    if not _absent(e.kinds[0]):
        cgutils.raw_memmove(e.ir, target, source, count, e.kinds[0].dtype.bitwidth // 8)


@_operation(lambda _: types.intp)
def to_boundary(e: _Emitter, pointer: Any) -> Any:
    """Count the entries before the next cache line starts."""
    gap = e.ir.and_(e.ir.neg(e.ir.ptrtoint(pointer, _INDEX)), _INDEX(63))
    return e.ir.udiv(gap, _INDEX(e.kinds[0].dtype.bitwidth // 8))


@_operation(lambda _: types.intp)
def count(e: _Emitter, mask: Any) -> Any:
    """Count the lanes that a mask selects."""
    return e.ir.ctpop(e.ir.zext(e.ir.bitcast(mask, ir.IntType(mask.type.count)), _INDEX))


@_operation(lambda _: _WIDE)
def splat(e: _Emitter, value: Any) -> Any:
    """Return eight copies of a double."""
    return e.spread(value, e.kinds[0], e.result)


@_operation(lambda pointer, _: _Vector(pointer.dtype))
def splat_like(e: _Emitter, pointer: Any, value: Any) -> Any:
    """Return copies of a number, in the type that `load_like` gives."""
    return e.spread(value, e.kinds[1], e.result)


@_operation(lambda mask, *_: _Vector(mask.dtype))
def where(e: _Emitter, mask: Any, a: Any, b: Any) -> Any:
    """Take ``a`` where the mask is set, else ``b``."""
    return e.ir.select(mask, e.spread(a, e.kinds[1], e.result), e.spread(b, e.kinds[2], e.result))


@_operation(_vector_among)
def maximum(e: _Emitter, a: Any, b: Any) -> Any:
    """Take the larger of each pair, and ``b`` if either is NaN."""
    return e.larger(e.spread(a, e.kinds[0], e.result), e.spread(b, e.kinds[1], e.result))


@_operation(_vector_among)
def minimum(e: _Emitter, a: Any, b: Any) -> Any:
    """Take the smaller of each pair, and ``b`` if either is NaN."""
    return e.smaller(e.spread(a, e.kinds[0], e.result), e.spread(b, e.kinds[1], e.result))


@_operation(lambda vector: vector)
def root(e: _Emitter, vector: Any) -> Any:
    """Return the square roots."""
    return e.call(f"llvm.sqrt.{_suffix(vector.type)}", vector.type, vector)


@_operation(lambda vector, _: vector)
def strip_sign(e: _Emitter, vector: Any, signed: Any) -> Any:
    """Return the absolute values, or the vector as it is if ``signed``."""
    bits, sign = e.sign_bits(vector, signed)
    return e.ir.bitcast(e.ir.and_(bits, e.ir.not_(sign)), vector.type)


@_operation(lambda vector, *_: vector)
def restore_sign(e: _Emitter, vector: Any, original: Any, signed: Any) -> Any:
    """Give a non-negative vector the signs that `strip_sign` took from ``original``."""
    bits, sign = e.sign_bits(original, signed)
    merged = e.ir.or_(e.ir.bitcast(vector, bits.type), e.ir.and_(bits, sign))
    return e.ir.bitcast(merged, vector.type)


@_operation(lambda _: _WIDE)
def widen(e: _Emitter, vector: Any) -> Any:
    """Return eight doubles with the same sum as the vector."""
    return e.fold(e.convert(vector, ir.DoubleType()), e.ir.fadd, LANES)


@_operation(lambda _: types.float64)
def total(e: _Emitter, vector: Any) -> Any:
    """Add up the lanes, pairwise."""
    return e.reduce(vector, e.ir.fadd)


@_operation(lambda _: types.float64)
def largest(e: _Emitter, vector: Any) -> Any:
    """Return the largest lane."""
    return e.reduce(vector, e.larger)


@_operation(lambda _: types.float64)
def smallest(e: _Emitter, vector: Any) -> Any:
    """Return the smallest lane."""
    return e.reduce(vector, e.smaller)


@_operation(lambda *_: types.float64)
def bit_midpoint(e: _Emitter, a: Any, b: Any) -> Any:
    """Return the double that has as many doubles between it and ``a`` as between it and ``b``."""

    def flip(bits: Any) -> Any:  # Negative doubles run backwards. This is its own inverse.
        return e.ir.xor(bits, e.ir.lshr(e.ir.ashr(bits, _INDEX(63)), _INDEX(1)))

    low, high = flip(e.ir.bitcast(a, _INDEX)), flip(e.ir.bitcast(b, _INDEX))
    middle = e.ir.add(low, e.ir.lshr(e.ir.sub(high, low), _INDEX(1)))
    return e.ir.bitcast(flip(middle), ir.DoubleType())


def _define(symbol: Any, instruction: str, *predicate: str) -> None:
    """Give a Python operator its lane-by-lane meaning."""

    def result(a: Any, b: Any) -> Any:
        vector = _vector_among(a, b)
        return _Vector(vector.dtype, mask=True) if vector and predicate else vector

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        e = _Emitter(context, builder, signature)
        vector = _vector_among(*e.kinds)
        operands = (e.spread(arg, kind, vector) for arg, kind in zip(args, e.kinds, strict=True))
        return getattr(builder, instruction)(*predicate, *operands)

    type_callable(symbol)(lambda _: result)
    for kinds in (_Vector, _Vector), (_Vector, types.Float), (types.Float, _Vector):
        lower_builtin(symbol, *kinds)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
_define(operator.and_, "and_")
_define(operator.gt, "fcmp_ordered", ">")
_define(operator.ge, "fcmp_ordered", ">=")
_define(operator.lt, "fcmp_ordered", "<")
