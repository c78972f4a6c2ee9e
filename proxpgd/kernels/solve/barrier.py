"""The passes of an interior-point step over its slacks s and their complements z.

Entry i belongs to the row ``rows[i]``, with the sign ``signs[i]``. The entries before ``starts[0]``
are plain numbers, and the rest lie in the second-order cones that begin at ``starts``.
"""

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import kernel
from proxpgd.kernels.solve import lorentz


@kernel
def scaling(s: Array, z: Array, rows: Array, starts: Array, m: int) -> tuple[Array, Array, Array]:
    """Return the sum of s/z for each of m rows, and the axes and eigenvalues of the cones."""
    k, count = starts[0], starts.size - 1
    diagonal, axis, values = np.zeros(m), np.empty(s.size - k), np.empty((3, count))
    for i in range(k):
        diagonal[rows[i]] += s[i] / z[i]
    for c in range(count):
        a, b = starts[c], starts[c + 1]
        lorentz.nesterov_todd(s[a:b], z[a:b], axis[a - k : b - k], values[:, c])
        for i in range(a, b):
            diagonal[rows[i]] = values[2, c]
    return diagonal, axis, values


@kernel
def scatter(v: Array, rows: Array, signs: Array, less: Array) -> Array:
    """Return the signed sum of v in each row, less a vector."""
    total = np.empty(less.size)
    for j in range(less.size):
        total[j] = -less[j]
    for i in range(v.size):
        total[rows[i]] += signs[i] * v[i]
    return total


@kernel
def direction(
    dy: Array,
    target: Array,
    s: Array,
    z: Array,
    rows: Array,
    signs: Array,
    starts: Array,
    axis: Array,
    values: Array,
) -> tuple[Array, Array, float, float]:
    """Return ``ds = target − (s/z)·dz`` and dz, and the reciprocals of their longest steps."""
    k, ds, dz, primal, dual = starts[0], np.empty(s.size), np.empty(s.size), 0.0, 0.0
    for i in range(s.size):
        ds[i] = dz[i] = -signs[i] * dy[rows[i]]
    for i in range(k):
        share = dz[i] / z[i]
        ds[i] = target[i] - s[i] * share
        primal, dual = max(primal, -ds[i] / s[i]), max(dual, -share)
    for c in range(starts.size - 1):
        a, b = starts[c], starts[c + 1]
        lorentz.scale(axis[a - k : b - k], values[0, c], values[1, c], values[2, c], ds[a:b])
        for i in range(a, b):
            ds[i] = target[i] - ds[i]
        primal = max(primal, lorentz.inverse_step(s[a:b], ds[a:b]))
        dual = max(dual, lorentz.inverse_step(z[a:b], dz[a:b]))
    return ds, dz, primal, dual


@kernel
def corrector(
    s: Array,
    z: Array,
    ds: Array,
    dz: Array,
    mu: float,
    trust: float,
    starts: Array,
    axis: Array,
    values: Array,
) -> Array:
    """Return the target that aims at ``s·z = μ``, with this share of the second-order term."""
    k, target = starts[0], np.empty(s.size)
    for i in range(k):
        target[i] = (mu - trust * ds[i] * dz[i]) / z[i] - s[i]
    for c in range(starts.size - 1):
        a, b = starts[c], starts[c + 1]
        for i in range(a, b):
            target[i] = trust * ds[i]
        lorentz.centre(z[a:b], target[a:b], dz[a:b], axis[a - k : b - k], values[:, c], mu)
        for i in range(a, b):
            target[i] -= s[i]
    return target


@kernel
def peaks(a: Array, b: Array, units: Array) -> tuple[float, float]:
    """Return the largest ``|a| / units`` and the largest ``|b|·units``."""
    first, second = 0.0, 0.0
    for i in range(units.size):
        first, second = max(first, abs(a[i]) / units[i]), max(second, abs(b[i]) * units[i])
    return first, second
