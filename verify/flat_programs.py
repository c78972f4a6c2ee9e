"""Ways into the flat back end and round it, for the tests that compare it with something else."""

from contextlib import contextmanager
from functools import partial
from math import inf, nan
from unittest.mock import patch

import numpy as np

import proxpgd as pp
from proxpgd.kernels.runtime import workspace
from proxpgd.kernels.solve.program import checker, loading, prepared
from proxpgd.linalg import core as cores
from proxpgd.operators.parametric import parameters_of
from proxpgd.solvers import solver as solvers
from proxpgd.solvers.general import General
from proxpgd.solvers.prepared.arrays import Arrays
from proxpgd.solvers.prepared.back_end import Prepared
from proxpgd.solvers.prepared.rules import Rows

GAP = 8


class Program:
    """The rows of a problem, for new values of some parameters, with the checker as plain Python.

    With ``compiled`` they are in the form that machine code takes, and that does the checking.
    """

    def __init__(self, f, terms, size, values=(), compiled=False):
        self.rows, self._compiled = Rows(f, terms, size), compiled
        options = cores.options_of_kernel if compiled else lambda *_: (inf, False)
        with patch.object(cores, "options_of_kernel", options):
            self.arrays = arrays = Arrays(self.rows, again=False)
        own = parameters_of(f, terms)
        values = {name: p._clean(dict(values).get(name, p.value)) for name, p in own.items()}
        for slot in arrays.slots:
            arrays.write(slot, values)
        self.w = w = arrays.core.w
        w.gap_tolerance, w.primal_tolerance = 5e-7, 1e-12
        self._report = np.empty(prepared.HEADER + w.both)

    def solve(self):
        """Return the last witness of a solve, whether that passed or not."""
        with np.errstate(all="ignore"):
            self.arrays.core.call(prepared.LAST, 200, self._report)
        return self.w.answer_x.copy(), self.w.answer_y.copy()

    @np.errstate(all="ignore")
    def check(self, x, y):
        """Return whether a witness passes. The numbers of the verdict are then in ``w``."""
        w, core = self.w, self.arrays.core
        w.answer_x[:], w.found_x[:], w.answer_y[:] = x, x, y
        if self._compiled:
            return core.call(prepared.GIVEN_BOTH, 0, self._report) == prepared.PROVED
        w.server = partial(core._answer, None)
        assert loading.load(w)
        return bool(checker.check(w))

    def value(self, x):
        self.check(x, 0.0)
        return self.w.objective if self.w.primal_residual <= 1e-9 else inf


def general_solver(f, g, **options):
    """Return a `Solver` that has only the general back end."""
    with patch.object(solvers, "flat", lambda *_, **__: None):
        return pp.Solver(f, g, **options)


@contextmanager
def fallbacks():
    """Give a list of the problems that the flat back end hands to the general one."""
    handed, flat = [], []

    def entering(method, self, *arguments):
        flat.append(self)
        try:
            return method(self, *arguments)
        finally:
            flat.pop()

    def handing(method, self, values, *rest):
        if flat:
            handed.extend(rest[1] if method.__name__ == "solve_many" else [values])
        return method(self, values, *rest)

    def spied(cls, name, spy):
        method = getattr(cls, name)
        return patch.object(cls, name, lambda *arguments: spy(method, *arguments))

    with (
        spied(Prepared, "solve", entering),
        spied(Prepared, "solve_many", entering),
        spied(General, "solve", handing),
        spied(General, "solve_many", handing),
    ):
        yield handed


@contextmanager
def never_falling_back():
    with fallbacks() as handed:
        yield
    assert not handed


@contextmanager
def gaps_between_the_arrays():
    """Machine code checks no bounds. NaN in the gaps shows a write, and spoils what is read."""
    layout, start, made = workspace._layout, workspace.Workspace.__init__, []

    def spaced(cls, *sizes):
        header, spans, length = layout(cls, *sizes)
        moves = GAP * np.arange(1, len(spans) + 1)
        header = header + moves * [bool(field.length) for field in cls._fields]
        spans = [(a + move, b + move) for (a, b), move in zip(spans, moves.tolist(), strict=True)]
        return header, spans, length + moves[-1] + GAP

    def marked(w, room=0, /, **sizes):
        start(w, **sizes)
        gaps = np.add.outer([stop for _, stop in w._spans], np.arange(GAP))
        w.memory[gaps] = nan
        made.append((w.memory, gaps))

    with (
        patch.object(workspace, "_layout", spaced),
        patch.object(workspace.Workspace, "__init__", marked),
    ):
        yield
    assert made
    assert all(np.isnan(memory[gaps]).all() for memory, gaps in made)
