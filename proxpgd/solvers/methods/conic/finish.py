"""The exact finish: semismooth Newton steps, which put each row on its kink or off it.

They solve ``y = Π(y + r/κ)``, where Π projects onto the slopes. For plain rows that is the
primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002), and one step usually ends it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from proxpgd._arrays import EPS, Array, norm, peak
from proxpgd.linalg.cones import Cones, RowScaling
from proxpgd.solvers.methods.conic.newton import Equations

# The scaling of the path serves as a proximal term, made weaker by this factor. Where the solution
# is not unique, that keeps rows away from their kinks and slopes away from their ends.
_SHARPENING = 1e-4
_MOST_CORRECTIONS = 12
# κ lies within this factor of the ratio of x to y, and a cone's eigenvalues within this one of κ.
_WIDEST_KAPPA, _WIDEST_CONE = 1e6, 1e9


class Solution(NamedTuple):
    """Variables and multipliers, and their relative error in the optimality conditions."""

    x: Array
    y: Array
    error: float


def exact_steps(eq: Equations, x: Array, y: Array, scaling: Array) -> Iterator[Solution]:
    """Yield the result of each step. ``scaling`` weighs each row's residual against its slope."""
    p, (variables, units) = eq.program, eq.program.units
    cones, natural = p.cones, eq.ratio * units**2
    soft = np.where(p.in_cone, 0.0, np.minimum(scaling, natural) * _SHARPENING)
    stiff = np.maximum(scaling, natural) / _SHARPENING
    kappa = np.clip(scaling, natural / _WIDEST_KAPPA, natural * _WIDEST_KAPPA)
    least, most = p.least, np.where(p.in_cone, np.inf, p.most)
    point, r = p.point(x), p.residual(x, y)
    while True:
        guess = y + r / kappa
        off, D = (guess < least) | (guess > most), RowScaling.from_diagonal(0 * y, cones)
        new, r = np.where(off, np.clip(guess, least, most), y), np.where(off, 0.0, r)
        if (rows := cones.rows).size:
            s, z, axis, values = _cone_parts(cones, r[rows], -y[rows], kappa[rows])
            new[rows], D = -z, D._replace(axis=axis, values=values)
            r[rows] += p.softness[rows] * (y[rows] + z) - s
            D.diagonal[rows] = values[2, cones.labels]
        p.update_hessian(point)
        size = peak(x / variables) + eq.ratio * peak(y * units)
        a = -p.gradient(point) - p.K.adjoint(new)
        while True:
            eq.factorise(D, np.where(off, stiff, soft), np.flatnonzero(off))
            dx, dy = eq.solve(a, -r, EPS * size, _MOST_CORRECTIONS)
            # A solution that is worse than none shows that rounding has spoilt the factors.
            if eq.first_error <= norm(eq.scaled(a, r)) + 1e3 * EPS * size or not eq.stabilise():
                break
        dy[p.ignored] = 0.0
        x, y = x + dx, new + dy
        x[np.abs(x) <= 16 * EPS * peak(x / variables) * variables] = 0.0  # Several rows may pin it.
        y[np.abs(y) <= 16 * EPS * peak(y * units) / units] = 0.0
        rows, columns, values = p.K.singletons
        on = (D.diagonal <= 2 * kappa / _WIDEST_CONE) & (p.softness == 0) & ~off
        x[columns[on[rows]]] = (p.offset[rows] / values)[on[rows]] + 0.0
        if not (np.isfinite(x).all() and (point := p.point(x)).finite):
            return
        r = p.residual(x, y)
        yield Solution(x, np.clip(y, least, most), _error(eq, x, y, r, p.gradient(point)))


def _cone_parts(
    cones: Cones, r: Array, z: Array, kappa: Array
) -> tuple[Array, Array, Array, Array]:
    """Split ``r − κz`` into s and z by Moreau's theorem, with the scaling from −dz to ds there."""
    plus, minus, axis = cones.eigenvalues(r - kappa * z)
    s = cones.compose(np.maximum(plus, 0.0), np.maximum(minus, 0.0), axis)
    z = cones.compose(np.maximum(-plus, 0.0), np.maximum(-minus, 0.0), axis) / kappa
    middle = np.where(minus > 0, np.inf, np.maximum(plus, 0.0) / np.maximum(-minus, 1e-150))
    odds = np.array([(plus > 0) * _WIDEST_CONE, (minus > 0) * _WIDEST_CONE, middle])
    return s, z, axis, kappa[cones.heads] * odds.clip(1 / _WIDEST_CONE, _WIDEST_CONE)


def _error(eq: Equations, x: Array, y: Array, r: Array, gradient: Array) -> float:
    p, (variables, units) = eq.program, eq.program.units
    size = max(peak(x / variables), p.least_sizes[0])
    dual_size = max(peak(gradient * variables), peak(y * units), p.least_sizes[1])
    kappa = size / dual_size * units**2
    miss = np.clip(r / kappa, p.least - y, p.most - y)
    if (rows := p.cones.rows).size:
        miss[rows] = y[rows] + _cone_parts(p.cones, r[rows], -y[rows], kappa[rows])[1]
    return max(peak(miss * units), peak((gradient + p.K.adjoint(y)) * variables)) / dual_size
