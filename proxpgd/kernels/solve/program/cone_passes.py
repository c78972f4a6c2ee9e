"""The passes of the methods over the cones, whose sides come after the ``plain`` ones."""

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after, each, larger, total, where
from proxpgd.kernels.solve.cones import second_order as cone
from proxpgd.kernels.solve.program.memory import Flat


def _extent(w: Flat, c: int) -> tuple[int, int]:
    """Return where a cone begins among the rows of all cones, and its size."""
    return w.cone_starts[c], w.cone_starts[c + 1] - w.cone_starts[c]


@subroutine
def times(w: Flat, v: Array, diagonal: Array, is_inverse: bool) -> None:
    """Multiply in place by D, or by its inverse with the proximal term, given the diagonal."""
    for at in each(w.cone_size):
        w.in_cones[at] = v[w.cone_rows[at]]
    for i in each(w.m):
        v[i] *= diagonal[i]
    for c in range(w.cones):
        (a, k), values = _extent(w, c), after(w.eigenvalues, 3 * c)
        head = w.cone_rows[a]
        shift = w.softness[head] + (w.regular[head] if is_inverse else 0.0)
        plus, minus = values[0] + shift, values[1] + shift
        if is_inverse:
            plus, minus = 1 / plus, 1 / minus
        cone.scale(after(w.axes, a), k, plus, minus, diagonal[head], after(w.in_cones, a))
    for at in each(w.cone_size):
        v[w.cone_rows[at]] = w.in_cones[at]


@subroutine
def _spread(w: Flat, c: int, value: float, out: Array) -> None:
    for at in each(w.cone_starts[c], w.cone_starts[c + 1]):
        out[w.cone_rows[at]] = value


@subroutine
def isotropic(w: Flat, diagonal: Array) -> None:
    """Give each cone the scaling that a diagonal has, which is constant in it."""
    for c in range(w.cones):
        for at in each(3 * c, 3 * c + 3):
            w.eigenvalues[at] = diagonal[w.cone_rows[w.cone_starts[c]]]
    for at in each(w.cone_size):
        w.axes[at] = 0.0


@subroutine
def scaling(w: Flat) -> None:
    for c in range(w.cones):
        (a, k), values = _extent(w, c), after(w.eigenvalues, 3 * c)
        cone.scaling(after(w.s, w.plain + a), after(w.z, w.plain + a), k, after(w.axes, a), values)
        _spread(w, c, values[2], w.scaling)


@subroutine
def direction(w: Flat, primal: float, dual: float) -> tuple[float, float]:
    """Find ``ds = target − W²·dz``, and raise the reciprocals of the longest steps."""
    for at in each(w.plain, w.sides):
        w.ds[at] = -w.dz[at]
    for c in range(w.cones):
        (a, k), values = _extent(w, c), after(w.eigenvalues, 3 * c)
        first = w.plain + a
        cone.scale(after(w.axes, a), k, values[0], values[1], values[2], after(w.ds, first))
        for at in each(first, first + k):
            w.ds[at] += w.target[at]
        primal = larger(primal, cone.inverse_step(after(w.s, first), after(w.ds, first), k))
        dual = larger(dual, cone.inverse_step(after(w.z, first), after(w.dz, first), k))
    return primal, dual


@subroutine
def corrector(w: Flat, mu: float, trust: float) -> None:
    for at in each(w.plain, w.sides):
        w.target[at] = trust * w.ds[at]
    for c in range(w.cones):
        (a, k), values = _extent(w, c), after(w.eigenvalues, 3 * c)
        z, ds, dz = after(w.z, w.plain + a), after(w.target, w.plain + a), after(w.dz, w.plain + a)
        cone.centre(z, ds, dz, k, after(w.axes, a), values, mu, w.in_cones)
    for at in each(w.plain, w.sides):
        w.target[at] -= w.s[at]


@subroutine
def lift(w: Flat, v: Array, size: float) -> None:
    for c in range(w.cones):
        a, k = _extent(w, c)
        cone.lift(after(v, w.plain + a), k, size)


@subroutine
def split(w: Flat, s: Array, z: Array, product: float) -> None:
    """Given their difference in s, find s and z with this product. Both begin at the cones."""
    for c in range(w.cones):
        a, k = _extent(w, c)
        cone.split(after(s, a), after(z, a), k, product)


@subroutine
def derivative(w: Flat, kappa: Array) -> None:
    """Given ``r − κz`` in ``axes``, set the scaling of a semismooth Newton step."""
    for c in range(w.cones):
        (a, k), values = _extent(w, c), after(w.eigenvalues, 3 * c)
        cone.derivative(after(w.axes, a), k, kappa[w.cone_rows[a]], values)
        _spread(w, c, values[2], w.diagonal)


@subroutine
def share_units(w: Flat, squares: Array) -> None:
    """Give the rows of each cone the mean unit of those that have entries."""
    for c in range(w.cones):
        units = count = 0.0
        for at in each(w.cone_starts[c], w.cone_starts[c + 1]):
            used = squares[w.cone_rows[at]] > 0
            units += total(where(used, w.row_units[w.cone_rows[at]], 0.0))
            count += total(used)
        _spread(w, c, units / count if count else 1.0, w.row_units)
