"""The passes of the methods over the cones, whose sides come after the ``plain`` ones."""

from typing import Any

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import (
    after,
    each,
    each_part,
    largest,
    length_of,
    part,
    total,
    where,
)
from proxpgd.kernels.solve.cones import second_order as cone
from proxpgd.kernels.solve.program.memory import Flat


def _own(w: Flat, c: Any, v: Array) -> Array:
    """Return the entries of a cone, in a vector over the rows of all cones."""
    return part(v, w.cone_starts, c)


def _sides(w: Flat, c: Any, v: Array) -> Array:
    return part(after(v, w.plain), w.cone_starts, c)


def _about(w: Flat, c: Any) -> tuple[int, Array, Array]:
    """Return the size of a cone, and the axis and the eigenvalues of its scaling."""
    return length_of(w.cone_starts, c), _own(w, c, w.axes), part(w.eigenvalues, w.value_starts, c)


def _head(w: Flat, c: Any) -> Any:
    return w.cone_rows[w.cone_starts[c]]


@subroutine
def _spread(w: Flat, c: Any, value: Any, out: Array) -> None:
    rows = part(w.cone_rows, w.cone_starts, c)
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
        (k, axis, values), head = _about(w, c), _head(w, c)
        shift = w.softness[head] + (w.regular[head] if is_inverse else 0.0)
        plus, minus = values[0] + shift, values[1] + shift
        if is_inverse:
            plus, minus = 1 / plus, 1 / minus
        cone.scale(axis, k, plus, minus, diagonal[head], _own(w, c, w.in_cones))
    for at in each(w.cone_size):
        v[w.cone_rows[at]] = w.in_cones[at]


@subroutine
def isotropic(w: Flat, diagonal: Array) -> None:
    """Give each cone the scaling that a diagonal has, which is constant in it."""
    for c in each_part(w.cone_starts, w.cones):
        values = _about(w, c)[2]
        values[0] = values[1] = values[2] = diagonal[_head(w, c)]
    for at in each(w.cone_size):
        w.axes[at] = 0.0


@subroutine
def scaling(w: Flat) -> None:
    for c in each_part(w.cone_starts, w.cones):
        k, axis, values = _about(w, c)
        cone.scaling(_sides(w, c, w.s), _sides(w, c, w.z), k, axis, values)
        _spread(w, c, values[2], w.scaling)


@subroutine
def direction(w: Flat, primal: float, dual: float) -> tuple[float, float]:
    """Find ``ds = target − W²·dz``, and raise the reciprocals of the longest steps."""
    for at in each(w.plain, w.sides):
        w.ds[at] = -w.dz[at]
    for c in each_part(w.cone_starts, w.cones):
        k, axis, values = _about(w, c)
        cone.scale(axis, k, values[0], values[1], values[2], _sides(w, c, w.ds))
    for at in each(w.plain, w.sides):
        w.ds[at] += w.target[at]
    for c in each_part(w.cone_starts, w.cones):
        k = length_of(w.cone_starts, c)
        primal = largest(primal, cone.inverse_step(_sides(w, c, w.s), _sides(w, c, w.ds), k))
        dual = largest(dual, cone.inverse_step(_sides(w, c, w.z), _sides(w, c, w.dz), k))
    return primal, dual


@subroutine
def corrector(w: Flat, mu: float, trust: float) -> None:
    for at in each(w.plain, w.sides):
        w.target[at] = trust * w.ds[at]
    for c in each_part(w.cone_starts, w.cones):
        k, axis, values = _about(w, c)
        z, ds, dz = _sides(w, c, w.z), _sides(w, c, w.target), _sides(w, c, w.dz)
        cone.centre(z, ds, dz, k, axis, values, mu, _own(w, c, w.in_cones))
    for at in each(w.plain, w.sides):
        w.target[at] -= w.s[at]


@subroutine
def lift(w: Flat, v: Array, size: float) -> None:
    for c in each_part(w.cone_starts, w.cones):
        cone.lift(_sides(w, c, v), length_of(w.cone_starts, c), size)


@subroutine
def split(w: Flat, s: Array, z: Array, product: float) -> None:
    """Given their difference in s, find s and z with this product. Both begin at the cones."""
    for c in each_part(w.cone_starts, w.cones):
        cone.split(_own(w, c, s), _own(w, c, z), length_of(w.cone_starts, c), product)


@subroutine
def derivative(w: Flat, kappa: Array) -> None:
    """Given ``r − κz`` in ``axes``, set the scaling of a semismooth Newton step."""
    for c in each_part(w.cone_starts, w.cones):
        k, axis, values = _about(w, c)
        cone.derivative(axis, k, kappa[_head(w, c)], values)
        _spread(w, c, values[2], w.diagonal)


@subroutine
def share_units(w: Flat, squares: Array) -> None:
    """Give the rows of each cone the mean unit of those that have entries."""
    for c in each_part(w.cone_starts, w.cones):
        rows, units, count = part(w.cone_rows, w.cone_starts, c), 0.0, 0.0
        for i in each(length_of(w.cone_starts, c)):
            units += total(where(squares[rows[i]] > 0, w.row_units[rows[i]], 0.0))
            count += total(squares[rows[i]] > 0)
        _spread(w, c, where(count > 0, units / count, 1.0), w.row_units)
