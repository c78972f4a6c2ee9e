"""The loop of `path`: have the next answers proposed, certify each, and solve where one fails."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice, takewhile
from math import inf
from typing import Any

import numpy as np

from proxpgd.losses.base import Loss
from proxpgd.operators.base import Operator
from proxpgd.solvers.driver import Run, Settings
from proxpgd.solvers.iterate import Iterate
from proxpgd.solvers.methods import lookahead
from proxpgd.solvers.methods.base import Iterates, Method
from proxpgd.solvers.minimize import _result, _tolerances, minimize
from proxpgd.solvers.problem import Point, Problem
from proxpgd.solvers.result import Result
from proxpgd.solvers.statement import Statement, state
from proxpgd.solvers.status import Ended, Status
from proxpgd.solvers.terms import Term

# Any other option watches or steers the steps, so each problem then gets a run of its own.
_PASSIVE = {"tol", "gap_tol", "max_iter"}
_FIRST_BATCH, _LARGEST_BATCH = 8, 32
# The entries of a batch's gradients, beyond which it would take much memory beside the results.
_MOST_ENTRIES = 1 << 22


@dataclass(frozen=True, kw_only=True)
class _Offer(Method):
    """Has its start certified, and no more."""

    def iterates(self, problem: Problem, start: Iterate) -> Iterates:
        yield start  # The driver projects this one, which may move it by its rounding.
        yield start._replace(residual=0.0)
        raise Ended(Status.STOPPED, "")


def continuation(f: Any, operators: Iterable[Any], x0: Any, options: Any) -> Iterator[Result]:
    """Yield the result for each g in turn."""
    operators, last = iter(operators), x0
    given = {name: value for name, value in options.items() if value is not None}
    passive = given.keys() - _PASSIVE <= {"method"} and given.get("method", "auto") == "auto"
    for g in operators:
        yield (last := minimize(f, g, last, **options))
        if passive and isinstance(f, Loss) and last.x.dtype.kind == "f" and given.get("tol") != 0:
            yield from _Carrier(f, last, given).follow(operators)


class _Carrier:
    """Follows a path from its first result."""

    def __init__(self, f: Loss, first: Result, options: dict[str, Any]) -> None:
        self._f, self._options, self._last = f, options, first
        self._alone = self._stated(None).problem
        self._ahead: lookahead.Lookahead | None = None
        self._point: Point | None = None

    def follow(self, operators: Iterator[Any]) -> Iterator[Result]:
        waiting: deque[tuple[Any, Statement | None]] = deque()
        largest = min(_LARGEST_BATCH, _MOST_ENTRIES // self._last.x.size + 1)
        size = min(_FIRST_BATCH, largest)
        while True:
            more = islice(operators, max(size - len(waiting), 0))
            waiting.extend((g, self._suitable(g)) for g in more)
            if not waiting:
                return
            statements: Any = takewhile(bool, (one for _, one in islice(waiting, size)))
            results, passed = self._offer(list(statements))
            for result in results:
                waiting.popleft()
                yield result
            size = min(2 * len(results), largest) if passed else max(size // 2, 1)
            if not passed:
                start = self._last
                self._last = minimize(self._f, waiting.popleft()[0], start, **self._options)
                self._point = None
                yield self._last

    @np.errstate(all="ignore")
    def _offer(self, statements: list[Statement]) -> tuple[list[Result], bool]:
        """Return the results for the first few problems, and whether every proposal passed."""
        if not (statements and self._last.success):
            return [], False
        problems = [statement.problem for statement in statements]
        if self._ahead is None:
            tolerances = self._settings(problems[0]).tolerances
            needed = min(tolerances.gap, tolerances.residual)
            needed = needed if problems[0].convex else tolerances.unproven
            self._ahead = lookahead.Lookahead(needed / 10)
        results: list[Result] = []
        proposals = self._ahead.propose(problems, self._point or Point(problems[0], self._last.x))
        for statement, (point, step, count) in zip(statements, proposals, strict=False):
            settings = self._settings(statement.problem)
            outcome = Run(statement.problem, _Offer(), Iterate(point, step), settings).finish()
            if outcome.end is not None or count > self._options.get("max_iter", inf):
                self._ahead.forget()
                break
            self._last = _result(statement, outcome._replace(nit=count), settings.tolerances)
            self._point = outcome.answer.iterate.point
            results.append(self._last)
        return results, len(results) == len(proposals) > 0

    def _settings(self, problem: Problem) -> Settings:
        tol, gap_tol = map(self._options.get, ("tol", "gap_tol"))
        tol, tolerances = _tolerances(problem, _Offer(), True, tol, gap_tol)
        return Settings(tol, tolerances, 2, inf, None, False, False)

    @np.errstate(all="ignore")
    def _stated(self, g: Any) -> Statement:
        return state(self._f, g, np.zeros_like(self._last.x), "x0", split_kinks=False)

    @np.errstate(all="ignore")
    def _suitable(self, g: Any) -> Statement | None:
        """State a problem that can be solved ahead, with what is known of the loss at 0."""
        alone, plain = self._alone, g[0] if isinstance(g, list | tuple) and len(g) == 1 else g
        if isinstance(plain, Operator) and not plain._is_complex:
            problem = replace(alone, terms=(Term(plain, None, alone.x0),))
            statement = Statement(problem, [plain], 1, [(0,)], alone.oracle)
        else:
            statement = self._stated(g)
        if not lookahead.applies(statement.problem):
            return None
        if alone.origin is not None:
            vars(statement.problem)["origin"] = alone.origin.within(statement.problem)
        return statement
