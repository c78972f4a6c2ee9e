"""`minimize`: check the arguments, choose the method and the steps, and hand over to the driver."""

import dataclasses
from collections.abc import Callable
from math import inf
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd.losses.base import Loss
from proxpgd.operators.base import Operator
from proxpgd.solvers.driver import Method, Run, Settings
from proxpgd.solvers.fista import Fista
from proxpgd.solvers.pgd import ProximalGradient
from proxpgd.solvers.problem import Point, Problem
from proxpgd.solvers.result import Result, State
from proxpgd.solvers.steps import Backtracking, Given, Schedule, Steps

_METHODS: dict[str, Any] = {"pgd": ProximalGradient, "fista": Fista}
_DEFAULT_TOL = 1e-9
_DEFAULT_MAX_ITER = 50_000


def minimize(
    f: Loss,
    g: Operator | None = None,
    x0: ArrayLike | None = None,
    *,
    method: str = "auto",
    step: float | Schedule | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    callback: Callable[[State], object] | None = None,
    history: bool | Literal["full"] = False,
    progress: bool = False,
    restart: bool | None = None,
) -> Result:
    """Minimise ``f(x) + g(x)``, in double precision.

    Parameters
    ----------
    f
        The loss.
    g
        A penalty, a set, or None.
    x0
        The start, which need not be feasible. Zero by default, if ``f`` or ``g`` knows the shape.
    method
        ``"pgd"`` is exactly ``x ← g.prox(x − step·∇f(x), step)``. ``"fista"`` is its accelerated
        form. ``"auto"`` is the fastest safe way for the problem, and may change between releases.
    step
        A number, a function of the iteration k = 1, 2, …, or None: 1/L where the loss knows L, and
        otherwise backtracking.
    tol
        The tolerance of the optimality test, relative to the problem's own scale; 1e-9 by default.
        0 runs all ``max_iter`` steps and makes no test.
    max_iter
        The most steps to take; 50,000 by default.
    callback
        Called with a `State` after each step. It stops the run by raising StopIteration.
    history
        True records a `History`, and ``"full"`` adds the iterates to it.
    progress
        Whether to show a progress bar, which needs the ``progress`` extra.
    restart
        For ``"fista"``: False gives the textbook sequence, without adaptive restart.

    Returns
    -------
    Result
        ``success`` means that the optimality test passed at ``x``. Any other end gives the best
        feasible point seen and a `ConvergenceWarning`, except the end of a ``tol=0`` budget.

    Examples
    --------
    >>> import proxpgd as pp
    >>> result = minimize(pp.LeastSquares([[2, 1], [1, 1]], [1, 2]), pp.NonNegative())
    >>> result.success, result.x.round(6)
    (True, array([0. , 1.5]))
    """
    _validate.choice("method", method, ["auto", *_METHODS])
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable or None, got {callback!r}")
    if history not in (False, True, "full"):
        raise ValueError(f'history must be False, True or "full", got {history!r}')
    settings = Settings(
        tol=_DEFAULT_TOL if tol is None else _validate.non_negative("tol", tol),
        max_iter=_DEFAULT_MAX_ITER
        if max_iter is None
        else _validate.integer("max_iter", max_iter, 0),
        callback=callback,
        history=history,
        progress=progress,
    )
    problem = Problem(f, g, x0)
    chosen = _method(method, problem, restart=restart)
    with np.errstate(all="ignore"):  # Trial points may overflow; the solver checks for that.
        start = _start(problem)
        steps = _steps(problem, start, step, adaptive=method == "auto")
        return Run(problem, start, steps, settings).finish(chosen)


def _method(name: str, problem: Problem, **options: object) -> Method:
    if name == "auto":  # Momentum has no guarantee under a nonconvex g.
        name = "fista" if problem.g is None or problem.g.convex else "pgd"
    given = {option: value for option, value in options.items() if value is not None}
    if unknown := given.keys() - {field.name for field in dataclasses.fields(_METHODS[name])}:
        raise ValueError(f"the method {name!r} does not take {', '.join(sorted(unknown))}")
    method: Method = _METHODS[name](**given)
    return method


def _start(problem: Problem) -> Point:
    """Return x0 or, if the loss is undefined there, its prox."""
    start = problem.start
    if not start.finite and not (start := Point(problem, problem.prox(start.x, 1.0))).finite:
        raise ValueError("the loss or its gradient is not finite at x0; start inside its domain")
    return start


def _steps(problem: Problem, start: Point, step: object, *, adaptive: bool) -> Steps:
    if callable(step):
        return Given(problem, step)
    if step is not None:
        length = _validate.positive("step", step)
    elif not adaptive and (L := problem.f.smoothness) and 0 < 1 / L < inf:
        length = 1 / L
    else:
        return Backtracking(problem, start)
    return Given(problem, lambda k: length)
