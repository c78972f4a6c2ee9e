"""The back end that takes every problem: it builds again the terms whose parameters changed."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from proxpgd._arrays import Shape
from proxpgd._validate import EmptySet
from proxpgd.operators.immutable import same
from proxpgd.operators.parametric import Versions, parameters_in, rebuilt
from proxpgd.problem.problem import Problem
from proxpgd.solvers import single
from proxpgd.solvers.batch import Batch, stacked
from proxpgd.solvers.continuation import Continuation, can_continue
from proxpgd.solvers.options import Options
from proxpgd.solvers.prepared import columns
from proxpgd.solvers.reductions.statement import state
from proxpgd.solvers.result import Result
from proxpgd.solvers.unfinished import without_a_point


class General:
    """Solves a problem for any values, and gives no warning.

    ``values`` has a clean value for every parameter. ``start`` is an earlier result, or None for
    ``x0``. What is kept from one call to the next affects only the speed, so any call may raise.
    """

    def __init__(self, f: Any, g: Any, x0: Any, options: Options) -> None:
        self._f, self._g, self._x0, self._options = f, g, x0, options
        self._values: dict[str, Any] = {}
        self._versions: Versions = {}
        # The loss of the last solve, and the working set and the factors that belong to it.
        self._loss: Any = None
        self._continuation: Continuation | None = None

    @np.errstate(all="ignore")
    def check(self) -> Shape:
        """Raise if the terms and the start make no problem, and else return the shape of x."""
        problem = state(self._f, self._g, self._point, "x0", split_kinks=False).problem
        return tuple(problem.x0.shape)

    def solve_once(self) -> Result:
        """Solve from ``x0`` with the parameters' own values, and keep nothing."""
        return columns.solve(self._f, self._g, self._x0, self._options)

    def problem(self, values: Mapping[str, Any], start: Result | None) -> Problem:
        """Return the problem as a watcher sees it."""
        x = self._point if start is None else start.x
        f, g = self._terms(values)
        return state(f, g, x, "x0", split_kinks=True).problem

    def solve(
        self, values: Mapping[str, Any], start: Result | None, earlier: single.Earlier | None = None
    ) -> Result:
        """Solve the next problem of a sequence, or go on with a run that was begun ``earlier``."""
        # Work that an exception cuts short is never resumed.
        continuation, self._continuation = self._continuation, None
        earlier = earlier or single.Earlier(single.deadline_of(self._options))
        try:
            f, g = self._terms(values)
            if f is not self._loss or earlier.observer:
                self._loss, continuation = f, None
            elif continuation is None and start and can_continue(f, start, self._options):
                continuation = Continuation(f, self._x0, [start], self._options)
            if start and continuation and continuation.proposes:
                run = partial(self._run, f, earlier=earlier)
                result = continuation.solve(g, start, run, earlier.deadline)
            else:
                result = self._run(f, g, start, earlier)
        except EmptySet as error:
            return self._infeasible(error, start)
        self._continuation = continuation
        return result

    def solve_many(
        self,
        values: Mapping[str, Any],
        stacks: Mapping[str, Any],
        problems: Sequence[int],
        start: Result | None,
    ) -> Batch:
        """Solve some problems, each from the same start, with ``stacks`` over ``values``."""
        apart, results = General(self._f, self._g, self._x0, self._options), []
        apart._values, apart._versions = self._values, self._versions.copy()
        for i in problems:
            try:
                f, g = apart._terms({**values, **{name: x[i] for name, x in stacks.items()}})
                results.append(self._run(f, g, start))
            except EmptySet as error:
                results.append(self._infeasible(error, start))
            except (ValueError, TypeError) as error:
                error.add_note(f"This is problem {i} of the batch.")
                raise
        return stacked(results, results[0].x.shape if results else self.check())

    @property
    def _point(self) -> Any:
        return self._x0.x if isinstance(self._x0, Result) else self._x0

    @np.errstate(all="ignore")
    def _terms(self, values: Mapping[str, Any]) -> Any:
        """Return f and g. A value that is given again unchanged keeps what was built from it."""
        last = self._values or {p.name: p.value for p in parameters_in((self._f, self._g))}
        self._values = {
            name: last[name] if same(x, last[name]) else x for name, x in values.items()
        }
        return rebuilt((self._f, self._g), self._values, self._versions)

    def _run(self, f: Any, g: Any, start: Any, earlier: single.Earlier | None = None) -> Result:
        if start is not None:
            try:
                return columns.solve(f, g, start, self._options, earlier)
            except single.UndefinedStart:  # The domain of the loss has moved.
                pass
        return columns.solve(f, g, self._x0, self._options, earlier)

    @np.errstate(all="ignore")
    def _infeasible(self, error: EmptySet, start: Result | None) -> Result:
        x = self._point if start is None else start.x
        return without_a_point(self._f, self._g, x, self._options.history, error)
