"""64-byte vectors for kernels.

LLVM does not vectorise a filter by itself, and vectorises a sum only if it may reorder it. Explicit
vectors give both, with the same order of additions on every processor. Arithmetic and comparisons
work lane by lane, and a scalar operand stands for a vector of its copies.

Memory is reached through pointers, which cost no reference counting. The pointer ``None`` stands
for an absent array: a load gives the fill value, and a store does nothing.

Each operation is defined here, for the interpreter. `instructions` has its machine code, under the
same name, which must give the same bits.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.functions import Primitive
from proxpgd.kernels.runtime.jit import primitive

Pointer: TypeAlias = Any

LANES = 8
_DOUBLE, _SINGLE = np.dtype(np.float64), np.dtype(np.float32)


class _Pointer:
    """A place in a flat array."""

    __slots__ = "array", "at", "itemsize"

    def __init__(self, array: Array, at: int) -> None:
        self.array, self.at, self.itemsize = array, at, array.itemsize

    def __getitem__(self, index: int) -> Any:
        value = self.array[self.at + index]
        return np.float64(value) if type(value) is np.float32 else value

    def __setitem__(self, index: int, value: Any) -> None:
        self.array[self.at + index] = value


class _Singles(np.ndarray[Any, Any]):
    """A vector in single precision, to which a scalar operand is rounded."""

    def __array_ufunc__(self, ufunc: Any, method: Any, *operands: Any, **_: Any) -> Any:
        result = getattr(ufunc, method)(*(np.asarray(operand, _SINGLE) for operand in operands))
        return result.view(_Singles) if result.dtype == _SINGLE else result


def _vector(entries: Array) -> Any:
    return entries.view(_Singles) if entries.itemsize == 4 else entries


@primitive
def address(array: Any, index: int) -> Pointer:
    """Point at an entry of a contiguous array, which the kernel's caller must keep alive."""
    if type(array) is _Pointer:
        return _Pointer(array.array, array.at + int(index))
    return None if array is None else _Pointer(np.asarray(array).ravel("A"), int(index))


@primitive
def as_array(pointer: Pointer, count: int) -> Any:
    """Return entries as an array, which unlike a slice costs no atomic reference counting."""
    return pointer.array[pointer.at : pointer.at + count]


def local(size: int) -> Any:
    """Return an operation that points at ``size`` doubles on the stack of its caller."""

    def local() -> Pointer:
        return _Pointer(np.empty(size), 0)

    return Primitive(local, size)


@primitive
def pick(parameters: tuple[Any, ...], index: int, model: Any) -> tuple[Any, ...]:
    """Return each parameter's value at one entry, in the precision of ``model``."""
    return tuple(type(model)(p[index] if isinstance(p, np.ndarray) else p) for p in parameters)


@primitive
def lanes_like(pointer: Pointer) -> int:
    """Return the number of entries that `load_like` reads."""
    return int(64 // pointer.itemsize)


def _load(pointer: Pointer, index: int, stop: int, fill: float, dtype: Any, lanes: int) -> Any:
    start = pointer.at + index
    if stop - index >= lanes:
        return pointer.array[start : start + lanes].astype(dtype)
    vector = np.empty(lanes, dtype)
    vector.fill(fill)
    vector[: stop - index] = pointer.array[start : pointer.at + stop]
    return vector


@primitive
def load(pointer: Pointer, index: int, stop: int, fill: float) -> Any:
    """Return eight entries as doubles, with ``fill`` from ``stop`` on."""
    return fill if pointer is None else _load(pointer, index, stop, fill, _DOUBLE, LANES)


@primitive
def load_like(pointer: Pointer, index: int, stop: int, fill: float, model: Pointer) -> Any:
    """Load as `load` does, but a whole vector in the precision of the pointer ``model``."""
    if pointer is None:
        return fill
    return _vector(_load(pointer, index, stop, fill, model.array.dtype, 64 // model.itemsize))


@primitive
def load_strided(pointer: Pointer, stride: int, count: int) -> Any:
    """Load ``count`` entries that lie ``stride`` apart. Further lanes repeat the last."""
    rows = np.minimum(np.arange(LANES), count - 1)
    return pointer.array[pointer.at + stride * rows].astype(_DOUBLE)


@primitive
def store(pointer: Pointer, index: int, stop: int, vector: Any) -> None:
    """Store the lanes that fall before ``stop``."""
    start, count = pointer.at + index, stop - index
    if count >= len(vector):
        pointer.array[start : start + len(vector)] = vector
    else:
        pointer.array[start : start + count] = vector[:count]


@primitive
def pack(pointer: Pointer, index: int, capacity: int, mask: Any, vector: Any) -> None:
    """Store the lanes that ``mask`` selects, side by side.

    If ``capacity`` entries would hold the whole vector, the rest of its length may be overwritten.
    """
    if pointer is not None:
        chosen, start = vector[mask], pointer.at + index
        pointer.array[start : start + len(chosen)] = chosen


@primitive
def prefetch(pointer: Pointer, index: int) -> None:
    """Start to fetch an entry into the cache. It is only a hint, so any index is safe."""


@primitive
def clear(pointer: Pointer, count: int) -> None:
    """Set ``count`` entries to zero."""
    as_array(pointer, count).fill(0)


@primitive
def move(target: Pointer, source: Pointer, count: int) -> None:
    """Copy ``count`` entries between ranges that may overlap."""
    if target is not None:
        as_array(target, count)[:] = as_array(source, count)


@primitive
def to_boundary(pointer: Pointer) -> int:
    """Count the entries before the next cache line starts. The interpreter sees no lines."""
    return 0


@primitive
def count(mask: Any) -> int:
    """Count the lanes that a mask selects."""
    return int(mask.tobytes().count(1))


@primitive
def splat(value: float) -> Any:
    """Return eight copies of a double."""
    vector = np.empty(LANES)
    vector.fill(value)
    return vector


@primitive
def splat_like(pointer: Pointer, value: float) -> Any:
    """Return copies of a number, in the type that `load_like` gives."""
    return _vector(np.full(64 // pointer.itemsize, value, pointer.array.dtype))


def _where(mask: Any, a: Any, b: Any) -> Any:
    chosen = np.where(mask, a, b)
    return chosen if len(mask) == LANES else chosen.astype(_SINGLE).view(_Singles)


@primitive
def where(mask: Any, a: Any, b: Any) -> Any:
    """Take ``a`` where the mask is set, else ``b``."""
    return _where(mask, a, b)


@primitive
def maximum(a: Any, b: Any) -> Any:
    """Take the larger of each pair, and ``b`` if either is NaN."""
    return _where(a > b, a, b)


@primitive
def minimum(a: Any, b: Any) -> Any:
    """Take the smaller of each pair, and ``b`` if either is NaN."""
    return _where(a < b, a, b)


@primitive
def root(vector: Any) -> Any:
    """Return the square roots."""
    return np.sqrt(vector)


@primitive
def strip_sign(vector: Any, signed: bool) -> Any:
    """Return the absolute values, or the vector as it is if ``signed``."""
    return vector if signed else abs(vector)


@primitive
def restore_sign(vector: Any, original: Any, signed: bool) -> Any:
    """Give a non-negative vector the signs that `strip_sign` took from ``original``."""
    return vector if signed else np.copysign(vector, original)


@primitive
def widen(vector: Any) -> Any:
    """Return eight doubles with the same sum as the vector."""
    wide = np.asarray(vector, _DOUBLE)
    return wide if len(wide) == LANES else wide[:LANES] + wide[LANES:]


def _fold(lanes: list[Any], combine: Callable[[Any, Any], Any]) -> Any:
    """Combine the two halves of the lanes until one is left."""
    while half := len(lanes) // 2:
        lanes = list(map(combine, lanes[:half], lanes[half:]))
    return np.float64(lanes[0])


@primitive
def total(vector: Any) -> Any:
    """Add up the lanes, pairwise."""
    return _fold(vector.tolist() if len(vector) == LANES else list(vector), lambda a, b: a + b)


@primitive
def largest(vector: Any) -> Any:
    """Return the largest lane."""
    return _fold(vector.tolist(), lambda a, b: a if a > b else b)


@primitive
def smallest(vector: Any) -> Any:
    """Return the smallest lane."""
    return _fold(vector.tolist(), lambda a, b: a if a < b else b)


@primitive
def bit_midpoint(a: float, b: float) -> Any:
    """Return the double that has as many doubles between it and ``a`` as between it and ``b``."""

    def flip(bits: Any) -> Any:  # Negative doubles run backwards. This is its own inverse.
        return bits ^ ((bits >> 63) & (2**63 - 1))

    low, high = (flip(np.float64(end).view(np.int64)) for end in (a, b))
    return flip(low + (((high - low) >> 1) & (2**63 - 1))).view(np.float64)
