"""Costs so far above the others that they act as constraints.

A bound that such a cost presses a variable against becomes an equation, and so does a kink with
such a slope. That is the dual of setting an idle bound aside: a solution whose multipliers keep
within the stated slopes solves the stated program too, and no huge number hides the others.
"""

from math import inf

import numpy as np

from proxpgd._arrays import peak
from proxpgd.problem.problem import Evaluation
from proxpgd.solvers.methods.conic.program import Program
from proxpgd.solvers.reductions.costs import HUGE, least_huge


def as_constraints(program: Program, point: Evaluation) -> Program | None:
    """Return the program with constraints in place of its huge slopes, if it has any."""
    p, gradient = program, program.gradient(program.own(point))
    ends = np.abs([p.least, p.most])
    ends[:, p.softness > 0] = 0.0
    if max(peak(gradient), ends.max(where=ends < inf, initial=0.0)) < HUGE:
        return None
    variables, units = p.units
    slopes, ends = np.abs(gradient) * variables, ends * units
    curvatures = p.curvatures + p.K.squares.adjoint(np.where(p.softness > 0, 1 / p.softness, 0.0))
    sizes = np.concatenate([slopes, *ends, curvatures * variables**2])
    limit = least_huge(sizes[sizes > 0])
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
    if not pressed.size and np.array_equal(least, p.least) and np.array_equal(most, p.most):
        return None
    taken = np.zeros(p.K.rows)
    taken[rows[pressed]] = wanted[pressed]
    return p.with_slopes(least, most, taken)
