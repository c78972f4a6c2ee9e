"""The one kernel, which does any task on a `Flat` program."""

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import background
from proxpgd.kernels.runtime.passes import pointer
from proxpgd.kernels.solve.program import (
    algebra,
    batch,
    interior_point,
    loading,
    prepared,
    start,
    symbolic,
    units,
)
from proxpgd.kernels.solve.program.memory import opened

# On a prepared problem, with a limit on the steps. Lower numbers are those of `prepared.begin`.
RESUME, SOLVE_EACH = 3, 4
# On the matrices: take in new ones, order a sparse system, list its factor, find all or row units.
DESCRIBE, ANALYSE, LAY_OUT, EQUILIBRATE, FIT_ROWS = range(5, 10)
# On the central path: enter it cold or warm, and take a step.
COLD, WARM, ADVANCE = range(10, 13)
# Around a presolve: take in the data, report a point with a status for a limit, and refine it.
LOAD, REPORT, REFINE = range(13, 16)


@background(lambda: (np.empty(0), 0, 0, np.empty(0)))
def run(memory: Array, task: int, limit: int, table: Array) -> int:
    w, status = opened(memory), prepared.RUNNING
    if task < SOLVE_EACH:
        if task != RESUME:
            status = prepared.begin(w, task)
        if status == prepared.RUNNING:
            status = prepared.advance(w, limit)
        prepared.report(w, status, pointer(table))
    elif task in (REPORT, REFINE):
        status = prepared.confirm(w, limit) if task == REPORT else prepared.refine(w)
        prepared.report(w, status, pointer(table))
    elif task == LOAD:
        return int(loading.load(w))
    elif task == SOLVE_EACH:
        batch.solve_each(w, limit, pointer(table))
    elif task in (DESCRIBE, ANALYSE):
        algebra.describe(w)
        if task == ANALYSE:
            symbolic.analyse(w)
    elif task == LAY_OUT:
        symbolic.lay_out(w)
    elif task == EQUILIBRATE:
        units.equilibrate(w)
    elif task == FIT_ROWS:
        units.fit_rows(w)
    elif task == COLD:
        return int(start.cold(w))
    elif task == WARM:
        start.warm(w)
    else:
        return interior_point.advance(w)
    return status
