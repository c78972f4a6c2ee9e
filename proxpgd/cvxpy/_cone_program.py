"""A cone program whose numbers may change from one solve to the next."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

import proxpgd as pp
from proxpgd._arrays import Array
from proxpgd._imports import sparse
from proxpgd._validate import EmptySet
from proxpgd.cvxpy._cone_rows import Cones, groups
from proxpgd.solvers.result import Result
from proxpgd.solvers.unfinished import without_a_point

# By name: A as a CSR array, b and c, and where the program has them, P, lower and upper.
Data = dict[str, Any]


class ConeProgram:
    """The least ``½xᵀPx + cᵀx`` with ``b − Ax`` in the cones and ``lower <= x <= upper``.

    Most programs are solved once, so the first solve keeps only its answer. The second makes a
    `Solver` whose parameters are the arrays that have changed, and later ones use that again.
    """

    def __init__(self, cones: Cones, data: Data) -> None:
        self.groups = groups(cones)
        self.solver: pp.Solver | None = None
        self._cones, self._data = cones, data
        self._start: Result | None = None
        self._options: dict[str, Any] = {}
        self._varying: set[str] = set()

    def has_form(self, cones: Cones, data: Data) -> bool:
        """Return whether a program has the same cones, and arrays of the same shapes."""
        shapes = [{name: x.shape for name, x in one.items()} for one in (data, self._data)]
        return cones == self._cones and shapes[0] == shapes[1]

    def solve(self, data: Data, options: dict[str, Any]) -> Result:
        """Solve for new numbers, from the last successful answer."""
        # A solver that an exception interrupts may hold either set of numbers, so it is dropped.
        solver, self.solver = self.solver, None
        try:
            if self._start is None:
                result = pp.minimize(*self._stated(data, ()), **options)
            else:
                solver, run = self._prepared(solver, data, options)
                result, self.solver = run(), solver
        except EmptySet as error:
            c = data["c"]
            return without_a_point(pp.Linear(c), [], np.zeros_like(c), False, error)
        self._data, self._options = data, options
        if result.success:
            self._start = result
        return result

    def dual(self, multipliers: list[Array]) -> Array:
        """Return the point of the dual cone that some multipliers of the terms stand for."""
        dual = np.zeros(len(self._data["b"]))
        # The bounds come last, and have no rows.
        for group, multiplier in zip(self.groups, multipliers, strict=False):
            group.add_dual(multiplier, dual)
        return dual

    def _prepared(
        self, solver: pp.Solver | None, data: Data, options: dict[str, Any]
    ) -> tuple[pp.Solver, Callable[[], Result]]:
        """Return the kept solver if it can take the data, or else a new one, and its solve."""
        pairs = {name: (x, self._data[name]) for name, x in data.items()}
        moved = {name for name, pair in pairs.items() if not _same_pattern(*pair)}
        changed = {name for name, pair in pairs.items() if name in moved or _differ(*pair)}
        if solver and not moved and changed <= self._varying and options == self._options:
            return solver, partial(solver.solve, **self._pieces(data, changed))
        self._varying |= changed
        solver = pp.Solver(*self._stated(data, self._varying), self._start, **options)
        return solver, solver.solve

    def _pieces(self, data: Data, names: Iterable[str]) -> Data:
        """Return some of the data as the terms take them, with A and b split by group."""
        pieces = {}
        for name in names:
            if name in ("A", "b"):
                for i, group in enumerate(self.groups):
                    piece = group.matrix if name == "A" else group.vector
                    pieces[f"{name}{i}"] = piece(data[name])
            else:
                pieces[name] = data[name]
        return pieces

    def _stated(self, data: Data, varying: Iterable[str]) -> tuple[pp.Loss, list[Any]]:
        """Return the loss and the terms."""
        given = self._pieces(data, data.keys() - varying)
        given |= {name: pp.Parameter(name, x) for name, x in self._pieces(data, varying).items()}
        f = pp.Quadratic(given["P"], given["c"]) if "P" in given else pp.Linear(given["c"])
        terms: list[Any] = [
            group.term(given[f"A{i}"], given[f"b{i}"]) for i, group in enumerate(self.groups)
        ]
        if bounds := {side: given[side] for side in ("lower", "upper") if side in given}:
            terms.append(pp.Box(**bounds))
        return f, terms


def _same_pattern(x: Any, y: Any) -> bool:
    return not sparse.issparse(x) or (
        np.array_equal(x.indptr, y.indptr) and np.array_equal(x.indices, y.indices)
    )


def _differ(x: Any, y: Any) -> bool:
    return not (np.array_equal(x.data, y.data) if sparse.issparse(x) else np.array_equal(x, y))
