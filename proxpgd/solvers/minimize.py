"""`minimize`: check the arguments, choose the method and the steps, and hand over to the driver."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _deadline, _validate
from proxpgd._arrays import Array
from proxpgd._deadline import TimeLimit, limit
from proxpgd._warnings import ConvergenceWarning, warn
from proxpgd.losses.base import Loss
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.solvers import relaxation
from proxpgd.solvers.driver import Limits, Outcome, Run
from proxpgd.solvers.iterate import Iterate
from proxpgd.solvers.methods.base import Method, Schedule, Seed
from proxpgd.solvers.methods.first_order.fista import Fista
from proxpgd.solvers.methods.first_order.pgd import ProximalGradient
from proxpgd.solvers.methods.first_order.spg import Spectral
from proxpgd.solvers.methods.first_order.subgradient import Stochastic, Subgradient
from proxpgd.solvers.observers import Observer, progress_bar
from proxpgd.solvers.plan import Auto, AutoSplitting
from proxpgd.solvers.reductions.statement import Stated, Statement, Terms, state
from proxpgd.solvers.report import report
from proxpgd.solvers.result import Result, State
from proxpgd.solvers.reweighting import Reweighting
from proxpgd.solvers.status import Status
from proxpgd.solvers.termination import Goal
from proxpgd.solvers.unfinished import unstarted

_METHODS: dict[str, type[Method]] = {
    "auto": Auto,
    "pgd": ProximalGradient,
    "fista": Fista,
    "spg": Spectral,
    "subgradient": Subgradient,
    "sgd": Stochastic,
}
_DEFAULT_MAX_ITER = 50_000
_DEFAULT_TOL = 1e-9


def minimize(
    f: Loss | Stated | None,
    g: Terms = None,
    x0: ArrayLike | Result | None = None,
    *,
    method: str = "auto",
    step: float | Schedule | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    callback: Callable[[State], object] | None = None,
    history: bool | Literal["full"] = False,
    progress: bool = False,
    restart: bool | None = None,
    perturbation: float | None = None,
    output: str | None = None,
    target: float | None = None,
    batch_size: int | None = None,
    rng: Seed = None,
    time_limit: float | None = None,
    gap_tol: float | None = None,
) -> Result:
    """Minimise ``f(x) + g(x)``, in double precision.

    Parameters
    ----------
    f
        The loss. It may be None, or an operator, which is then one more term.
    g
        A penalty, a set, a `Composed` term, a list of these to be added up in any order, or None.
    x0
        The start, which need not be feasible. Zero by default, if ``f`` or ``g`` knows the shape.
        A `Result` gives a warm start, multipliers included. If the loss takes vectors, ``x0`` may
        have any shape of that size, which the operators then see.
    method
        ``"pgd"`` is exactly ``x ← g.prox(x − step·∇f(x), step)``. ``"fista"`` is its accelerated
        form, and ``"spg"`` takes Barzilai-Borwein steps.
        ``"subgradient"`` takes a nonsmooth loss, and ``"sgd"`` samples its rows. ``"auto"`` is the
        fastest safe way for the problem, and may change between releases; only it splits terms.
    step
        A number, a function of the iteration k = 1, 2, …, or None: 1/L where the loss knows L, and
        otherwise backtracking. The subgradient methods then use a rule that needs no constant.
    tol
        The tolerance of the residuals, relative to the problem's own scale; 1e-9 by default. The
        gap must be at most ``max(1e-6, 1000·tol)`` of the objective. For the subgradient methods it
        bounds that share itself; 1e-4 by default, or 5e-7 under ``"auto"``. 0 runs all ``max_iter``
        steps and makes no test.
    max_iter
        The most steps to take, those on subproblems included; 50,000 by default.
    callback
        Called with a `State` after each step. It stops the run by raising StopIteration.
    history
        True records a `History`, and ``"full"`` adds the iterates to it.
    progress
        Whether to show a progress bar, which needs the ``progress`` extra.
    restart
        For ``"fista"``: False gives the textbook sequence, without adaptive restart.
    perturbation
        For the smooth methods: at a stationary point, move this far in a random direction and
        descend again, for as long as that leads lower. This leaves saddles.
    output
        For the subgradient methods: ``"best"`` (the default of ``"subgradient"``), ``"last"``,
        ``"average"`` of x₀ … x_{T−1}, ``"weighted-average"`` (by k), or ``"tail-average"`` (the
        default of ``"sgd"``: the second half, weighted by step).
    target
        For the subgradient methods: succeed as soon as the objective is at most this.
    batch_size
        For ``"sgd"``: the rows drawn at each step; 32 by default.
    rng
        A seed or a NumPy generator, for ``"sgd"`` and ``perturbation``.
    time_limit
        Seconds, after which the run ends with the best point so far, even in the middle of a step.
    gap_tol
        Succeed as soon as the proven gap is at most this share of the objective. Where no gap
        exists the residuals decide, and ``tol`` is a thousandth of this by default.

    Returns
    -------
    Result
        ``success`` means that the certificate of ``x`` passed. Any other end gives the best
        feasible point seen and a `ConvergenceWarning`, except the end of a ``tol=0`` budget.

    Examples
    --------
    >>> import proxpgd as pp
    >>> result = minimize(pp.LeastSquares([[2, 1], [1, 1]], [1, 2]), pp.NonNegative())
    >>> result.success, result.x.round(6)
    (True, array([0. , 1.5]))
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable or None, got {callback!r}")
    if history not in (False, True, "full"):
        raise ValueError(f'history must be False, True or "full", got {history!r}')
    allowed = inf if time_limit is None else _validate.non_negative("time_limit", time_limit)
    deadline = _deadline.clock() + allowed
    _validate.choice("method", method, _METHODS)
    steps = _DEFAULT_MAX_ITER if max_iter is None else _validate.integer("max_iter", max_iter, 0)
    planned = method == "auto" and step is None and output is None and target is None
    options: dict[str, Any] = {
        "step": _schedule(step),
        "restart": restart,
        "perturbation": perturbation,
    }
    options |= {"output": output, "target": target, "batch_size": batch_size, "rng": rng}
    x, last = x0.x if isinstance(x0, Result) else x0, None

    def stated(f: Any, g: Any, x: Any = x) -> Statement:
        split_proxes = planned and restart is None and perturbation is None
        return state(f, g, x, "x0", split_kinks=planned, split_proxes=split_proxes)

    def run(statement: Statement) -> Outcome:
        problem = statement.problem
        name, chosen = _method(method, problem, options)
        goal = goal_of(problem, chosen, method == "auto", tol, gap_tol)
        if perturbation is not None and goal.tolerances.gap == 0:
            raise ValueError("a perturbation follows a passed test, so it needs a positive tol")
        resume = x0._resume if isinstance(x0, Result) else None
        start = Iterate(_start(problem), 1.0, _warm_multipliers(statement, x0), resume=resume)
        limits = Limits(steps, deadline)
        outcome = Run(problem, chosen, start, goal, limits, observer).finish()
        if planned and _never_entered(outcome) and (anchor := problem.anchor) is not None:
            outcome = Run(problem, chosen, Iterate(anchor, 1.0), goal, limits, observer).finish()
        observer.methods += chosen.names(name)
        return outcome

    # Trial points may overflow; the solver checks for that.
    with np.errstate(all="ignore"):
        with progress_bar(progress, steps) as tick, suppress(TimeLimit), limit(deadline):
            observer = Observer(callback, history, tick if progress else None)
            if planned:
                last = relaxation.solve(f, g, stated, run)
            else:
                last = (statement := stated(f, g)), run(statement)
        with limit(inf):
            if last is None:
                result = unstarted(f, g, x, history)
            else:
                result = report(*last, observer, deadline)
    all_steps_wanted = last is not None and last[1].goal.tolerances.gap == 0
    if not (result.success or (all_steps_wanted and result.status is Status.MAX_ITER)):
        warn(result.message, ConvergenceWarning)
    return result


def _method(name: str, problem: Problem, options: dict[str, Any]) -> tuple[str, Method]:
    if problem.is_split and name != "auto":
        raise ValueError(
            f"the method {name!r} needs the prox of g, and these terms have none in common; "
            'use method="auto"'
        )
    if name == "auto" and not problem.f.smooth:
        name = "subgradient"
    splitting = Reweighting if problem.is_reweighted else AutoSplitting
    kind = splitting if problem.is_split else _METHODS[name]
    given = {option: value for option, value in options.items() if value is not None}
    if "output" in given and issubclass(kind, Subgradient):
        given["returns"] = given.pop("output")
    if unknown := given.keys() - {field.name for field in dataclasses.fields(kind) if field.init}:
        raise ValueError(f"the method {name!r} does not take {', '.join(sorted(unknown))}")
    method = kind(**given)
    method.check(name, problem)
    return name, method


def goal_of(
    problem: Problem, method: Method, auto: bool, tol: float | None, gap_tol: float | None
) -> Goal:
    """Return what a run must reach, with the defaults filled in."""
    tol = None if tol is None else _validate.non_negative("tol", tol)
    gap_tol = None if gap_tol is None else _validate.positive("gap_tol", gap_tol)
    if isinstance(method, Subgradient):
        if tol is None:
            usual = Goal.for_residuals(_DEFAULT_TOL, 1.0).tolerances.gap
            tol = usual if auto else method.default_tol
        target = -inf if method.target is None else _validate.number("target", method.target)
        return Goal.for_gap(gap_tol or tol)._replace(tol=tol).changed(target=target)
    settled = tol is None and method.stops_at_a_proof(problem)
    if tol is None:
        tol = _DEFAULT_TOL if gap_tol is None else gap_tol / 1000
    # Residuals that stand in for a proof need more digits. An iterative prox has fewer to give, as
    # its gap sees only the square of its error.
    power = 2 / 3 if not problem.exact else 1.5 if problem.convex else 4 / 3 if auto else 1.0
    goal = Goal.for_residuals(tol, power)
    if gap_tol is not None:
        return goal.settled().changed(gap=gap_tol)
    return goal.settled() if settled else goal


def _start(problem: Problem) -> Evaluation:
    """Return x0 or, if the loss is undefined there, its prox."""
    start = problem.start
    if not start.finite and not (start := Evaluation(problem, problem.g.prox(start.x, 1.0))).finite:
        raise ValueError("the loss or its gradient is not finite at x0; start inside its domain")
    return start


def _never_entered(outcome: Outcome) -> bool:
    """Return whether no step from the start reached a point of g's domain with a finite loss."""
    stalled = outcome.end is not None and outcome.end.status is Status.STALLED
    return stalled and not outcome.answer.iterate.point.finite


def _warm_multipliers(statement: Statement, x0: object) -> tuple[Array | None, ...]:
    """Return the multipliers of an earlier result, for the terms that they still fit."""
    if not (isinstance(x0, Result) and statement.problem.is_split):
        return ()
    known = dict(enumerate((x0.multipliers or [])[: statement.count]))
    known |= dict(enumerate(x0._loss_multipliers, statement.count))
    found: list[Array | None] = []
    for i in range(len(statement.stated)):
        y, zero = known.get(i), statement.term(i).zero
        fits = y is not None and (y.shape, y.dtype) == (zero.shape, zero.dtype)
        found.append(y if fits and y is not None and np.isfinite(y).all() else None)
    return statement.gather(found)


def _schedule(step: float | Schedule | None) -> Schedule | None:
    if step is None or callable(step):
        return step
    length = _validate.positive("step", step)
    return lambda k: length
