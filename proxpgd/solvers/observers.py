"""What watches a run without steering it: the count, the history, the callback and the bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf, nan
from typing import Literal

import numpy as np

from proxpgd._arrays import Array
from proxpgd._deadline import limit
from proxpgd._extras import require
from proxpgd.problem.problem import Evaluation
from proxpgd.solvers.result import History, State
from proxpgd.solvers.status import Ended, Status


class Observer:
    """Sees the steps of one solve. ``watches`` says whether it needs their points."""

    def __init__(
        self,
        callback: Callable[[State], object] | None = None,
        history: bool | Literal["full"] = False,
        tick: Callable[[], object] | None = None,
    ) -> None:
        self._callback, self._history, self._tick = callback, history, tick
        self.watches, self.nit = callback is not None or bool(history), 0
        self.methods: list[str] = []
        # While a part of the problem is solved, this turns its points into those of the whole.
        self.widen: Callable[[Evaluation], Evaluation] | None = None
        self._rows: list[tuple[float, float, float]] = []
        self._iterates: list[Array] = []

    def begin(self, start: Evaluation, step: float) -> None:
        """Take in the start, unless a run has gone before."""
        if self._history and not self._rows:
            problem = start.problem
            penalty = sum(term.value(term.apply(start.x)) for term in problem.terms)
            optimality = problem.mapping_norm(start, step) if start.finite else inf
            self._record(start, (start.loss + penalty, optimality, nan))

    def step(self, point: Evaluation | None, step: float) -> None:
        """Count a step, and show it. It does not count if the time runs out in its record."""
        if self.widen is not None and self.watches and point is not None:
            point = self.widen(point)
        if self._history and point is not None:
            self._record(point, (point.objective, point.problem.mapping_norm(point, step), step))
        self.nit += 1
        if self._tick is not None:
            self._tick()
        if self._callback is not None and point is not None:
            try:
                with limit(inf):  # The caller's code is never cut short.
                    self._callback(State(point, self.nit, step))
            except StopIteration:
                raise Ended(
                    Status.STOPPED, "The callback stopped the run. Pass the result as x0 to go on."
                ) from None

    def history(self) -> History | None:
        if not self._rows:
            return None
        fun, optimality, step = np.array(self._rows).T
        return History(fun, optimality, step, np.array(self._iterates) if self._iterates else None)

    def _record(self, point: Evaluation, row: tuple[float, float, float]) -> None:
        self._rows.append(row)
        if self._history == "full":
            self._iterates.append(point.x)


@contextmanager
def progress_bar(
    shown: bool, total: int | None, name: str = "minimize", unit: str = "step"
) -> Iterator[Callable[[], object]]:
    """Give a function to call after each step."""
    if not shown:
        yield lambda: None
        return
    with require("tqdm.auto", "progress").tqdm(total=total, desc=name, unit=unit) as bar:
        yield bar.update
