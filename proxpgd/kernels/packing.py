"""The instructions for `simd.pack`, for which LLVM's portable form is slow on most processors."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from proxpgd.kernels.vectors import INDEX, LANE_INDEX, Emitter, suffix_of

# An AVX2 register, as its permutation sees it.
_WORDS = ir.VectorType(ir.FloatType(), 8)


def emit(e: Emitter, target: Any, capacity: Any, mask: Any, vector: Any) -> None:
    features = e.context.codegen().magic_tuple()[2]
    if "+avx512f" in features:
        _by_compression(e, target, capacity, mask, vector)
    elif "+avx2" in features:
        e.whole_or_part(
            capacity,
            vector.type.count,
            lambda: _by_table(e, target, mask, vector),
            lambda _: _by_lane(e, target, mask, vector),
        )
    else:
        _by_lane(e, target, mask, vector)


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


def _by_table(e: Emitter, target: Any, mask: Any, vector: Any) -> None:
    """Permute each register as a table says for its mask, and store the whole of it."""
    width = 2 if vector.type.element == ir.DoubleType() else 1
    lanes = _WORDS.count // width
    orders = []  # Four bits for each word of the result give its source.
    for bits in range(2**lanes):
        words = [word for word in range(_WORDS.count) if bits >> (word // width) & 1]
        orders.append(sum(word << 4 * place for place, word in enumerate(words)))
    entries = ir.Constant(ir.ArrayType(LANE_INDEX, len(orders)), orders)
    table = e.context.insert_unique_const(e.ir.module, f"proxpgd.packing.{lanes}", entries)
    shifts = ir.Constant(ir.VectorType(LANE_INDEX, _WORDS.count), list(range(0, 32, 4)))

    for start in range(0, vector.type.count, lanes):
        wanted, part = (e.shuffle(whole, range(start, start + lanes)) for whole in (mask, vector))
        row = e.ir.zext(e.ir.bitcast(wanted, ir.IntType(lanes)), INDEX)
        order = e.repeat(e.ir.load(e.ir.gep(table, [INDEX(0), row])), _WORDS.count)
        part, order = e.ir.bitcast(part, _WORDS), e.ir.lshr(order, shifts)
        packed = e.call("llvm.x86.avx2.permps", _WORDS, part, order)
        e.ir.store(packed, e.ir.bitcast(target, _WORDS.as_pointer()), align=1)
        target = e.ir.gep(target, [e.count(wanted)])


def _by_lane(e: Emitter, target: Any, mask: Any, vector: Any) -> None:
    """Send the unwanted lanes to a sink, where LLVM would branch on each."""
    sink = cgutils.alloca_once(e.ir, vector.type.element)
    for lane in map(LANE_INDEX, range(vector.type.count)):
        wanted = e.ir.extract_element(mask, lane)
        e.ir.store(e.ir.extract_element(vector, lane), e.ir.select(wanted, target, sink))
        target = e.ir.gep(target, [e.ir.zext(wanted, INDEX)])
