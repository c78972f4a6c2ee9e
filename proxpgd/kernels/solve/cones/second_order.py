"""The second-order cone, with its head first. In Python, many of one size are taken at once.

The two vectors of a scaling are multiples of ``(1, ±axis)``, for a unit vector ``axis``. Besides
what every cone offers, this one has a projection in closed form, which gives these:

``lift``        a point well inside, near a given one
``split``       the s and z with a given difference and a given product
``derivative``  the matrix that takes −dz to ds where that product is 0
"""

from math import inf

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import clip, each, larger, root, total, where
from proxpgd.kernels.solve.cones.low_rank import scale

# The eigenvalues of a `derivative` lie within this factor of 1.
WIDEST = 1e9


@subroutine
def _tail_dot(a: Array, b: Array, k: int) -> float:
    product = 0.0
    for i in each(1, k):
        product += total(a[i] * b[i])
    return product


@subroutine
def _root_determinant(v: Array, k: int) -> float:
    length = root(_tail_dot(v, v, k))
    return root(larger((v[0] + length) * (v[0] - length), 1e-300))


@subroutine
def _to_axis(v: Array, k: int) -> float:
    """Turn a vector into its axis, and return the norm of its tail."""
    length = root(_tail_dot(v, v, k))
    for i in each(1, k):
        v[i] = where(length > 0, v[i] / length, 0.0)
    v[0] = 1.0
    return length


@subroutine
def _to_vectors(first: Array, second: Array, k: int) -> float:
    """Make the vectors of a scaling from the tail of ``first``, and return the norm of that."""
    length = _to_axis(first, k)
    size = where(length > 0, root(0.5), 0.0)
    for i in each(k):
        first[i] *= size
        second[i] = -first[i]
    first[0], second[0] = where(length > 0, size, 1.0), size
    return length


@subroutine
def scaling(s: Array, z: Array, k: int, first: Array, second: Array, values: Array) -> None:
    """Find the scaling of Nesterov and Todd (1997)."""
    a, b = _root_determinant(s, k), _root_determinant(z, k)
    twice = root(2 + 2 * abs(s[0] * z[0] + _tail_dot(s, z, k)) / (a * b))
    for i in each(1, k):
        first[i] = (s[i] / a - z[i] / b) / twice
    stretch = (s[0] / a + z[0] / b) / twice + _to_vectors(first, second, k)
    square = stretch * stretch
    values[0], values[1], values[2] = a / b * square, a / b / square, a / b


@subroutine
def inverse_step(v: Array, change: Array, k: int) -> float:
    """Return 1/t for the longest step t that keeps ``v + t·change`` in the cone."""
    size, across = _root_determinant(v, k), 0.0
    along = (v[0] * change[0] - _tail_dot(v, change, k)) / size
    for i in each(1, k):
        part = change[i] - (along + change[0]) / (v[0] + size) * v[i]
        across += total(part * part)
    return (root(across) - along) / size


@subroutine
def centre(
    z: Array,
    ds: Array,
    dz: Array,
    k: int,
    first: Array,
    second: Array,
    values: Array,
    mu: float,
    work: Array,
) -> None:
    """Write to ds the u with ``Wz ∘ W⁻¹u = μ·e − W⁻¹ds ∘ W·dz``, in the Jordan product ∘.

    It overwrites dz.
    """
    plus, minus, middle = root(values[0]), root(values[1]), root(values[2])
    for i in each(k):
        work[i] = z[i]
    scale(first, second, k, plus, minus, middle, work)
    scale(first, second, k, plus, minus, middle, dz)
    scale(first, second, k, 1 / plus, 1 / minus, 1 / middle, ds)
    head = mu - ds[0] * dz[0] - _tail_dot(ds, dz, k)
    for i in each(1, k):
        ds[i] = -ds[0] * dz[i] - dz[0] * ds[i]
    size = _root_determinant(work, k)
    ds[0] = (work[0] * head - _tail_dot(work, ds, k)) / (size * size)
    for i in each(1, k):
        ds[i] = (ds[i] - ds[0] * work[i]) / work[0]
    scale(first, second, k, plus, minus, middle, ds)


@subroutine
def lift(v: Array, k: int, size: float) -> None:
    """Move v inside, by ``size`` and by its violation."""
    length = root(_tail_dot(v, v, k))
    v[0] += larger(length - v[0], 0.0) + larger(v[0] + length, 0.0) / 10 + size


def positive_part(v: float, product: float) -> float:
    """Return the s with ``s·(s − v) = product`` (Chen, Harker, Kanzow and Smale)."""
    length = root(v * v + 4 * product) + abs(v)
    return where(v > 0, length / 2, where(length > 0, 2 * product / length, 0.0))


@subroutine
def split(s: Array, z: Array, k: int, product: float) -> None:
    """Given their difference in s, find s and z. For a product of 0, that is Moreau's theorem."""
    head = s[0] + 0.0
    length = _to_axis(s, k)
    plus, minus = positive_part(head + length, product), positive_part(head - length, product)
    up, down = positive_part(-head - length, product), positive_part(length - head, product)
    for i in each(1, k):
        z[i] = (up - down) / 2 * s[i]
        s[i] *= (plus - minus) / 2
    s[0], z[0] = (plus + minus) / 2, (up + down) / 2


@subroutine
def derivative(first: Array, second: Array, k: int, factor: float, values: Array) -> None:
    """Given ``s − z`` in ``first``, find the scaling from −dz to ds, times a factor."""
    head = first[0] + 0.0
    length = _to_vectors(first, second, k)
    plus, minus = head + length, head - length
    middle = where(minus > 0, inf, larger(plus, 0.0) / larger(-minus, 1e-150))
    values[0] = factor * where(plus > 0, WIDEST, 1 / WIDEST)
    values[1] = factor * where(minus > 0, WIDEST, 1 / WIDEST)
    values[2] = factor * clip(middle, 1 / WIDEST, WIDEST)


@subroutine
def contains(v: Array, slack: Array, k: int) -> bool:
    """Return whether a point is in the cone, if each entry may move by its slack."""
    return root(_tail_dot(v, v, k)) - root(_tail_dot(slack, slack, k)) <= v[0] + slack[0]
