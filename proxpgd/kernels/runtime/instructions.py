"""The machine code of each operation in `simd` and `scheduler`, as portable LLVM instructions."""

import ctypes
import operator
import sys
from typing import Any

from llvmlite import binding, ir
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable

from proxpgd.kernels.runtime import packing
from proxpgd.kernels.runtime.vectors import (
    INDEX,
    LANE_INDEX,
    WIDE,
    Emitter,
    Vector,
    absent,
    operation,
    suffix_of,
    vector_among,
)

LANES = WIDE.lanes
# The system call that offers the core to another thread. Cached code finds it by this name.
_YIELD = "proxpgd_yield"
if sys.platform == "win32":
    _call = ctypes.windll.kernel32.SwitchToThread
else:
    _call = ctypes.CDLL(None).sched_yield
binding.add_symbol(_YIELD, ctypes.cast(_call, ctypes.c_void_p).value)

as_array = carray


@operation(lambda *_: types.int64)
def add(e: Emitter, pointer: Any, amount: Any) -> Any:
    amount = e.context.cast(e.ir, amount, e.kinds[1], types.int64)
    return e.ir.atomic_rmw("add", pointer, amount, "seq_cst")


@operation(lambda _: types.int64)
def read(e: Emitter, pointer: Any) -> Any:
    return e.ir.load_atomic(pointer, "seq_cst", 8)


@operation(lambda: types.none)
def give_way(e: Emitter) -> None:
    e.call(_YIELD, ir.IntType(32))


@operation(lambda parameters, _, model: types.UniTuple(model, len(parameters)))
def pick(e: Emitter, parameters: Any, index: Any, model: Any) -> Any:
    values = []
    for position, kind in enumerate(e.kinds[0]):
        value = e.ir.extract_value(parameters, position)
        if isinstance(kind, types.Array):
            data = e.context.make_array(kind)(e.context, e.ir, value).data
            value, kind = e.ir.load(e.ir.gep(data, [index])), kind.dtype
        values.append(e.context.cast(e.ir, value, kind, e.kinds[2]))
    return e.context.make_tuple(e.ir, e.result, values)


@operation(lambda array, _: array if absent(array) else types.CPointer(array.dtype))
def address(e: Emitter, array: Any, index: Any) -> Any:
    if absent(e.kinds[0]):
        return None
    if isinstance(e.kinds[0], types.Array):
        array = e.context.make_array(e.kinds[0])(e.context, e.ir, array).data
    return e.ir.gep(array, [index])


def local(size: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        memory = cgutils.alloca_once(builder, ir.DoubleType(), size=size)
        memory.align = 64
        return memory

    return intrinsic(lambda _: (types.CPointer(types.float64)(), generate))


@operation(lambda _: types.intp)
def lanes_like(e: Emitter, pointer: Any) -> Any:
    return INDEX(512 // e.kinds[0].dtype.bitwidth)


def _load(e: Emitter, pointer: Any, index: Any, stop: Any, fill: Any) -> Any:
    if absent(e.kinds[0]):
        return fill
    lanes, dtype = e.result.lanes, e.kinds[0].dtype
    padding = e.repeat(e.context.cast(e.ir, fill, e.kinds[3], dtype), lanes)
    source = e.ir.bitcast(e.ir.gep(pointer, [index]), padding.type.as_pointer())
    name = f"llvm.masked.load.{suffix_of(padding.type)}.p0"
    branches = e.whole_or_part(
        e.ir.sub(stop, index),
        lanes,
        lambda: e.ir.load(source, align=1, typ=padding.type),
        lambda mask: e.call(name, padding.type, source, LANE_INDEX(1), mask, padding),
    )
    loaded = e.ir.phi(padding.type)
    for value, block in branches:
        loaded.add_incoming(value, block)
    return e.convert(loaded, e.result.llvm.element)


load = operation(lambda p, *_: types.float64 if absent(p) else WIDE)(_load)


@operation(lambda p, *rest: types.float64 if absent(p) else Vector(rest[-1].dtype))
def load_like(e: Emitter, pointer: Any, index: Any, stop: Any, fill: Any, model: Any) -> Any:
    return _load(e, pointer, index, stop, fill)


@operation(lambda *_: WIDE)
def load_strided(e: Emitter, pointer: Any, stride: Any, count: Any) -> Any:
    last = e.ir.sub(count, INDEX(1))
    vector = ir.Constant(ir.VectorType(Vector(e.kinds[0].dtype).llvm.element, LANES), None)
    for lane in range(LANES):
        row = e.ir.select(e.ir.icmp_signed("<", INDEX(lane), last), INDEX(lane), last)
        entry = e.ir.load(e.ir.gep(pointer, [e.ir.mul(row, stride)]), align=1)
        vector = e.ir.insert_element(vector, entry, LANE_INDEX(lane))
    return e.convert(vector, ir.DoubleType())


@operation(lambda *_: types.none)
def store(e: Emitter, pointer: Any, index: Any, stop: Any, vector: Any) -> None:
    vector = e.convert(vector, Vector(e.kinds[0].dtype).llvm.element)
    target = e.ir.bitcast(e.ir.gep(pointer, [index]), vector.type.as_pointer())
    e.whole_or_part(
        e.ir.sub(stop, index),
        vector.type.count,
        lambda: e.ir.store(vector, target, align=1),
        lambda mask: e.store_some(vector, target, mask),
    )


@operation(lambda *_: types.none)
def pack(e: Emitter, pointer: Any, index: Any, capacity: Any, mask: Any, vector: Any) -> None:
    if not absent(e.kinds[0]):
        vector = e.convert(vector, Vector(e.kinds[0].dtype).llvm.element)
        packing.emit(e, e.ir.gep(pointer, [index]), capacity, mask, vector)


@operation(lambda *_: types.none)
def prefetch(e: Emitter, pointer: Any, index: Any) -> None:
    if not absent(e.kinds[0]):
        target = e.ir.bitcast(e.ir.gep(pointer, [index]), ir.IntType(8).as_pointer())
        e.call(
            "llvm.prefetch.p0", ir.VoidType(), target, LANE_INDEX(0), LANE_INDEX(3), LANE_INDEX(1)
        )


@operation(lambda *_: types.none)
def clear(e: Emitter, pointer: Any, count: Any) -> None:
    cgutils.memset(e.ir, pointer, e.ir.mul(count, INDEX(e.kinds[0].dtype.bitwidth // 8)), 0)


@operation(lambda *_: types.none)
def move(e: Emitter, target: Any, source: Any, count: Any) -> None:
    if not absent(e.kinds[0]):
        cgutils.raw_memmove(e.ir, target, source, count, e.kinds[0].dtype.bitwidth // 8)


@operation(lambda _: types.intp)
def to_boundary(e: Emitter, pointer: Any) -> Any:
    gap = e.ir.and_(e.ir.neg(e.ir.ptrtoint(pointer, INDEX)), INDEX(63))
    return e.ir.udiv(gap, INDEX(e.kinds[0].dtype.bitwidth // 8))


@operation(lambda _: types.intp)
def count(e: Emitter, mask: Any) -> Any:
    return e.count(mask)


@operation(lambda _: WIDE)
def splat(e: Emitter, value: Any) -> Any:
    return e.spread(value, e.kinds[0], e.result)


@operation(lambda pointer, _: Vector(pointer.dtype))
def splat_like(e: Emitter, pointer: Any, value: Any) -> Any:
    return e.spread(value, e.kinds[1], e.result)


@operation(lambda mask, *_: Vector(mask.dtype))
def where(e: Emitter, mask: Any, a: Any, b: Any) -> Any:
    return e.ir.select(mask, e.spread(a, e.kinds[1], e.result), e.spread(b, e.kinds[2], e.result))


@operation(vector_among)
def maximum(e: Emitter, a: Any, b: Any) -> Any:
    return e.larger(e.spread(a, e.kinds[0], e.result), e.spread(b, e.kinds[1], e.result))


@operation(vector_among)
def minimum(e: Emitter, a: Any, b: Any) -> Any:
    return e.smaller(e.spread(a, e.kinds[0], e.result), e.spread(b, e.kinds[1], e.result))


@operation(lambda vector: vector)
def root(e: Emitter, vector: Any) -> Any:
    return e.call(f"llvm.sqrt.{suffix_of(vector.type)}", vector.type, vector)


@operation(lambda vector, _: vector)
def strip_sign(e: Emitter, vector: Any, signed: Any) -> Any:
    bits, sign = e.sign_bits(vector, signed)
    return e.ir.bitcast(e.ir.and_(bits, e.ir.not_(sign)), vector.type)


@operation(lambda vector, *_: vector)
def restore_sign(e: Emitter, vector: Any, original: Any, signed: Any) -> Any:
    bits, sign = e.sign_bits(original, signed)
    merged = e.ir.or_(e.ir.bitcast(vector, bits.type), e.ir.and_(bits, sign))
    return e.ir.bitcast(merged, vector.type)


@operation(lambda _: WIDE)
def widen(e: Emitter, vector: Any) -> Any:
    return e.fold(e.convert(vector, ir.DoubleType()), e.ir.fadd, LANES)


@operation(lambda _: types.float64)
def total(e: Emitter, vector: Any) -> Any:
    return e.reduce(vector, e.ir.fadd)


@operation(lambda _: types.float64)
def largest(e: Emitter, vector: Any) -> Any:
    return e.reduce(vector, e.larger)


@operation(lambda _: types.float64)
def smallest(e: Emitter, vector: Any) -> Any:
    return e.reduce(vector, e.smaller)


@operation(lambda *_: types.float64)
def bit_midpoint(e: Emitter, a: Any, b: Any) -> Any:
    def flip(bits: Any) -> Any:  # Negative doubles run backwards. This is its own inverse.
        return e.ir.xor(bits, e.ir.lshr(e.ir.ashr(bits, INDEX(63)), INDEX(1)))

    low, high = flip(e.ir.bitcast(a, INDEX)), flip(e.ir.bitcast(b, INDEX))
    middle = e.ir.add(low, e.ir.lshr(e.ir.sub(high, low), INDEX(1)))
    return e.ir.bitcast(flip(middle), ir.DoubleType())


def _define(symbol: Any, instruction: str, *predicate: str) -> None:
    def result(a: Any, b: Any) -> Any:
        vector = vector_among(a, b)
        return Vector(vector.dtype, mask=True) if vector and predicate else vector

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        e = Emitter(context, builder, signature)
        vector = vector_among(*e.kinds)
        operands = (e.spread(arg, kind, vector) for arg, kind in zip(args, e.kinds, strict=True))
        return getattr(builder, instruction)(*predicate, *operands)

    type_callable(symbol)(lambda _: result)
    for kinds in (Vector, Vector), (Vector, types.Float), (types.Float, Vector):
        lower_builtin(symbol, *kinds)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
_define(operator.and_, "and_")
_define(operator.gt, "fcmp_ordered", ">")
_define(operator.ge, "fcmp_ordered", ">=")
_define(operator.lt, "fcmp_ordered", "<")
