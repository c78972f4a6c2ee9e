"""The loop of `path`: have the next answers proposed, certify each, and solve where one fails."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice, takewhile
from math import inf
from typing import Any

import numpy as np

from proxpgd.losses.base import Loss
from proxpgd.operators.base import Operator
from proxpgd.solvers.driver import Outcome, check
from proxpgd.solvers.iterate import Iterate
from proxpgd.solvers.methods import lookahead
from proxpgd.solvers.methods.base import Method
from proxpgd.solvers.minimize import _result, _tolerances, minimize
from proxpgd.solvers.problem import LARGEST_FACTORISED, Point
from proxpgd.solvers.result import Result
from proxpgd.solvers.statement import Statement, state
from proxpgd.solvers.terms import Term

# Any other option watches or steers the steps, so each problem then gets a run of its own.
_PASSIVE = {"tol", "gap_tol", "max_iter"}
_FIRST_BATCH, _LARGEST_BATCH = 8, 32
# The entries of a batch's gradients, beyond which it would take much memory beside the results.
_MOST_ENTRIES = 1 << 22
# A condensed loss serves while the bound on its rounding is under this share of the objective.
_ROUGHEST = 1e-9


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
        self._on_data = self._alone = self._stated(None).problem
        if first.x.size <= LARGEST_FACTORISED and (oracle := self._alone.oracle.condensed()):
            self._alone = replace(self._alone, oracle=oracle)
        tol, gap_tol = map(options.get, ("tol", "gap_tol"))
        self._tolerances = partial(
            _tolerances, method=Method(), auto=True, tol=tol, gap_tol=gap_tol
        )
        self._ahead: lookahead.Lookahead | None = None
        # The latest point whose gradient is known, and whether it is a proposal that failed.
        self._point: Point | None = None
        self._failed = False
        self._waiting: deque[tuple[Any, Statement | None]] = deque()

    def follow(self, operators: Iterator[Any]) -> Iterator[Result]:
        waiting = self._waiting
        largest = min(_LARGEST_BATCH, _MOST_ENTRIES // self._last.x.size + 1)
        size = min(_FIRST_BATCH, largest)
        while True:
            more = islice(operators, max(size - len(waiting), 0))
            waiting.extend((g, self._suitable(g)) for g in more)
            if not waiting:
                return
            statements: Any = takewhile(bool, (one for _, one in islice(waiting, size)))
            retry = self._failed
            results = self._offer(list(statements))
            for result in results:
                waiting.popleft()
                yield result
            size = max(size // 2, 1) if self._failed or not results else 2 * len(results)
            size = min(size, largest)
            # A proposal that fails shows the columns that screening missed, so it gets another try.
            if not results and (retry or not self._failed):
                self._last = minimize(self._f, waiting.popleft()[0], self._last, **self._options)
                self._point, self._failed = None, False
                self._start_afresh()
                yield self._last

    def _start_afresh(self) -> None:
        """Drop what may have made proposals fail: the factors, and a condensed loss."""
        if self._alone is not self._on_data:
            self._alone, self._ahead = self._on_data, None
            for i, (g, _) in enumerate(list(self._waiting)):
                self._waiting[i] = g, self._suitable(g)
        elif self._ahead is not None:
            self._ahead.forget()

    @np.errstate(all="ignore")
    def _offer(self, statements: list[Statement]) -> list[Result]:
        """Return the results for the first few problems, as far as their proposals pass."""
        if not (statements and self._last.success):
            return []
        problems = [statement.problem for statement in statements]
        if self._ahead is None:
            _, first = self._tolerances(problems[0])
            needed = min(first.gap, first.residual) if problems[0].convex else first.unproven
            self._ahead = lookahead.Lookahead(needed / 10)
        results: list[Result] = []
        proposals = self._ahead.propose(problems, self._point or Point(problems[0], self._last.x))
        for statement, (point, step, count) in zip(statements, proposals, strict=False):
            problem = statement.problem
            if problem.g.is_set and problem.g.value(point.x) == inf:
                point = problem.feasible(point, step)
            _, tolerances = self._tolerances(problem)
            found, _ = check(problem, Iterate(point, step), tolerances)
            self._failed = not found.passed or count > self._options.get("max_iter", inf)
            if problem.oracle is not self._on_data.oracle:
                self._failed |= point.loss_error > _ROUGHEST * abs(point.objective)
            self._point = point if point.finite else None
            if self._failed:
                self._ahead.step_back()
                break
            self._last = _result(statement, Outcome(found, None, count, None), tolerances)
            results.append(self._last)
        return results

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
            if statement.problem.f is not alone.f:  # It has taken in a term, or lost one.
                return None
            problem = replace(alone, terms=statement.problem.terms)
            statement = replace(statement, problem=problem, oracle=alone.oracle)
        if not lookahead.applies(statement.problem):
            return None
        if alone.origin is not None:
            vars(statement.problem)["origin"] = alone.origin.within(statement.problem)
        return statement
