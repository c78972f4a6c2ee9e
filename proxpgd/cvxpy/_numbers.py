"""The numbers of a model: floats, flat arrays, or expressions in its parameters.

A single number stands for every entry. Code that is written with these functions gives plain arrays
for a model with no parameters, and otherwise expressions that a `Solver` follows.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from proxpgd._arrays import EPS, Array, Shape
from proxpgd._parameters import Expression, _applied

Numbers = Any
Values = Mapping[str, Any]
# Terms that cancel to this share of their magnitudes were meant to cancel. What is left would count
# in full, since a solver is blind to the units of a row: ``A == A.T`` would become a constraint.
_CANCELLED = 16 * EPS


def varies(x: Numbers) -> bool:
    return isinstance(x, Expression)


def first_value(x: Numbers) -> Any:
    return x.value if isinstance(x, Expression) else x


def now(x: Numbers, values: Values) -> Any:
    """Return the numbers for these values of the parameters."""
    return x.evaluate(values) if isinstance(x, Expression) else x


def is_single(x: Numbers) -> bool:
    return not getattr(x, "ndim", 0)


def equals(x: Numbers, number: float) -> bool:
    """Return whether every entry is this number, whatever the parameters are."""
    if isinstance(x, float):
        return bool(x == number)
    return not isinstance(x, Expression) and bool((x == number).all())


def lifted(function: Callable[..., Any], *args: Numbers) -> Numbers:
    """Call a function that returns an array, now and for each later value of its arguments."""
    return _applied(function, args) if any(map(varies, args)) else function(*args)


def times(a: Numbers, b: Numbers) -> Numbers:
    if isinstance(a, float) and a in (0, 1):
        return b if a else a
    if isinstance(b, float) and b in (0, 1):
        return a if b else b
    return a * b


def plus(a: Numbers, b: Numbers) -> Numbers:
    if isinstance(a, float) and not a:
        return b
    return a if isinstance(b, float) and not b else lifted(_sum, a, b)


def _sum(a: Any, b: Any) -> Any:
    total = a + b
    if isinstance(total, float):
        return type(total)(0) if abs(total) < _CANCELLED * abs(a) else total
    total[np.abs(total) < _CANCELLED * np.abs(a)] = 0
    return total


def collapsed(x: Numbers) -> Numbers:
    """Return an array of equal entries as one number."""
    is_constant = isinstance(x, np.ndarray) and x.size and (x == x.flat[0]).all()
    return float(x.flat[0]) if is_constant else x


def in_shape(x: Numbers, shape: Shape) -> Numbers:
    return x if is_single(x) or x.shape == shape else x.reshape(shape)


def filled(x: Numbers, shape: Shape) -> Numbers:
    """Return an array of this shape, even for one number."""
    return x * np.ones(shape) if is_single(x) else in_shape(x, shape)


def picked(x: Numbers, index: Array) -> Numbers:
    return x if is_single(x) else lifted(lambda v: v[index], x)


def added_at(x: Numbers, index: Array, size: int) -> Numbers:
    """Return the sums of the entries that have each index."""
    if isinstance(x, float) and not x:
        return x
    if is_single(x):
        return times(x, np.bincount(index, minlength=size).astype(float))

    def sums(v: Array) -> Array:
        found = np.bincount(index, v, size)
        found[np.abs(found) < _CANCELLED * np.bincount(index, np.abs(v), size)] = 0
        return found

    return lifted(sums, x)


def joined(chunks: Sequence[Numbers], lengths: Sequence[int]) -> Numbers:
    """Concatenate chunks. New values of the parameters cost nothing for the fixed ones."""
    first = chunks[0]
    if len(chunks) == 1 or (is_single(first) and all(x is first for x in chunks)):
        return first
    fixed, start, places, changing = np.empty(sum(lengths)), 0, [], []
    for chunk, length in zip(chunks, lengths, strict=True):
        place = slice(start, start := start + length)
        if isinstance(chunk, Expression):
            places.append(place)
            changing.append(chunk)
        else:
            fixed[place] = chunk

    def fill(*values: Any) -> Array:
        whole = fixed.copy()
        for place, value in zip(places, values, strict=True):
            whole[place] = value
        return whole

    return lifted(fill, *changing) if changing else collapsed(fixed)
