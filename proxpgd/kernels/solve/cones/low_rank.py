"""Symmetric matrices that are a multiple of the identity, but along two orthonormal vectors.

Such a matrix has three ``values``: the eigenvalue along ``first``, that along ``second``, and that
of all the rest. Every matrix of order 3 has this form.
"""

from typing import Any

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import kernel, subroutine
from proxpgd.kernels.runtime.passes import each, each_part, length_of, part, pointer, total


@subroutine
def scale(
    first: Array, second: Array, k: int, plus: Any, minus: Any, middle: Any, v: Array
) -> None:
    """Multiply v by such a matrix, in place."""
    up = down = 0.0
    for i in each(k):
        up, down = up + total(first[i] * v[i]), down + total(second[i] * v[i])
    for i in each(k):
        rest = v[i] - up * first[i] - down * second[i]
        v[i] = middle * rest + plus * up * first[i] + minus * down * second[i]


@kernel
def times(starts: Array, vectors: Array, values: Array, v: Array) -> None:
    """Multiply the cones that begin at ``starts`` by their matrices, in place."""
    ends, first, second = pointer(starts), pointer(vectors[0]), pointer(vectors[1])
    plus, minus, middle = pointer(values[0]), pointer(values[1]), pointer(values[2])
    for c in each_part(ends, starts.size - 1):
        k, own = length_of(ends, c), part(pointer(v), ends, c)
        scale(part(first, ends, c), part(second, ends, c), k, plus[c], minus[c], middle[c], own)
