"""Second-order cones, each on one slice of a vector with its head first.

A *scaling* has, in each cone, the eigenvalues ``values[:, cone]``: along ``(1, axis)``, along
``(1, −axis)``, and for all the rest. The head of ``axis`` holds 1, and its tail is a unit vector.
"""

from math import sqrt

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import kernel, subroutine


@subroutine
def tail_dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(1, a.size):
        total += a[i] * b[i]
    return total


@subroutine
def root_determinant(v: Array) -> float:
    length = sqrt(tail_dot(v, v))
    return sqrt(max((v[0] + length) * (v[0] - length), 1e-300))


@subroutine
def to_axis(v: Array) -> float:
    """Turn a vector into its axis, and return the norm of its tail."""
    length = sqrt(tail_dot(v, v))
    for i in range(1, v.size):
        v[i] = v[i] / length if length > 0 else 0.0
    v[0] = 1.0
    return length


@subroutine
def scale(axis: Array, plus: float, minus: float, middle: float, v: Array) -> None:
    """Multiply v by a scaling, in place."""
    along = tail_dot(axis, v)
    up, down = plus * (v[0] + along) / 2, minus * (v[0] - along) / 2
    v[0] = up + down
    for i in range(1, v.size):
        v[i] = middle * v[i] + (up - down - middle * along) * axis[i]


@subroutine
def nesterov_todd(s: Array, z: Array, axis: Array, values: Array) -> None:
    """Find the scaling W² that takes z to s (Nesterov and Todd, 1997)."""
    a, b = root_determinant(s), root_determinant(z)
    twice = sqrt(2 + 2 * abs(s[0] * z[0] + tail_dot(s, z)) / (a * b))
    for i in range(1, s.size):
        axis[i] = (s[i] / a - z[i] / b) / twice
    stretch = (s[0] / a + z[0] / b) / twice + to_axis(axis)
    square = stretch * stretch
    values[0], values[1], values[2] = a / b * square, a / b / square, a / b


@subroutine
def inverse_step(v: Array, change: Array) -> float:
    """Return 1/t for the longest step t that keeps ``v + t·change`` in the cone."""
    size, across = root_determinant(v), 0.0
    along = (v[0] * change[0] - tail_dot(v, change)) / size
    for i in range(1, v.size):
        part = change[i] - (along + change[0]) / (v[0] + size) * v[i]
        across += part * part
    return float((sqrt(across) - along) / size)


@subroutine
def centre(z: Array, ds: Array, dz: Array, axis: Array, values: Array, mu: float) -> None:
    """Write to ds the u with ``Wz ∘ W⁻¹u = μ·e − W⁻¹ds ∘ W·dz``, in the Jordan product ∘."""
    plus, minus, middle = sqrt(values[0]), sqrt(values[1]), sqrt(values[2])
    by, b = z.copy(), dz.copy()
    scale(axis, plus, minus, middle, by)
    scale(axis, plus, minus, middle, b)
    scale(axis, 1 / plus, 1 / minus, 1 / middle, ds)
    head = mu - ds[0] * b[0] - tail_dot(ds, b)
    for i in range(1, z.size):
        ds[i] = -ds[0] * b[i] - b[0] * ds[i]
    root = root_determinant(by)
    ds[0] = (by[0] * head - tail_dot(by, ds)) / (root * root)
    for i in range(1, z.size):
        ds[i] = (ds[i] - ds[0] * by[i]) / by[0]
    scale(axis, plus, minus, middle, ds)


@kernel
def times(rows: Array, starts: Array, axis: Array, values: Array, v: Array, out: Array) -> None:
    """Write the product of a scaling with ``v[rows]`` to ``out[rows]``."""
    own = np.empty(rows.size)
    for i in range(rows.size):
        own[i] = v[rows[i]]
    for c in range(starts.size - 1):
        a, b = starts[c], starts[c + 1]
        scale(axis[a:b], values[0, c], values[1, c], values[2, c], own[a:b])
    for i in range(rows.size):
        out[rows[i]] = own[i]
