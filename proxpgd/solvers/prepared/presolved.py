"""A run on the program that presolve leaves, with each report on the stated one."""

from math import inf

import numpy as np

from proxpgd._arrays import Array
from proxpgd._imports import sparse
from proxpgd.kernels.solve.presolve import run as presolve
from proxpgd.kernels.solve.presolve.memory import Reduction
from proxpgd.kernels.solve.program import run
from proxpgd.kernels.solve.program.interior_point import SOLVED
from proxpgd.kernels.solve.program.memory import Flat
from proxpgd.kernels.solve.program.prepared import HEADER, PROVED, RUNNING, STATUS, UNPROVED
from proxpgd.linalg.cones import NO_CONES
from proxpgd.linalg.core import NO_STATEMENT, Core
from proxpgd.solvers.prepared.arrays import Arrays

# The reduced program is solved if it has at most this share of the variables and the rows.
_MOST_LEFT = 0.9
# What a run leaves in its workspace for the back end to read.
_STATE = (
    "steps",
    "methods",
    "stage",
    "is_close",
    "is_exhausted",
    "failures",
    "has_ray",
    "is_costless",
    "suspects_a_ray",
    "ratio",
)
_NOTHING = np.empty(0)


def presolved(arrays: Arrays) -> "Presolved | None":
    """Return the reduction of arrays whose core has put off its analysis, if that pays."""
    presolve.run.hasten()
    w, code = arrays.core.w, presolve.run.machine_code()
    if code is None or not arrays.core.call(run.LOAD) or w.is_strict:
        return None
    lines = w.nodes + w.n
    r = Reduction(
        n=w.n,
        m=w.m,
        lines=lines,
        line_ends=lines + 2,
        room=2 * (w.entries + w.n),
        most_records=lines,
        most_rows=2 * w.nodes + w.m + 1,
    )
    code(r.memory, w.memory, presolve.REDUCE, _NOTHING)
    pays = r.rows and r.variables + r.rows <= _MOST_LEFT * w.both
    return Presolved(arrays, r) if pays or r.conflict else None


class Presolved:
    """Stands for the core of the stated program, which itself runs only if the way back fails."""

    def __init__(self, arrays: Arrays, reduction: Reduction) -> None:
        self._arrays, self._reduction, self.code = arrays, reduction, presolve.run.machine_code()
        self.core = arrays.core if reduction.conflict else _core_of(reduction, arrays.core)
        # The best point of a run that proved nothing, with its error, in case the next is worse.
        self._best: tuple[float, Array, Array] = inf, _NOTHING, _NOTHING

    @property
    def polls(self) -> bool:
        return self.core.polls

    @property
    def w(self) -> Flat:
        return self._arrays.core.w

    def call(self, task: int, limit: int, report: Array) -> int:
        """Do as `Core.call` does for a prepared problem."""
        w, core = self.w, self.core
        if self._reduction.conflict:
            w.has_ray = True
            return self._report(UNPROVED, _NOTHING, report)
        if core.w is w:
            status = core.call(task, limit, report)
            if status == UNPROVED and self._best[0] < min(w.best_error, SOLVED):
                w.best_error, w.best_x[:], w.best_y[:] = self._best
                w.is_close, w.gap = True, inf
            return status
        reduced, own = core.w, np.empty(HEADER + core.w.both)
        reduced.gap_tolerance, reduced.primal_tolerance = w.gap_tolerance, w.primal_tolerance
        status = core.call(task, limit, own)
        for name in _STATE:
            setattr(w, name, getattr(reduced, name))
        if status == RUNNING:
            own[HEADER : HEADER + reduced.n] = reduced.x if reduced.stage else reduced.found_x
        confirmed = self._report(status, own[HEADER:], report)
        if confirmed != UNPROVED or w.has_ray:
            return confirmed
        if status == PROVED and w.is_embedded:  # That was only an offer.
            report[STATUS] = status = UNPROVED if w.is_exhausted else RUNNING
            w.is_close = status == UNPROVED
            return status
        # The general back end looks for rays, and has more ways to check an answer that is final.
        is_final = w.is_exhausted if w.is_embedded else w.is_close and core.w.gap < inf
        if status == UNPROVED and (is_final or w.suspects_a_ray):
            return UNPROVED
        w.is_close = status == PROVED
        if not (w.is_close or w.is_embedded):
            self._report(status, np.concatenate([reduced.best_x, reduced.best_y]), report)
            self._best = reduced.best_error, w.found_x.copy(), w.found_y.copy()
        return self._refine(report)

    def _report(self, status: int, found: Array, report: Array) -> int:
        """Take back a point, and report on it. Only a check of the stated program proves it."""
        w, code = self.w, self.code
        assert code is not None
        task = presolve.RESTORE_RAY if w.has_ray else presolve.RESTORE
        code(self._reduction.memory, w.memory, task, found)
        w.x[:] = w.found_x
        return self._arrays.core.call(run.REPORT, status, report)

    def _refine(self, report: Array) -> int:
        """Go over to the stated program, to mend what the way back has rounded or to begin anew."""
        old = self.w
        self._arrays.analyse()
        w, self.core = self.w, self._arrays.core
        if self.core.work == inf:
            return UNPROVED
        for name in (*_STATE, "gap_tolerance", "primal_tolerance"):
            setattr(w, name, getattr(old, name))
        w.failures = 0
        w.found_x[:], w.found_y[:] = old.found_x, old.found_y
        return self.core.call(run.REFINE, 0, report)


def _core_of(r: Reduction, stated: Core) -> Core:
    n, nodes, m, starts = r.variables, r.nodes, r.rows, r.starts

    def matrix(first: int, last: int) -> object:
        own = slice(starts[first], starts[last])
        parts = r.entries[own], r.columns[own], starts[first : last + 1] - own.start
        return sparse.csr_array(parts, (last - first, n)) if first or own.stop else None

    cones = NO_CONES if stated.cones is NO_CONES else stated.cones.renumbered(r.row_of)
    sizes = NO_STATEMENT | {"stated_n": n, "stated_m": m}
    core = Core(n, [matrix(0, n), matrix(n, nodes)], r.row_nodes[:m], cones, sizes=sizes)
    w = core.w
    w.linear[:], w.given_offset[:], w.stiffness[:] = r.linear[:n], r.offset[:m], r.stiffness[:m]
    w.stated_least[:], w.stated_most[:], w.partner[:] = r.least[:m], r.most[:m], np.arange(m)
    w.is_embedded, w.is_sharp = stated.w.is_embedded, stated.w.is_sharp
    w.new_matrix, w.is_reduced, w.ratio = True, True, 1.0
    return core
