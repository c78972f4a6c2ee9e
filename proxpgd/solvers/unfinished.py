"""What a solve reports when it has no room for a first step or a certificate."""

from contextlib import suppress
from dataclasses import replace
from math import inf, nan
from typing import Any, Literal

import numpy as np

from proxpgd._arrays import Array
from proxpgd._deadline import TimeLimit, limit
from proxpgd._validate import EmptySet
from proxpgd.certificate.checker import Verdict
from proxpgd.losses.base import Loss, NoLoss
from proxpgd.problem.problem import Problem
from proxpgd.problem.terms import Term
from proxpgd.solvers.certification import Checked
from proxpgd.solvers.iterate import Iterate
from proxpgd.solvers.reductions.statement import _start, _term, in_shapes, listed, shapes_asked
from proxpgd.solvers.result import Certificate, History, Result
from proxpgd.solvers.status import Status

OUT_OF_TIME = "The time limit was reached. Pass the result as x0."
_NOT_STARTED = "The time limit was reached before the first step. Raise time_limit."


def unchecked(problem: Problem, iterate: Iterate, objective: float | None) -> Checked:
    """Return a verdict that claims nothing but the objective, which may be known already."""
    with suppress(TimeLimit), limit(-inf):
        objective = iterate.point.objective if objective is None else objective
    convex = True
    with suppress(TimeLimit):  # The test of convexity may be the work that was cut short.
        convex = problem.convex
    verdict = Verdict(iterate.point, nan if objective is None else objective, inf)
    return Checked(iterate, verdict, [term.zero for term in problem.terms], convex)


def unstarted(f: Any, g: Any, x0: Any, history: bool | Literal["full"]) -> Result:
    """Return the start, moved into the domain of the terms if that is quick.

    It takes the arguments of `minimize` as they were given, since stating the problem may be the
    work that was cut short.
    """
    given = listed(g)
    loss = f if isinstance(f, Loss) else NoLoss()
    stated = given if f is None or f is loss else [*given, f]
    x, fun = _start(loss, stated, x0, "x0"), nan
    terms, oracle = [_term(one, x) for one in stated], loss._oracle(x.shape)

    def objective(x: Array) -> float:
        value = oracle.evaluate(x, oracle.predictor(x))[0]
        return float(sum((term.value(term.apply(x)) for term in terms), value))

    with suppress(TimeLimit), limit(-inf):
        if (fun := objective(x)) == inf:
            x, fun = _into_domains(terms, x), nan
            fun = objective(x)
    zeros = [np.array(term.zero) for term in terms[: len(given)]]
    iterates = np.array([x]) if history == "full" else None
    record = History(np.array([fun]), np.array([inf]), np.array([nan]), iterates)
    return Result(
        x=np.array(x),
        fun=fun,
        success=False,
        status=Status.TIME_LIMIT,
        message=_NOT_STARTED,
        nit=0,
        optimality=inf,
        gap=None,
        history=record if history else None,
        intercept=oracle.intercept(x, oracle.predictor(x)),
        certificate=Certificate("residuals", None, inf, inf),
        multipliers=in_shapes(zeros, shapes_asked(given, x.shape)),
    )


def without_a_point(f: Any, g: Any, x0: Any, history: Any, error: EmptySet) -> Result:
    """Return the result for values that make a set empty. The terms serve only for their shapes."""
    result = unstarted(f, g, x0, history)
    if result.history is not None:
        result.history.fun[:] = inf
    return replace(
        result,
        fun=inf,
        status=Status.INFEASIBLE,
        message=f"The problem is infeasible, as {error}.",
        certificate=Certificate("infeasible", None, inf, inf),
    )


def _into_domains(terms: list[Term], x: Array) -> Array:
    for term in terms:
        if term.K is None and term.value(x) == inf:
            x = term.into_domain(x)
    return x
