"""The instructions for `simd.pack`, for which LLVM's portable form is slow on most processors."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from proxpgd.kernels.runtime.processor import x86_features
from proxpgd.kernels.runtime.vectors import BIT, INDEX, LANE_INDEX, Emitter, suffix_of

# An AVX2 register, as its permutation sees it.
_WORDS = ir.VectorType(ir.FloatType(), 8)
_ORDER = ir.VectorType(ir.IntType(8), _WORDS.count)


def emit(e: Emitter, target: Any, capacity: Any, mask: Any, vector: Any) -> None:
    triple, _, listed = e.context.codegen().magic_tuple()
    features = x86_features(triple, listed)
    if "avx512f" in features:
        _by_compression(e, target, capacity, mask, vector)
        return
    # Without mask registers, a mask that crosses a branch is narrowed and widened again.
    bits = e.ir.zext(e.ir.bitcast(mask, ir.IntType(mask.type.count)), INDEX)
    if "avx2" in features:
        e.whole_or_part(
            capacity,
            vector.type.count,
            lambda: _by_table(e, target, bits, vector),
            lambda _: _by_lane(e, target, bits, vector),
        )
    else:
        _by_lane(e, target, bits, vector)


def _by_compression(e: Emitter, target: Any, capacity: Any, mask: Any, vector: Any) -> None:
    """Compress in a register. Doing it straight to memory is several times slower on Zen 4."""
    name = f"llvm.x86.avx512.mask.compress.{suffix_of(vector.type)}"
    packed = e.call(name, vector.type, vector, vector, mask)
    e.whole_or_part(
        capacity,
        vector.type.count,
        lambda: e.ir.store(packed, e.ir.bitcast(target, packed.type.as_pointer()), align=1),
        lambda _: e.store_some(packed, target, e.first(e.count(mask), vector.type.count)),
    )


def _by_table(e: Emitter, target: Any, bits: Any, vector: Any) -> None:
    """Permute each register as a table says for its mask, and store the whole of it."""
    width = 2 if vector.type.element == ir.DoubleType() else 1
    lanes = _WORDS.count // width
    orders = bytearray()  # A byte for each word of the result gives its source.
    for pattern in range(2**lanes):
        words = [word for word in range(_WORDS.count) if pattern >> (word // width) & 1]
        orders += bytes(words).ljust(_WORDS.count, b"\0")
    entries = cgutils.make_bytearray(orders)
    table = e.context.insert_unique_const(e.ir.module, f"proxpgd.packing.{lanes}", entries)
    rows = e.ir.bitcast(table, _ORDER.as_pointer())

    for start in range(0, vector.type.count, lanes):
        row = e.ir.and_(e.ir.lshr(bits, INDEX(start)), INDEX(2**lanes - 1))
        order = e.ir.load(e.ir.gep(rows, [row]), align=1)
        order = e.ir.zext(order, ir.VectorType(LANE_INDEX, _WORDS.count))
        part = e.ir.bitcast(e.shuffle(vector, range(start, start + lanes)), _WORDS)
        packed = e.call("llvm.x86.avx2.permps", _WORDS, part, order)
        e.ir.store(packed, e.ir.bitcast(target, _WORDS.as_pointer()), align=1)
        target = e.ir.gep(target, [e.ir.ctpop(row)])


def _by_lane(e: Emitter, target: Any, bits: Any, vector: Any) -> None:
    """Send the unwanted lanes to a sink, where LLVM would branch on each."""
    sink = cgutils.alloca_once(e.ir, vector.type.element)
    for lane in range(vector.type.count):
        wanted = e.ir.trunc(e.ir.lshr(bits, INDEX(lane)), BIT)
        entry = e.ir.extract_element(vector, LANE_INDEX(lane))
        e.ir.store(entry, e.ir.select(wanted, target, sink))
        target = e.ir.gep(target, [e.ir.zext(wanted, INDEX)])
