"""Solve without the bounds that seem idle, and again with them if the answer breaks one."""

from collections.abc import Callable
from math import inf
from typing import Any

from proxpgd.certificate.checker import primal_residual
from proxpgd.problem.problem import Problem
from proxpgd.solvers.driver import Outcome
from proxpgd.solvers.reductions import idle
from proxpgd.solvers.reductions.statement import Statement, _term
from proxpgd.solvers.status import Ended, Status

# A bound is set aside only if it lies this many times farther out than the other data suggest.
_BEYOND = 1e3
_NO_BOUND = " Bounds of 1e20 or more were read as no bound; if they are meant, rescale the data."


def solve(
    f: Any, g: Any, state: Callable[[Any, Any], Statement], run: Callable[[Statement], Outcome]
) -> tuple[Statement, Outcome]:
    """Return the statement whose run answers the problem, and the outcome of that."""
    given = f, g
    statement = state(*(terms := idle.relaxed(given, idle.IDLE)))
    if terms is given:
        return statement, run(statement)
    least, outcome = _BEYOND * _size(statement.problem), None
    for size in max(idle.IDLE, least), max(idle.INFINITE, least), inf:
        if (fewer := terms if size == idle.IDLE else idle.relaxed(given, size)) != terms:
            statement, outcome = state(*(terms := fewer)), None
        outcome = outcome or run(statement)
        point, end = outcome.answer.iterate.point, outcome.end
        if terms is given or (end is not None and end.status is Status.INFEASIBLE):
            break
        if end is None or end.ray is None:
            bounded = [_term(one, point.x) for one in idle.changed(given, terms)]
            if primal_residual(bounded, point) <= outcome.goal.tolerances.primal:
                break
        elif size >= idle.INFINITE:
            outcome = outcome._replace(end=Ended(end.status, end.message + _NO_BOUND, end.ray))
            break
    assert outcome is not None
    return statement, outcome


def _size(problem: Problem) -> float:
    """Return about how large the loss and the constraints make x."""
    origin = problem.origin
    size = abs(origin.loss) / origin.slope if origin is not None and origin.slope else 0.0
    return max(size, problem.reach)
