"""The vector type of `instructions`, and the means to write an operation on it in LLVM."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

INDEX = ir.IntType(64)
LANE_INDEX = ir.IntType(32)
BIT = ir.IntType(1)


class Vector(types.Type):  # type: ignore[misc]
    """The type of a vector of ``dtype``, or of the mask that comparing two of them gives."""

    def __init__(self, dtype: Any, *, mask: bool = False) -> None:
        self.dtype, self.lanes = dtype, 512 // dtype.bitwidth
        element = BIT if mask else ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType()
        self.llvm = ir.VectorType(element, self.lanes)
        super().__init__(f"proxpgd.{'mask' if mask else 'vector'}({dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


WIDE = Vector(types.float64)


class Emitter:
    """LLVM instructions that several operations share."""

    def __init__(self, context: Any, builder: Any, signature: Any) -> None:
        self.context, self.ir, self.kinds = context, builder, signature.args
        self.result = signature.return_type

    def shuffle(self, vector: Any, lanes: Any) -> Any:
        order = ir.Constant(ir.VectorType(LANE_INDEX, len(lanes)), list(lanes))
        return self.ir.shuffle_vector(vector, vector, order)

    def repeat(self, scalar: Any, lanes: int) -> Any:
        empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
        return self.shuffle(self.ir.insert_element(empty, scalar, LANE_INDEX(0)), [0] * lanes)

    def spread(self, value: Any, kind: Any, vector: Vector) -> Any:
        if isinstance(kind, Vector):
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
        """Return the mask of the first ``count <= lanes`` lanes."""
        bits = self.ir.sub(self.ir.shl(INDEX(1), count), INDEX(1))
        return self.ir.bitcast(self.ir.trunc(bits, ir.IntType(lanes)), ir.VectorType(BIT, lanes))

    def count(self, mask: Any) -> Any:
        return self.ir.ctpop(
            self.ir.zext(self.ir.bitcast(mask, ir.IntType(mask.type.count)), INDEX)
        )

    def store_some(self, vector: Any, pointer: Any, mask: Any) -> None:
        target = self.ir.bitcast(pointer, vector.type.as_pointer())
        name = f"llvm.masked.store.{suffix_of(vector.type)}.p0"
        self.call(name, ir.VoidType(), vector, target, LANE_INDEX(1), mask)

    def whole_or_part(
        self, count: Any, lanes: int, whole: Callable[[], Any], part: Callable[[Any], Any]
    ) -> list[tuple[Any, Any]]:
        """Branch on whether a whole vector fits, and return each branch's value and block."""
        fits = self.ir.icmp_signed(">=", count, INDEX(lanes))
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
        return self.ir.extract_element(last, LANE_INDEX(0))

    def sign_bits(self, vector: Any, signed: Any) -> tuple[Any, Any]:
        """Return the bits of a vector, and a mask of its sign bits that is empty if ``signed``."""
        lanes = vector.type.count
        word = ir.IntType(512 // lanes)
        sign = self.ir.select(signed, word(0), word(1 << (word.width - 1)))
        return self.ir.bitcast(vector, ir.VectorType(word, lanes)), self.repeat(sign, lanes)


def suffix_of(vector: Any) -> str:
    return f"v{vector.count}f{64 if vector.element == ir.DoubleType() else 32}"


def operation(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Turn ``emit(emitter, *values)`` into an intrinsic whose type is ``result(*types)``."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = emit(Emitter(context, builder, signature), *args)
            return context.get_dummy_value() if value is None else value

        def typed(*kinds: Any) -> Any:
            return result(*kinds)(*kinds), generate

        # Numba reads the number of arguments from the signature, so it has to be spelled out.
        typer: Any = {
            0: lambda _: typed(),
            1: lambda _, a: typed(a),
            2: lambda _, a, b: typed(a, b),
            3: lambda _, a, b, c: typed(a, b, c),
            4: lambda _, a, b, c, d: typed(a, b, c, d),
            5: lambda _, a, b, c, d, e: typed(a, b, c, d, e),
        }[emit.__code__.co_argcount - 1]
        typer.__name__ = typer.__qualname__ = emit.__name__
        return intrinsic(typer)

    return decorate


def absent(kind: Any) -> bool:
    return isinstance(kind, types.NoneType)


def vector_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)
