"""Units for a program whose data have nearly dependent columns, such as time stamps and ones.

Their coefficients may be huge and cancel in every row of the data. A bound or a penalty on one of
them then sees a far larger number than the norms of the columns suggest. A path that starts with a
slack on the smaller scale closes its gap beside that bound, long before it is feasible.
"""

from math import inf

import numpy as np

from proxpgd.kernels.solve.allowances import PERTURBATION
from proxpgd.linalg import routines
from proxpgd.problem.problem import Evaluation
from proxpgd.solvers.methods.conic.outliers import MOST_ENTRIES
from proxpgd.solvers.methods.conic.program import Program

# New units are worth another run if some variable's grows by this factor.
_COLLINEAR = 1e2
# The data are decomposed if that takes this many multiplications, or so many factorisations' worth.
_LITTLE_WORK, _MOST_FACTORISATIONS = 1e8, 10


def in_units_of_fit(program: Program, point: Evaluation) -> Program | None:
    """Return the program with units as large as the data leave room for, if those are far larger.

    The data are the rows with a finite value and several entries. Each variable and each other row
    gets its largest change under a step that moves the data by one unit, as in a standard error.
    """
    p, (variables, rows) = program, program.units
    is_data = ((p.most - p.least < inf) | (p.softness > 0)) & (p.K.lengths > 1)
    sample = np.flatnonzero(is_data)
    sample = sample[:: int(len(sample) * p.size / MOST_ENTRIES) + 1]
    affordable = max(_LITTLE_WORK, _MOST_FACTORISATIONS * p.core.work)
    if not 0 < len(sample) * p.size**2 <= affordable or p.size**2 > MOST_ENTRIES:
        return None
    M = p.K.take_dense(sample) * variables / rows[sample, None]
    _, values, directions = routines.svd(M, full_matrices=False)
    # The data do not see a direction in which their columns are dependent to rounding.
    seen = values > PERTURBATION * values[0]
    steps = directions[seen] * (values[0] / values[seen, None])
    if (growth := np.linalg.norm(steps, axis=0)).max() < _COLLINEAR:
        return None
    changes = np.sqrt(sum(p.K.apply(step * variables) ** 2 for step in steps))
    rows = np.where(is_data | p.in_cone, rows, np.maximum(rows, changes))
    return p.with_units(variables * np.maximum(growth, 1.0), rows)
