"""Where the central path is entered: from nothing, or near the solution of a similar problem."""

from math import inf

import numpy as np

from proxpgd._arrays import Array
from proxpgd.linalg.cones import RowScaling
from proxpgd.linalg.stacked import typical
from proxpgd.solvers.methods.interior.path import CentralPath, Variables
from proxpgd.solvers.problem import Point

# Variables and multipliers under this share of their typical sizes are measured as that large.
_LEAST_SIZE = 1e-3


def cold(path: CentralPath, point: Point) -> None:
    """Begin at a least-squares fit of the rows, moved well inside (Mehrotra, 1992)."""
    p, eq, (variables, rows), sides = path.program, path.equations, path.program.units, path.rows
    x, ends = np.append(point.x, np.zeros(p.size - p.n)), _ends(path)
    y = np.zeros(p.K.rows)
    y[sides] = ends
    kinked = (p.least > -inf) & (p.most < inf)
    y = np.where(kinked, (p.least + p.most) / 2, y)
    dual, r = p.gradient(point) + p.K.adjoint(y), p.residual(x, y)
    length = typical(np.abs(r) / rows)
    slope = typical(np.append((p.most - p.least) * rows, np.abs(dual) * variables))
    squares = p.K.squares.adjoint(np.where(p.softness > 0, 1 / p.softness, 0.0))
    curvature = typical((squares + p.curvatures) * variables**2)
    eq.ratio = 1 / (max(curvature, slope / (length or inf)) or slope or 1.0)
    length = length or eq.ratio * slope or 1.0
    p.least_sizes = _LEAST_SIZE * length, _LEAST_SIZE * (slope or length / eq.ratio)

    softness = np.where((p.softness == 0) | kinked, eq.ratio * rows**2, 0.0)
    eq.factorise(RowScaling.from_diagonal(softness, p.cones))
    dx, dy = eq.system.solve(-dual, -r)
    dy[p.ignored] = 0.0
    share, point = path.damped(x, point, dual, dx)
    x, y, units = x + share * dx, np.where(kinked, y, y + dy), rows[sides]
    s, z = path.signs * p.residual(x, y)[sides] / units, path.signs * (ends - y[sides]) * units
    size, two = max(_mean(s), p.least_sizes[0]), kinked[sides]
    s = _lifted(path, np.where(two, np.maximum(s, 0.0), s), size)
    z = np.where(two, z, _lifted(path, z, max(_mean(z), _LEAST_SIZE * size / eq.ratio)))
    s[two] = np.maximum(s[two], (s @ z) / (10 * max(path.degree, 1)) / z[two])
    y[sides[~two]] = (ends - path.signs * z / units)[~two]
    path.move(Variables(x, y, s * units, z / units), point)


def warm(path: CentralPath, x: Array, y: Array, point: Point) -> None:
    """Begin at the point of the path whose gap is about the error of an earlier solution."""
    p, sides, k = path.program, path.rows, path.plain
    y, ends, (_, rows) = (
        np.clip(y, np.where(p.in_cone, -inf, p.least), np.where(p.in_cone, inf, p.most)),
        _ends(path),
        p.units,
    )
    y[p.ignored] = 0.0
    r = p.residual(x, y)
    s, z = path.signs * r[sides], path.signs * (ends - y[sides])
    units = rows[sides]
    s, z = s / units, z * units
    two = ((p.least > -inf) & (p.most < inf))[sides]
    s[two] = np.maximum(s[two], 0.0)
    size, dual_size = _mean(s[s > 0]) or p.least_sizes[0], _mean(z[z > 0]) or p.least_sizes[1]
    mu, ratio = 1e-3 * size * dual_size, size / dual_size
    v = s - ratio * z

    def root(v: Array) -> Array:
        return np.asarray((v + np.sqrt(v * v + 4 * mu * ratio)) / 2)

    s, z = root(v), root(-v) / ratio
    if p.cones.count:
        plus, minus, axis = p.cones.eigenvalues(v[k:])
        s[k:] = p.cones.compose(root(plus), root(minus), axis)
        z[k:] = p.cones.compose(root(-plus), root(-minus), axis) / ratio
    s, z = s * units, z / units
    # A kink has one slope for both its sides.
    width = (p.most - p.least)[sides[two]]
    near = np.minimum(np.maximum(z[two], 0), width)
    total = np.bincount(sides[two], near, p.K.rows)[sides[two]]
    z[two] = near / total * width
    s[two] = np.maximum(mu / z[two], np.maximum(path.signs * r[sides], 0.0)[two])
    y[sides] = ends - path.signs * z
    path.move(Variables(x, y, s, z), point)


def _ends(path: CentralPath) -> Array:
    p = path.program
    return np.asarray(np.where(path.signs > 0, p.most[path.rows], p.least[path.rows]))


def _mean(v: Array) -> float:
    return float(np.abs(v).sum()) / max(len(v), 1)


def _lifted(path: CentralPath, v: Array, size: float) -> Array:
    """Move every side inside, by ``size`` and by the worst violation."""
    k, cones, v = path.plain, path.program.cones, v.copy()
    v[:k] = np.maximum(v[:k], 0.0) + size - v[:k].min(initial=0.0)
    if cones.count:
        plus, minus, _ = cones.eigenvalues(v[k:])
        v[k + cones.heads] += np.maximum(-minus, 0.0) + np.maximum(plus, 0.0) / 10 + size
    return v
