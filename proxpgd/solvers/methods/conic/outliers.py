"""A program without the numbers that dwarf its others, which has the same solution as a rule.

A bound that a huge cost presses a variable against becomes an equation, and so does a kink with a
huge slope. A bound that lies far out is dropped, which is the dual of that. A solution that keeps
within the stated slopes and bounds solves the stated program too.
"""

from math import inf

import numpy as np

from proxpgd._arrays import Array, peak
from proxpgd.kernels.solve.allowances import IDLE
from proxpgd.problem.problem import Evaluation
from proxpgd.solvers.methods.conic.equilibration import column_scales
from proxpgd.solvers.methods.conic.program import Program
from proxpgd.solvers.reductions.costs import HUGE, least_huge

# Units are fitted to a dense copy of the rows, which may have this many entries.
MOST_ENTRIES = 1e7
# A slope or a bound dwarfs a solution if it is this many times what that is estimated to need.
_BEYOND = 1e2


def without_outliers(program: Program, point: Evaluation) -> Program | None:
    """Return the program without its huge slopes and its far bounds, if it has any."""
    p, gradient = program, program.gradient(program.own(point))
    ends = _ends(p)
    if max(peak(gradient), ends.max(where=ends < inf, initial=0.0), peak(p.offset)) < HUGE:
        return None
    variables, units = p.units
    slopes, curvatures = np.abs(gradient) * variables, _curvatures(p)
    # Both limits are relative to the rest of the data. A variable with no slope has its curvature.
    level = curvatures[: p.n][slopes[: p.n] == 0]
    steepest = _limit(slopes, *(ends * units), level)
    farthest = max(_limit(np.abs(p.offset) / units, slopes / curvatures), IDLE)
    return _within(p, gradient, ends, steepest, farthest)


def at_scale_of_solution(program: Program, point: Evaluation) -> Program | None:
    """Return the program without the slopes and bounds that dwarf a solution close to a point.

    The solution lies about as far away as the point misses its rows, or as a slope moves a variable
    against its curvature. Data of ordinary size are outliers if that distance is tiny. With no
    curvature to turn it into a slope, the slopes are compared with each other.
    """
    p = _without_stiff_slacks(program)
    (variables, units), gradient, ends = p.units, p.gradient(p.own(point)), _ends(p)
    slopes, curvatures = np.abs(gradient) * variables, _curvatures(p)
    misses = np.where(np.isinf(np.where(p.offset < 0, p.most, p.least)), p.offset, 0.0)
    moves = slopes[curvatures > 0] / curvatures[curvatures > 0]
    length = max(peak(misses / units), moves.max(initial=0.0))
    steepest = _BEYOND * length * peak(curvatures) or least_huge(slopes[slopes > 0], floor=0.0)
    simpler = _within(p, gradient, ends, steepest, _BEYOND * length or inf)
    return simpler or (None if p is program else p)


def _without_stiff_slacks(p: Program) -> Program:
    """Hold a variable at its bound of 0 if its curvature dwarfs that of all with no such bound."""
    (rows, columns, _), curvatures = p.K.singletons, _curvatures(p)
    hard = np.isinf(_ends(p)).any(axis=0) & (p.offset == 0) & ~p.in_cone
    rows, columns = rows[hard[rows]], columns[hard[rows]]
    stiff = curvatures[columns] > _BEYOND * (np.delete(curvatures, columns).max(initial=0.0) or inf)
    if not stiff.any():
        return p
    least, most = p.least.copy(), p.most.copy()
    least[rows[stiff]], most[rows[stiff]] = -inf, inf
    new = p.with_rows(least, most, p.softness, np.zeros(p.K.rows))
    # Their curvature no longer counts, so it must set neither the units nor the scale of the start.
    new.curvatures = p.curvatures.copy()
    new.curvatures[columns[stiff]] = 0.0
    return new.in_units(p.equilibrated(new.curvatures)[0])


def _ends(p: Program) -> Array:
    """Return the sizes of the least and the greatest slope of each row that has no softness."""
    return np.where(p.softness > 0, 0.0, np.abs([p.least, p.most]))


def _curvatures(p: Program) -> Array:
    """Return the diagonal of the whole Hessian, in the units of the variables."""
    of_rows = p.K.squares.adjoint(np.where(p.softness > 0, 1 / p.softness, 0.0))
    return np.asarray((p.curvatures + of_rows) * p.units[0] ** 2)


def _within(
    p: Program, gradient: Array, ends: Array, steepest: float, farthest: float
) -> Program | None:
    """Return the program without the slopes and the bounds beyond these limits, if it has any."""
    least, most, taken = _hardened(p, gradient, ends, steepest)
    room = np.where(p.least == 0, p.offset, np.where(p.most == 0, -p.offset, 0.0))
    idle = (room >= farthest * p.units[1]) & np.isinf(ends).any(axis=0) & ~p.in_cone & (taken == 0)
    least[idle], most[idle] = -inf, inf
    if not taken.any() and np.array_equal(least, p.least) and np.array_equal(most, p.most):
        return None
    return p.with_rows(least, most, np.where(idle, inf, p.softness), taken)


def in_units_of_costs(program: Program, point: Evaluation) -> Program | None:
    """Return the program in units that even out its costs too, if some are lost in its own.

    A cost that is tiny beside the others matters if its variable can move far.
    """
    p, gradient = program, np.abs(program.gradient(program.own(point)))
    slopes = gradient * p.units[0]
    lost = (slopes > 0) & (slopes < peak(slopes) / HUGE) & (p.curvatures == 0)
    if not lost.any() or p.size * (p.size + p.K.rows) > MOST_ENTRIES:
        return None
    M = p.K.take_dense(np.arange(p.K.rows))
    return p.in_units(column_scales(np.abs(np.vstack([M, gradient, np.sqrt(p.curvatures)]))))


def _limit(*parts: Array) -> float:
    sizes = np.concatenate(parts)
    return least_huge(sizes[sizes > 0])


def _hardened(p: Program, gradient: Array, ends: Array, limit: float) -> tuple[Array, Array, Array]:
    """Return the new slopes of the rows, and the multipliers that cancel the huge costs."""
    variables, units = p.units
    slopes, ends = np.abs(gradient) * variables, ends * units
    least, most = np.where(ends >= limit, [[-inf], [inf]], [p.least, p.most])
    rows, columns, values = p.K.singletons
    wanted = -gradient[columns] / values
    stops = np.isinf(np.where(wanted > 0, p.most[rows], p.least[rows]))
    stops &= (slopes[columns] >= limit) & (p.softness[rows] == 0) & ~p.in_cone[rows]
    # Of several bounds on one variable, the one that the cost reaches first is the tightest.
    reached = np.flatnonzero(stops)
    reached = reached[np.argsort(-(np.sign(gradient[columns]) * p.offset[rows] / values)[reached])]
    pressed = reached[np.unique(columns[reached], return_index=True)[1]]
    least[rows[pressed]], most[rows[pressed]] = -inf, inf
    taken = np.zeros(p.K.rows)
    taken[rows[pressed]] = wanted[pressed]
    return least, most, taken
