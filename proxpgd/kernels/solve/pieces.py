"""Work on the `Pieces.table` of an operator: one column, or one for each entry."""

from math import inf, nan, sqrt

import numpy as np

from proxpgd._arrays import Array
from proxpgd._formula import clip
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import kernel
from proxpgd.kernels.solve.cholesky import dot, forward

LOWER, UPPER, L1, KINK, SLOPE, RIDGE = range(6)
# A model for `active_set` has the first four rows too, and then these.
GRADIENT, NOISE, STEP = range(4, MODEL_ROWS := 7)


@kernel
def subdifferential(table: Array, x: Array, out: Array) -> None:
    """Write the least and the greatest slope of each entry."""
    wide = int(table.shape[1] > 1)
    for i in range(x.size):
        j = wide * i
        slope, jump, kink = table[SLOPE, j] + table[RIDGE, j] * x[i], table[L1, j], table[KINK, j]
        out[0, i] = -inf if x[i] <= table[LOWER, j] else slope + (jump if x[i] > kink else -jump)
        out[1, i] = inf if x[i] >= table[UPPER, j] else slope + (jump if x[i] >= kink else -jump)


@kernel
def lay_out(
    table: Array, x: Array, gradient: Array, error: Array, scale: Array, out: Array
) -> None:
    """State a model for each row of x, in the scaled step from it. Spare columns are left alone."""
    wide, n = int(table.shape[1] > 1), scale.size
    for b in range(len(x)):
        for i in range(n):
            j, z, s = wide * (b * n + i), x[b, i], scale[i]
            out[LOWER, b, i], out[UPPER, b, i] = (
                (table[LOWER, j] - z) / s,
                (table[UPPER, j] - z) / s,
            )
            out[L1, b, i], out[KINK, b, i] = table[L1, j] * s, (table[KINK, j] - z) / s
            out[GRADIENT, b, i] = (gradient[b, i] + table[SLOPE, j] + table[RIDGE, j] * z) * s
            out[NOISE, b, i] = error[b, i] * s / 4


@kernel
def read_off(table: Array, x: Array, scale: Array, model: Array, out: Array) -> None:
    """Undo `lay_out`: write the new point, the step to it, and the model's gradient there."""
    wide, n = int(table.shape[1] > 1), scale.size
    for b in range(len(x)):
        for i in range(n):
            j, d = wide * (b * n + i), model[STEP, b, i]
            new = x[b, i] + scale[i] * d
            for end in (LOWER, UPPER, KINK):
                if d == model[end, b, i]:
                    new = table[end, j]
            if new == new:
                new = clip(new, table[LOWER, j], table[UPPER, j])
            out[0, b, i], out[1, b, i] = new, scale[i] * d
            own = table[SLOPE, j] + table[RIDGE, j] * new
            out[2, b, i] = model[GRADIENT, b, i] / scale[i] - own


@kernel
def step_on_face(
    table: Array,
    x: Array,
    gradient: Array,
    lengths: Array,
    face: Array,
    scale: Array,
    factor: Array,
    out: Array,
) -> float:
    """Take a Newton step on these entries, with the upper Cholesky factor of their scaled Hessian.

    Return the norm of their residual over ``lengths``, or NaN if the face has to change.
    """
    wide, k, n, squares = int(table.shape[1] > 1), face.size, len(factor), 0.0
    work, R, free = np.empty(k + 1), simd.address(factor, 0), 0
    w = simd.address(work, 0)
    for i in range(x.size):
        j, z = wide * i, x[i]
        slope, jump = gradient[i] + table[SLOPE, j] + table[RIDGE, j] * z, table[L1, j]
        under = slope + (jump if z > table[KINK, j] else -jump)
        above = slope + (jump if z >= table[KINK, j] else -jump)
        out[i] = z
        if table[LOWER, j] < z < table[UPPER, j] and z != table[KINK, j]:
            free += 1
        elif (under > 0.0 and z > table[LOWER, j]) or (above < 0.0 and z < table[UPPER, j]):
            return nan
    for a in range(k):
        i, j = face[a], wide * face[a]
        jump = table[L1, j] if x[i] > table[KINK, j] else -table[L1, j]
        slope = gradient[i] + table[SLOPE, j] + table[RIDGE, j] * x[i] + jump
        w[a], squares = -slope * scale[a], squares + (slope / lengths[i]) * (slope / lengths[i])
    forward(R, n, k, w)
    for a in range(k - 1, -1, -1):
        later = dot(simd.address(R, a * n + a + 1), simd.address(w, a + 1), k - a - 1)
        w[a] = (w[a] - later) / R[a * n + a]
        i, j = face[a], wide * face[a]
        out[i] = x[i] + w[a] * scale[a]
        inside = table[LOWER, j] < min(x[i], out[i]) and max(x[i], out[i]) < table[UPPER, j]
        if not inside or min(x[i], out[i]) <= table[KINK, j] <= max(x[i], out[i]):
            return nan
    return sqrt(squares) if free == k else nan
