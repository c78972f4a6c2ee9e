"""The exact finish: semismooth Newton steps, which put each row on its kink or off it.

They solve ``y = Π(y + r/κ)``, where Π projects onto the slopes. For plain rows that is the
primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002), and one step usually ends it.
They move ``found_x`` and ``found_y``, and leave the path where it is. A row that ``stays_inside``
keeps the linear equation that it has on the path.
"""

from math import inf
from typing import Any

from proxpgd._arrays import EPS, Array
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after, clip, each, larger, put, smaller, where
from proxpgd.kernels.solve.cones.second_order import WIDEST
from proxpgd.kernels.solve.program import cone_passes, equations
from proxpgd.kernels.solve.program.memory import HUGE, MOST_CORRECTIONS, Flat
from proxpgd.kernels.solve.program.units import peaks

# The scaling of the path serves as a proximal term, made weaker by this factor. Where the solution
# is not unique, that keeps rows away from their kinks and slopes away from their ends.
_SHARPENING = 1e-4
# κ lies within this factor of the ratio of x to y.
_WIDEST_KAPPA = 1e6


def _most(w: Flat, i: Any) -> Any:
    return where(w.in_cone[i], inf, w.most[i])


@subroutine
def _project(w: Flat, kappa: Array) -> None:
    """Split ``r − κz`` in the cones into ``ds`` and ``dz`` by Moreau's theorem."""
    for at in each(w.cone_starts[w.lorentz]):
        i = w.cone_rows[at]
        w.first_vectors[at] = w.ds[at] = w.r[i] + kappa[i] * w.found_y[i]
    cone_passes.split(w, w.ds, w.dz, 0.0)
    for at in each(w.cone_starts[w.lorentz]):
        w.dz[at] /= kappa[w.cone_rows[at]]


@subroutine
def drop_noise(w: Flat, share: float, across: float) -> None:
    """Set to 0 what is under a share of the largest. Several rows may pin a variable there.

    With ``across`` at 1 and not 0, the size of y counts for x too, and that of x for y.
    """
    x, y = w.found_x, w.found_y
    size, dual_size = peaks(x, x, w.variable_units, w.n)[0], peaks(y, y, w.row_units, w.m)[1]
    size, dual_size = size + across * w.ratio * dual_size, dual_size + across * size / w.ratio
    for j in each(w.n):
        x[j] = where(abs(x[j]) <= share * size * w.variable_units[j], 0.0, x[j])
    for i in each(w.m):
        y[i] = where(abs(y[i]) * w.row_units[i] <= share * dual_size, 0.0, y[i])


@subroutine
def step(w: Flat) -> bool:
    """Take a step and find its error, unless there is none to be had."""
    x, y, b, dy, kappa = w.found_x, w.found_y, after(w.side, w.n), after(w.step, w.n), w.target
    equations.evaluate(w, x)
    equations.residual(w, x, y)
    size = peaks(x, x, w.variable_units, w.n)[0] + w.ratio * peaks(y, y, w.row_units, w.m)[1]
    for i in each(w.m):
        natural = w.ratio * w.row_units[i] * w.row_units[i]
        kappa[i] = clip(w.scaling[i], natural / _WIDEST_KAPPA, natural * _WIDEST_KAPPA)
        guess = y[i] + w.r[i] / kappa[i]
        off = ((guess < w.least[i]) | (guess > _most(w, i))) & (w.stays_inside[i] == 0)
        soft = where(
            w.in_cone[i] | w.stays_inside[i], 0.0, smaller(w.scaling[i], natural) * _SHARPENING
        )
        w.extra[i] = where(off, larger(w.scaling[i], natural) / _SHARPENING, soft)
        w.off[i] = off | (w.softness[i] >= HUGE)
        w.diagonal[i] = where(w.stays_inside[i], w.scaling[i], 0.0)
        y[i], b[i] = where(off, clip(guess, w.least[i], w.most[i]), y[i]), where(off, 0.0, -w.r[i])
        b[i] = where(w.stays_inside[i], where(w.finishing_steps, 0.0, -w.primal[i]), b[i])
    _project(w, kappa)
    cone_passes.derivative(w, kappa)
    for at in each(w.cone_starts[w.lorentz]):
        i = w.cone_rows[at]
        b[i] += w.ds[at] - w.softness[i] * (y[i] + w.dz[at])
        y[i] = -w.dz[at]
    equations.update_hessian(w, x)
    for i in each(w.m):
        w.diagonal[i] += smaller(w.softness[i], HUGE)
    equations.stationarity(w, y, w.side)
    for j in each(w.n):
        w.side[j], w.fixed[j] = -w.side[j], 0
    while True:
        if not equations.factorise(w):
            return False
        equations.solve(w, EPS * size, MOST_CORRECTIONS, False)
        # A solution that is worse than none shows that rounding has spoilt the factors.
        is_sound = w.first_error <= equations.scaled_norm(w, w.side) + 1e3 * EPS * size
        if is_sound or not equations.stabilise(w, 100.0):
            break
    for j in each(w.n):
        x[j] += w.step[j]
    for i in each(w.m):
        y[i] += where(w.ignored[i], 0.0, dy[i])
    drop_noise(w, 16 * EPS, 0.0)
    for i in each(w.m):
        is_on = (w.diagonal[i] <= 2 * kappa[i] / WIDEST) & (w.softness[i] == 0) & (w.off[i] == 0)
        is_on &= w.stays_inside[i] == 0
        put(x, w.column[i], is_on & (w.coefficient[i] != 0), w.offset[i] / w.coefficient[i] + 0.0)
    return _measure(w)


@subroutine
def _measure(w: Flat) -> bool:
    x, y, kappa, miss = w.found_x, w.found_y, w.target, w.by_row
    if not (equations.dot(x, x, w.n) < inf and equations.evaluate(w, x)):
        return False
    equations.residual(w, x, y)
    size, slope = peaks(x, w.gradient, w.variable_units, w.n)
    dual_size = larger(larger(slope, peaks(y, y, w.row_units, w.m)[1]), w.least_dual_size)
    ratio = larger(size, w.least_size) / dual_size
    for i in each(w.m):
        kappa[i] = ratio * w.row_units[i] * w.row_units[i]
        miss[i] = clip(w.r[i] / kappa[i], w.least[i] - y[i], w.most[i] - y[i])
        miss[i] = where(w.stays_inside[i], 0.0, miss[i])
    _project(w, kappa)
    for at in each(w.cone_starts[w.lorentz]):
        miss[w.cone_rows[at]] = y[w.cone_rows[at]] + w.dz[at]
    equations.stationarity(w, y, w.by_variable)
    primal = peaks(miss, miss, w.row_units, w.m)[1]
    w.found_error = larger(primal, peaks(x, w.by_variable, w.variable_units, w.n)[1]) / dual_size
    return bool(equations.dot(y, y, w.m) < inf)
