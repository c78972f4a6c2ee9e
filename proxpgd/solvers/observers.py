"""What watches a run without steering it: the history and the progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf, nan

import numpy as np

from proxpgd._arrays import Array
from proxpgd._extras import require
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.solvers.result import History


class Recorder:
    """Collects a `History`."""

    def __init__(self, problem: Problem, start: Evaluation, step: float, *, iterates: bool) -> None:
        self._problem = problem
        penalty = sum(term.value(term.apply(start.x)) for term in problem.terms)
        optimality = problem.mapping_norm(start, step) if start.finite else inf
        self._rows = [(start.loss + penalty, optimality, nan)]
        self._iterates: list[Array] | None = [start.x] if iterates else None

    def add(self, point: Evaluation, step: float) -> None:
        self._rows.append((point.objective, self._problem.mapping_norm(point, step), step))
        if self._iterates is not None:
            self._iterates.append(point.x)

    def history(self) -> History:
        fun, optimality, step = np.array(self._rows).T
        iterates = None if self._iterates is None else np.array(self._iterates)
        return History(fun, optimality, step, iterates)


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
