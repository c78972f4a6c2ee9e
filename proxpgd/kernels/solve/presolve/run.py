"""The kernel, which does any task on a `Reduction` of a `Flat` program."""

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import background
from proxpgd.kernels.runtime.passes import pointer
from proxpgd.kernels.solve.presolve import matrix, memory, output, postsolve, rules
from proxpgd.kernels.solve.program.memory import opened

REDUCE, RESTORE, RESTORE_RAY = range(3)


@background(lambda: (np.empty(0), np.empty(0), 0, np.empty(0)))
def run(reduction: Array, stated: Array, task: int, found: Array) -> int:
    r, w = memory.opened(reduction), opened(stated)
    if task != REDUCE:
        postsolve.restore(r, w, pointer(found), task == RESTORE_RAY)
    elif matrix.read(r, w):
        rules.reduce(r, w)
        if not r.conflict:
            output.write(r, w)
    return 0
