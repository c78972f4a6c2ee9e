"""Loops that are written once, and run at NumPy's speed until they are compiled.

In ``for i in each(n)``, machine code counts from 0 to n. Python runs the body once, with the slice
of all n entries for ``i``. So the body must not branch on an entry, nor depend on another one, and
``v = x[i]`` is a view, which changes if ``x[i]`` is then assigned.

Each operation is defined here for Python. `scalars` has its machine code, under the same name.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import primitive


@primitive
def each(*ends: int) -> tuple[slice]:
    """Stand for `range`, with a stop or with a start and a stop."""
    return (slice(*ends),)


@primitive
def each_part(starts: Array, count: int) -> list[slice]:
    """Count the parts of a vector, which begin at ``starts``. Python takes many at a time.

    Those are neighbours of one length. Each is a column of its `part`, so that an entry of that is
    a row, and a `total` over its entries has a number for each.
    """
    if not count:
        return []
    ends = [0, *(np.flatnonzero(np.diff(starts[: count + 1], 2)) + 1).tolist(), count]
    return [slice(*pair) for pair in pairwise(ends)]


@primitive
def part(array: Array, starts: Array, c: slice) -> Array:
    return array[starts[c.start] : starts[c.stop]].reshape(c.stop - c.start, -1).T


@primitive
def length_of(starts: Array, c: slice) -> int:
    return int(starts[c.start + 1] - starts[c.start])


@primitive
def index(i: slice) -> Array:
    """Return the number of the entry."""
    return np.arange(i.start or 0, i.stop)


@primitive
def pointer(array: Array) -> Array:
    """Return a kernel's argument in the form that the arrays of a workspace have."""
    return array


@primitive
def after(array: Array, start: int) -> Array:
    """Return the entries of an array from one of them on."""
    return array[start:]


@primitive
def where(condition: Any, a: Any, b: Any) -> Any:
    return np.where(condition, a, b)


@primitive
def larger(a: Any, b: Any) -> Any:
    """Take the larger. What a NaN gives is not defined."""
    return np.maximum(a, b)


@primitive
def smaller(a: Any, b: Any) -> Any:
    return np.minimum(a, b)


@primitive
def root(x: Any) -> Any:
    return np.sqrt(x)


@primitive
def logarithm(x: Any) -> Any:
    return np.log(x)


@primitive
def logarithm_of_one_plus(x: Any) -> Any:
    return np.log1p(x)


@primitive
def exponential(x: Any) -> Any:
    return np.exp(x)


@primitive
def total(x: Array) -> Any:
    """Return what a loop adds to a sum, in any order. Truth values count as 0 and 1."""
    return np.add.reduce(x, dtype=float)


@primitive
def largest(so_far: float, x: Array) -> Any:
    """Return the running maximum, which begins at 0 or more, and passes over any NaN."""
    return np.fmax.reduce(x, initial=so_far)


@primitive
def add_at(array: Array, at: Array, x: Array) -> None:
    """Add to ``array[at]``, which several entries may do."""
    np.add.at(array, at, x)


@primitive
def raise_at(array: Array, at: Array, x: Array) -> None:
    """Raise ``array[at]`` to at least x."""
    np.maximum.at(array, at, x)


@primitive
def put(array: Array, at: Array, condition: Array, x: Array) -> None:
    """Assign to ``array[at]`` where a condition holds. Of several entries, the last one counts."""
    array[at[condition]] = x[condition]


@primitive
def append(array: Array, count: int, condition: Array, x: Array) -> int:
    """Append to a list of ``count`` entries where a condition holds, and return the new count."""
    chosen = x[condition]
    array[count : (count := count + len(chosen))] = chosen
    return count


def clip(x: Any, lower: Any, upper: Any) -> Any:
    return smaller(larger(x, lower), upper)
