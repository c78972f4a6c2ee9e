"""`minimize`: check the arguments, choose the method and the steps, and hand over to the driver."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd.losses.base import Loss
from proxpgd.operators.base import Operator
from proxpgd.solvers.auto import Auto
from proxpgd.solvers.driver import Run
from proxpgd.solvers.fista import Fista
from proxpgd.solvers.method import Method, Seed, Settings
from proxpgd.solvers.pgd import ProximalGradient
from proxpgd.solvers.primal_dual import PrimalDual
from proxpgd.solvers.problem import Problem
from proxpgd.solvers.proof import PROVEN_GAP
from proxpgd.solvers.result import Result, State
from proxpgd.solvers.spg import Spectral
from proxpgd.solvers.steps import Schedule
from proxpgd.solvers.subgradient import Stochastic, Subgradient
from proxpgd.solvers.terms import Composed, arrange

_METHODS: dict[str, type[Method]] = {
    "auto": Auto,
    "pgd": ProximalGradient,
    "fista": Fista,
    "spg": Spectral,
    "subgradient": Subgradient,
    "sgd": Stochastic,
}
_DEFAULT_MAX_ITER = 50_000


def minimize(
    f: Loss,
    g: Operator | Composed | Sequence[Operator | Composed] | None = None,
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
    perturbation: float | None = None,
    output: str | None = None,
    target: float | None = None,
    batch_size: int | None = None,
    rng: Seed = None,
    time_limit: float | None = None,
) -> Result:
    """Minimise ``f(x) + g(x)``, in double precision.

    Parameters
    ----------
    f
        The loss.
    g
        A penalty, a set, a `Composed` term, a list of these to be added up, or None.
    x0
        The start, which need not be feasible. Zero by default, if ``f`` or ``g`` knows the shape.
    method
        ``"pgd"`` is exactly ``x ← g.prox(x − step·∇f(x), step)``. ``"fista"`` is its accelerated
        form, and ``"spg"`` takes Barzilai-Borwein steps.
        ``"subgradient"`` takes a nonsmooth loss, and ``"sgd"`` samples its rows. ``"auto"`` is the
        fastest safe way for the problem, and may change between releases; only it splits terms.
    step
        A number, a function of the iteration k = 1, 2, …, or None: 1/L where the loss knows L, and
        otherwise backtracking. The subgradient methods then use a rule that needs no constant.
    tol
        The tolerance of the optimality test, relative to the problem's own scale; 1e-9 by default.
        For the subgradient methods it bounds the proven gap relative to the objective; 1e-4 by
        default, or 5e-7 under ``"auto"``. 0 runs all ``max_iter`` steps and makes no test.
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
        Seconds, after which the run ends with the best point so far.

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
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable or None, got {callback!r}")
    if history not in (False, True, "full"):
        raise ValueError(f'history must be False, True or "full", got {history!r}')
    deadline = time.monotonic() + (
        np.inf if time_limit is None else _validate.non_negative("time_limit", time_limit)
    )
    asks_for_subgradients = not (step is None and output is None and target is None)
    problem = arrange(f, g, x0, split_kinks=method == "auto" and not asks_for_subgradients)
    problem.deadline = deadline
    chosen = _method(
        _validate.choice("method", method, _METHODS),
        problem,
        restart=restart,
        perturbation=perturbation,
        output=output,
        target=target,
        batch_size=batch_size,
        rng=rng,
    )
    default_tol = min(chosen.default_tol, PROVEN_GAP) if method == "auto" else chosen.default_tol
    settings = Settings(
        tol=default_tol if tol is None else _validate.non_negative("tol", tol),
        max_iter=_DEFAULT_MAX_ITER
        if max_iter is None
        else _validate.integer("max_iter", max_iter, 0),
        callback=callback,
        history=history,
        progress=progress,
    )
    with np.errstate(all="ignore"):  # Trial points may overflow; the solver checks for that.
        return Run(problem, chosen, _schedule(step), settings).finish()


def _method(name: str, problem: Problem, **options: object) -> Method:
    if problem.is_split and name != "auto":
        raise ValueError(
            f"the method {name!r} needs the prox of g, and these terms have none in common; "
            'use method="auto"'
        )
    if name == "auto" and not problem.f.smooth:
        name = "subgradient"
    kind = PrimalDual if problem.is_split else _METHODS[name]
    given = {option: value for option, value in options.items() if value is not None}
    if unknown := given.keys() - {field.name for field in dataclasses.fields(kind)}:
        raise ValueError(f"the method {name!r} does not take {', '.join(sorted(unknown))}")
    method = kind(**given)
    method.check(name, problem)
    return method


def _schedule(step: float | Schedule | None) -> Schedule | None:
    if step is None or callable(step):
        return step
    length = _validate.positive("step", step)
    return lambda k: length
