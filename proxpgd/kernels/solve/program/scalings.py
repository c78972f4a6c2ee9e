"""The matrix D of Newton's equations, which is diagonal but for rank 2 in each of ``cones``."""

from typing import Any

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import each, each_part, length_of, part, total, where
from proxpgd.kernels.solve.cones import low_rank
from proxpgd.kernels.solve.program.memory import Flat

# An eigenvalue is huge if it is this many times the size of a slack over that of a multiplier.
_HUGE = 1e3


def own(w: Flat, c: Any, v: Array) -> Array:
    """Return the entries of a cone, in a vector over the rows of all cones."""
    return part(v, w.cone_starts, c)


def about(w: Flat, c: Any) -> tuple[int, Array, Array, Array]:
    """Return the size of a cone, and the two vectors and the values of its scaling."""
    first, second = own(w, c, w.first_vectors), own(w, c, w.second_vectors)
    return length_of(w.cone_starts, c), first, second, part(w.eigenvalues, w.value_starts, c)


def head_of(w: Flat, c: Any) -> Any:
    return w.cone_rows[w.cone_starts[c]]


@subroutine
def spread(w: Flat, c: Any, value: Any, out: Array) -> None:
    """Give all the rows of a cone one value."""
    rows = own(w, c, w.cone_rows)
    for i in each(length_of(w.cone_starts, c)):
        out[rows[i]] = value


@subroutine
def times(w: Flat, v: Array, diagonal: Array, is_inverse: bool) -> None:
    """Multiply in place by D, or by its inverse with the proximal term, given the diagonal."""
    for at in each(w.cone_size):
        w.in_cones[at] = v[w.cone_rows[at]]
    for i in each(w.m):
        v[i] *= diagonal[i]
    for c in each_part(w.cone_starts, w.cones):
        (k, first, second, values), head = about(w, c), head_of(w, c)
        shift = w.softness[head] + (w.regular[head] if is_inverse else 0.0)
        plus, minus = values[0] + shift, values[1] + shift
        if is_inverse:
            plus, minus = 1 / plus, 1 / minus
        low_rank.scale(first, second, k, plus, minus, diagonal[head], own(w, c, w.in_cones))
    for at in each(w.cone_size):
        v[w.cone_rows[at]] = w.in_cones[at]


@subroutine
def drop_rounding(w: Flat, residual: Array) -> None:
    """Take out of a residual of the rows its part along each eigenvector with a huge eigenvalue.

    There it is only the rounding of dy, magnified, and the slack is too large to mind.
    """
    for c in each_part(w.cone_starts, w.cones):
        (k, first, _, values), rows, along = about(w, c), own(w, c, w.cone_rows), 0.0
        for i in each(k):
            along += total(first[i] * residual[rows[i]])
        unit = w.row_units[head_of(w, c)]
        along = where(values[0] > _HUGE * w.ratio * unit * unit, along, 0.0)
        for i in each(k):
            residual[rows[i]] -= along * first[i]
