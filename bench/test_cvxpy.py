"""cvxpy models with ``method="proxpgd"``, beside cvxpy's own solvers and the models by hand."""

from functools import partial
from time import perf_counter

import cvxpy as cp
import numpy as np

import proxpgd.cvxpy  # noqa: F401 (importing it registers the method)
from bench.contest import OURS, Contest, races, tenfold
from bench.cvxpy_models import MODELS, SEQUENCES, resolve

ACCURACY, TIME_LIMIT = 1e-6, 2.0
METHOD, CLARABEL = {"method": "proxpgd", "time_limit": 10}, {"solver": "CLARABEL"}
TOLERANCES = "tol_gap_abs", "tol_gap_rel", "tol_feas"
BEST, BY_HAND = "best solver", "by hand"
QUICK = "huber", "bootstrap"
GROWING = "logistic", "cvar", "tv_denoising", "least_fuel"


def once(model, arrays, options):
    """Return the call that builds a model and solves it."""

    def solve():
        return resolve(model.build(arrays), [{}], **model.options, **options)

    return solve


def again(sequence, arrays, options):
    """Return the call that solves a compiled model for each of its values."""
    problem, values = sequence.build(arrays), sequence.values(arrays)
    resolve(problem, values[:1], **options)
    return partial(resolve, problem, values, **options)


def with_reference(prepare, model, factor=1):
    """Return the arrays, and Clarabel's values at the tightest tolerance that it reaches."""
    arrays = model.data(factor)
    for options in reversed(settings("CLARABEL", np.inf)):
        values = prepare(model, arrays, options)()
        if np.isfinite(values).all():
            return arrays, values
    raise AssertionError("Clarabel found no reference")


def error(data, values):
    return np.abs(np.divide(values, data[-1]) - 1).max()


def settings(solver, seconds):
    """Return the options to try a solver with, from the loosest tolerance to the tightest."""
    limited = {"solver": solver, "time_limit_secs" if solver == "SCS" else "time_limit": seconds}
    if solver == "HIGHS":
        return [limited]
    if solver == "CLARABEL":
        return [CLARABEL | dict.fromkeys(TOLERANCES, tol) for tol in (1e-8, 1e-9, 1e-10)]
    tolerances = 10.0 ** -np.arange(4, 9)
    return [limited | {"eps_abs": eps, "eps_rel": eps} for eps in tolerances.tolist()]


def best(prepare, model, data):
    """Return the call of the quickest solver that is accurate."""
    quickest, least = None, np.inf
    for solver in "CLARABEL", "OSQP", "SCS", "HIGHS":
        # A solver need not run for longer than the best so far.
        for options in settings(solver, min(TIME_LIMIT, least)):
            try:
                call = prepare(model, data[0], options)
                call()  # cvxpy imports a solver on its first use.
                start, values = perf_counter(), call()
            except (cp.SolverError, ValueError):  # cvxpy raises the second if HiGHS has no status.
                break
            if (seconds := perf_counter() - start) > least:
                break
            if error(data, values) <= ACCURACY:
                quickest, least = call, seconds
                break
    return quickest


def contest(suite, name, prepare, model, targets):
    entrants = {
        OURS: lambda data: prepare(model, data[0], METHOD),
        "Clarabel": lambda data: prepare(model, data[0], CLARABEL),
        BEST: partial(best, prepare, model),
    }
    if model.by_hand:
        entrants[BY_HAND] = lambda data: partial(model.by_hand, data[0])
    data, checks = partial(with_reference, prepare, model), (error, ACCURACY, (BY_HAND,))
    return Contest(suite, name, data, entrants, *checks, targets, quick=name in QUICK)


def compiling(count=2000):
    model = MODELS["chebyshev_centre"]
    data = partial(with_reference, once, model, count // model.sizes[0])

    def solve(options, seconds, data):
        problem = model.build(data[0])
        return problem.solve(**options), seconds(problem)

    ours = partial(solve, METHOD, lambda problem: problem.solver_stats.setup_time)
    theirs = partial(solve, CLARABEL, lambda problem: problem.compilation_time)
    entrants = {OURS: lambda data: partial(ours, data), "cvxpy": lambda data: partial(theirs, data)}
    case, checks = f"{count} constraints in a loop", (error, ACCURACY, (), {"cvxpy": 1.0})
    return Contest("Compiling cvxpy models", case, data, entrants, *checks, self_timed=True)


def growth(name):
    def enter(factor):
        return once(MODELS[name], MODELS[name].data(factor), METHOD)

    return tenfold(f"cvxpy, {name}", enter, 10, lambda values: not np.isfinite(values).all())


TARGETS = {"Clarabel": 20.0, BEST: 5.0}
test_model_races = races(
    [contest("cvxpy models", name, once, model, TARGETS) for name, model in MODELS.items()]
)
test_resolve_races = races(
    [contest("cvxpy re-solves", name, again, one, {BEST: 3.0}) for name, one in SEQUENCES.items()]
)
test_growth_races = races([compiling(), *(one for name in GROWING for one in growth(name))])
