"""Where the central path is entered: from nothing, or near the solution of a similar problem."""

from math import inf

import numpy as np

from proxpgd._arrays import Array, peak
from proxpgd.linalg.cones import RowScaling
from proxpgd.linalg.stacked import typical
from proxpgd.problem.problem import Evaluation
from proxpgd.solvers.methods.conic.path import CentralPath, Variables

# Variables and multipliers under this share of their typical sizes are measured as that large.
_LEAST_SIZE = 1e-3
# A warm start lies this share of its error inside, within these limits.
_DEPTH, _LEAST_DEPTH, _MOST_DEPTH = 0.1, 1e-8, 0.1


def cold(path: CentralPath, point: Evaluation) -> None:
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

    # A constraint may have to resist all the kinks at once. From a far smaller multiplier, the path
    # would close its gap before it is feasible, and then cross the kinks one by one.
    kink_slope = peak(p.K.adjoint(np.where(kinked, p.most - y, 0.0) * np.sign(r)) * variables)

    softness = np.where((p.softness == 0) | kinked, eq.ratio * rows**2, 0.0)
    eq.factorise(RowScaling.from_diagonal(softness, p.cones))
    dx, dy = eq.system.solve(-dual, -r)
    dy[p.ignored] = 0.0
    share, point = path.damped(x, point, dual, dx)
    x, y, units = x + share * dx, np.where(kinked, y, y + dy), rows[sides]
    s, z = path.signs * p.residual(x, y)[sides] / units, path.signs * (ends - y[sides]) * units
    size, two = max(_mean(s), p.least_sizes[0]), kinked[sides]
    s = _lifted(path, np.where(two, np.maximum(s, 0.0), s), size)
    dual_size = max(_mean(z), _LEAST_SIZE * size / eq.ratio, kink_slope)
    z = np.where(two, z, _lifted(path, z, dual_size))
    product = max((s @ z) / max(path.degree, 1), _mean((s * z)[~two]))
    s[two] = np.maximum(s[two], product / 10 / z[two])
    y[sides[~two]] = (ends - path.signs * z / units)[~two]
    path.move(Variables(x, y, s * units, z / units), point)


def warm(path: CentralPath, x: Array, y: Array, point: Evaluation) -> None:
    """Begin near the solution of a similar problem, the further inside the worse it fits."""
    _smooth(path, x, y, point, _LEAST_DEPTH)
    _smooth(path, x, y, point, min(max(_DEPTH * path.error, _LEAST_DEPTH), _MOST_DEPTH))


def _smooth(path: CentralPath, x: Array, y: Array, point: Evaluation, depth: float) -> None:
    """Move to slacks and slopes whose products are ``depth`` times that of their typical sizes.

    This is the smoothed projection of Chen, Harker, Kanzow and Smale, applied to ``s − κz``.
    """
    p, sides, k = path.program, path.rows, path.plain
    y = np.where(p.in_cone, y, np.clip(y, p.least, p.most))
    y[p.ignored] = 0.0
    r, ends, units = path.signs * p.residual(x, y)[sides], _ends(path), p.units[1][sides]
    two = ((p.least > -inf) & (p.most < inf))[sides]
    s, z = np.where(two, np.maximum(r, 0.0), r) / units, path.signs * (ends - y[sides]) * units
    size, dual_size = _mean(s[s > 0]) or p.least_sizes[0], _mean(z[z > 0]) or p.least_sizes[1]
    mu, kappa = depth * size * dual_size, size / dual_size

    def root(v: Array) -> Array:
        length = np.sqrt(v * v + 4 * mu * kappa) + np.abs(v)
        return np.asarray(np.where(v > 0, length / 2, 2 * mu * kappa / length))

    v = s - kappa * z
    s, z = root(v), root(-v)
    if p.cones.count:
        plus, minus, axis = p.cones.eigenvalues(v[k:])
        s[k:] = p.cones.compose(root(plus), root(minus), axis)
        z[k:] = p.cones.compose(root(-plus), root(-minus), axis)
    s, z = s * units, z / kappa / units
    # The two sides of a kink share one slope.
    total = np.bincount(sides[two], z[two], p.K.rows)[sides[two]]
    z[two] *= (p.most - p.least)[sides[two]] / total
    s[two] = np.maximum(mu / z[two], r[two])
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
