"""One small solve from raw arrays, with the statement of the problem included.

Each peer gets the method and the tolerance that turn out to be quickest at the accuracy.
"""

from functools import partial

import numpy as np

from bench import resolve_peers
from bench.contest import OURS, Contest, races
from bench.resolve_peers import TOLERANCES
from bench.small_problems import ACCURACY, KINDS, SIZES, Small


def tuned(*methods):
    """Return the entrant that takes the quickest accurate ``method(task, tol)``."""

    def enter(task):
        ladders = ([partial(m, task, tol) for tol in (0.1, *TOLERANCES)] for m in methods)
        return resolve_peers.quickest(task.error, ACCURACY, ladders)

    return enter


def clarabel(task, tol):
    return task.by_cvxpy("CLARABEL", tol_feas=tol, tol_gap_abs=tol, tol_gap_rel=tol)


def scs(task, tol):
    return task.by_cvxpy("SCS", eps=tol)


def piqp(task):
    # The matrices are laid out beforehand, as an expert would have made them.
    given = resolve_peers.piqp_arguments(*task.arrays, np.asfortranarray)

    def solve(_, tol):
        solver = resolve_peers.piqp_solver("dense_cholesky", tol)
        solver.setup(**given)
        solver.solve()
        return solver.result.x.copy()

    return tuned(solve)(task)


def daqp(task):
    import daqp

    given = resolve_peers.daqp_arguments(*task.arrays).values()
    return lambda: daqp.solve(*given)[0]


def fitted(model, task):
    model.fit(*task.arrays[:2])
    return np.append(model.coef_, model.intercept_)


def glum(family, task, tol):
    from glum import GeneralizedLinearRegressor

    _, y, l1, l2 = task.arrays
    penalty = {"alpha": (l1 + l2) / len(y), "l1_ratio": l1 / (l1 + l2)}
    return fitted(GeneralizedLinearRegressor(family=family, gradient_tol=tol, **penalty), task)


def lasso(task, tol):
    from sklearn.linear_model import Lasso

    _, y, l1, _ = task.arrays
    return fitted(Lasso(l1 / len(y), tol=tol), task)


def logistic(solver, task, tol):
    from sklearn.linear_model import LogisticRegression

    _, _, l1, l2 = task.arrays
    options = {"solver": solver, "tol": tol, "max_iter": 10_000, "random_state": 0}
    # liblinear penalises the intercept, unless its column is large.
    options |= {"intercept_scaling": 1e3} if solver == "liblinear" else {}
    return fitted(LogisticRegression(C=1 / (l1 + l2), l1_ratio=l1 / (l1 + l2), **options), task)


def poisson(solver, task, tol):
    from sklearn.linear_model import PoissonRegressor

    _, y, _, l2 = task.arrays
    return fitted(PoissonRegressor(alpha=l2 / len(y), solver=solver, tol=tol), task)


def graphical_lasso(task, tol):
    from sklearn.covariance import graphical_lasso

    return graphical_lasso(*task.arrays, tol=tol, enet_tol=tol / 100)[1]


def each(method, *choices):
    return tuned(*(partial(method, choice) for choice in choices))


SMOOTH = "newton-cholesky", "lbfgs"
PEERS = {
    "QP": {"PIQP": piqp, "DAQP": daqp},
    "QP with Affine and Polyhedron": {},
    "Lasso": {"scikit-learn": tuned(lasso), "glum": each(glum, "normal")},
    "logistic, ℓ1": {
        "scikit-learn": each(logistic, "liblinear", "saga"),
        "glum": each(glum, "binomial"),
    },
    "logistic, ridge": {"scikit-learn": each(logistic, *SMOOTH), "glum": each(glum, "binomial")},
    "Poisson, ℓ1": {"glum": each(glum, "poisson")},
    "Poisson, ridge": {"scikit-learn": each(poisson, *SMOOTH), "glum": each(glum, "poisson")},
    "graphical lasso": {"scikit-learn": tuned(graphical_lasso)},
}


def contest(kind, n):
    # An interior-point method takes seconds on the cone of a large log-determinant.
    cvxpy = tuned(scs) if kind == "graphical lasso" else tuned(clarabel, scs)
    entrants = {OURS: lambda task: task.solve, "cvxpy": cvxpy, **PEERS[kind]}
    options = {"targets": dict.fromkeys(["cvxpy", "scikit-learn", "glum"], 1.0)}
    options |= {"quick": (kind, n) == ("QP", SIZES[0])}
    case, task = f"{kind}, {n} variables", partial(KINDS[kind], n)
    return Contest("One small solve", case, task, entrants, Small.error, ACCURACY, **options)


test_small_races = races([contest(kind, n) for kind in KINDS for n in SIZES])
