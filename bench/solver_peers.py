"""Other solvers, each set to the loosest tolerance at which it reaches the optimum."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import optimize, sparse

import proxpgd as pp

ACCURACY = 1e-8


@dataclass
class Task:
    """`loss(*arrays)` plus `operator()`, whose minimum is known."""

    loss: type
    arrays: tuple
    operator: object
    minimum: float

    @cached_property
    def f(self):
        return self.loss(*self.arrays)

    def error(self, x):
        """The relative error of the objective, once a set's tiny violations are projected away."""
        g, x = self.operator(), np.ravel(x)
        x = g.project(x) if isinstance(g, pp.ConvexSet) else x
        return abs((self.f(x) + g(x)) / self.minimum - 1)


def proxpgd(task):
    return lambda: pp.minimize(task.loss(*task.arrays), task.operator()).x


def tuned(solve, tolerances):
    """Return an entrant that calls `solve(task, tol)` at the first tolerance that is enough."""

    def enter(task):
        enough = (tol for tol in tolerances[:-1] if task.error(solve(task, tol)) <= ACCURACY)
        return partial(solve, task, next(enough, tolerances[-1]))

    return enter


def _lasso(estimator, task, **options):
    A, b = task.arrays
    alpha = float(task.operator().weight) / len(b)
    return estimator(alpha=alpha, fit_intercept=False, **options).fit(A, b).coef_


def lasso_lars(task):
    from sklearn.linear_model import LassoLars

    return partial(_lasso, LassoLars, task, fit_path=False)


def _skglm(task, tol):
    from skglm import Lasso

    return _lasso(Lasso, task, tol=tol)


def _celer(task, tol):
    from celer import Lasso

    return _lasso(Lasso, task, tol=tol)


def _cvxpy(task, tol):
    import cvxpy as cp

    x, M = cp.Variable(task.f.shape), task.arrays[0]
    if task.loss is pp.Quadratic:
        objective = cp.quad_form(x, cp.psd_wrap(M))
    else:
        objective = cp.sum_squares(M @ x - task.arrays[1])
    problem = cp.Problem(cp.Minimize(objective), task.operator().to_cvxpy(x)[1])
    problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=max(tol, 1e-10))
    return x.value


def _lbfgsb(task, tol):
    A, b = task.arrays
    At = A.T

    def both(x):
        residual = A @ x - b
        return residual @ residual / 2, At @ residual

    options = {"jac": True, "bounds": optimize.Bounds(0), "options": {"ftol": tol, "gtol": 0}}
    return optimize.minimize(both, np.zeros(A.shape[1]), method="L-BFGS-B", **options).x


def nnls(task):
    return lambda: optimize.nnls(task.arrays[0].toarray(), task.arrays[1])[0]


def _copt(task, tol):
    import copt

    (Q,) = task.arrays

    def both(x):
        return x @ (slope := Q @ x) / 2, slope

    start, prox = np.full(len(Q), 1 / len(Q)), copt.constraint.SimplexConstraint().prox
    return copt.minimize_proximal_gradient(both, start, prox, jac=True, tol=tol, max_iter=10**4).x


def _liblinear(task, tol):
    from sklearn.svm._base import _fit_liblinear

    A, y = task.arrays
    options = {"fit_intercept": False, "intercept_scaling": 1, "class_weight": None, "verbose": 0}
    options |= {"penalty": "l1", "dual": False, "max_iter": 1000, "tol": tol, "random_state": 0}
    return _fit_liblinear(sparse.csr_matrix(A), y, 1 / float(task.operator().weight), **options)[0]


DECADES = [10.0**-k for k in range(3, 15)]
skglm, celer, copt = (tuned(solve, DECADES) for solve in (_skglm, _celer, _copt))
lbfgsb, liblinear = tuned(_lbfgsb, DECADES[4:]), tuned(_liblinear, DECADES[1:6])
cvxpy, cvxpy_once = tuned(_cvxpy, DECADES[4:]), tuned(_cvxpy, [1e-10])
