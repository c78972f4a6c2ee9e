"""Problems of tens of variables, which are stated and solved once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

import proxpgd as pp
from bench.resolve_problems import Program, statement

ACCURACY = 1e-6


@dataclass
class Small:
    """`state(*arrays)` gives ``(f, g)``, and `in_cvxpy(cvxpy, *arrays)` a variable and a problem.

    `objective(x)` is plain NumPy, and the minimum is that of SCS at a tight tolerance.
    """

    arrays: tuple
    state: Callable
    in_cvxpy: Callable
    objective: Callable
    violation: Callable = lambda x: 0.0
    # Whether the last entry of an answer is an intercept.
    intercept: bool = False

    def solve(self):
        result = pp.minimize(*self.state(*self.arrays))
        assert result.success
        return np.append(result.x, result.intercept) if self.intercept else result.x

    def by_cvxpy(self, solver, **options):
        import cvxpy

        x, problem = self.in_cvxpy(cvxpy, *self.arrays)
        problem.solve(solver, **options)
        return x.value

    @cached_property
    def minimum(self):
        return self.objective(self.by_cvxpy("SCS", eps=1e-10))

    def error(self, x):
        error = abs(self.objective(x) / self.minimum - 1)
        return max(error, self.violation(x)) if np.isfinite(error) else np.inf


def random_program(n, rng):
    """Return a dense QP with n/5 equations and n inequalities, of which about half are active."""
    root, inside = rng.standard_normal((n, n)), rng.standard_normal(n) / 3
    A, G = rng.standard_normal((n // 5, n)), rng.standard_normal((n, n))
    P, q = root @ root.T / n + 0.1 * np.eye(n), rng.standard_normal(n)
    return Program(P, q, A, A @ inside, G, G @ inside + rng.random(n))


def by_sets(p):
    return pp.Quadratic(p.P, p.q), [pp.Affine(p.A, p.b), pp.Polyhedron(p.G, p.h)]


def quadratic_program(n, state=statement):
    def in_cvxpy(cp, p):
        x = cp.Variable(n)
        objective = cp.quad_form(x, cp.psd_wrap(p.P)) / 2 + p.q @ x
        return x, cp.Problem(cp.Minimize(objective), [p.A @ x == p.b, p.G @ x <= p.h])

    program = random_program(n, np.random.default_rng(0))
    return Small((program,), state, in_cvxpy, program.objective, program.violation)


# Each loss, with its value at the linear predictor z for NumPy or for cvxpy.
_LOSSES = {
    "Lasso": (pp.LeastSquares, lambda xp, z, y: xp.sum(xp.square(z - y)) / 2),
    "logistic": (pp.Logistic, lambda xp, z, y: xp.sum(_softplus(xp, z)) - y @ z),
    "Poisson": (pp.Poisson, lambda xp, z, y: xp.sum(xp.exp(z)) - y @ z),
}


def _softplus(xp, z):
    return np.logaddexp(0, z) if xp is np else xp.logistic(z)


def regression(family, n, l1):
    """Fit 5n correlated rows and an intercept, with an ℓ1 penalty or else a ridge.

    The arrays are A, y and the two weights. The ℓ1 weight is a tenth of that which makes x zero.
    """
    rng = np.random.default_rng(0)
    A = rng.standard_normal((5 * n, n))
    A += 0.5 * np.roll(A, 1, axis=1)
    z = A[:, ::3] @ rng.standard_normal(len(range(0, n, 3)))
    z = 0.5 + z / z.std()
    draws = {
        "Lasso": z + 0.5 * rng.standard_normal(len(z)),
        "logistic": rng.logistic(z) > 0,
        "Poisson": rng.poisson(np.exp(z)),
    }
    y, (loss, value) = draws[family].astype(float), _LOSSES[family]
    weights = (0.1 * np.abs(A.T @ (y - y.mean())).max(), 0.0) if l1 else (0.0, 1.0)

    def objective(xp, x):
        penalty = weights[0] * xp.sum(xp.abs(x[:-1])) if l1 else xp.sum(xp.square(x[:-1])) / 2
        return value(xp, A @ x[:-1] + x[-1], y) + penalty

    def state(A, y, l1, l2):
        return loss(A, y, intercept=True), pp.L1Norm(l1) if l1 else pp.SquaredL2Norm(l2)

    def in_cvxpy(cp, *_):
        return (x := cp.Variable(n + 1)), cp.Problem(cp.Minimize(objective(cp, x)))

    return Small((A, y, *weights), state, in_cvxpy, partial(objective, np), intercept=True)


def graphical_lasso(n, alpha=0.1):
    """Estimate a sparse precision matrix from 5n samples of a chain of variables."""
    precision = np.eye(n) + 0.4 * (np.eye(n, k=1) + np.eye(n, k=-1))
    rng, weights = np.random.default_rng(0), alpha * (1 - np.eye(n))
    S = np.corrcoef(rng.multivariate_normal(np.zeros(n), np.linalg.inv(precision), 5 * n).T)

    def state(S, _):
        return pp.Linear(S), [pp.NegativeLogDet(), pp.L1Norm(weights)]

    def in_cvxpy(cp, S, _):
        X = cp.Variable((n, n), symmetric=True)
        terms = cp.multiply(S, X) + cp.multiply(weights, cp.abs(X))
        return X, cp.Problem(cp.Minimize(cp.sum(terms) - cp.log_det(X)))

    def objective(X):
        return np.sum(S * X + weights * np.abs(X)) - np.log(np.linalg.eigvalsh(X)).sum()

    return Small((S, alpha), state, in_cvxpy, objective)


KINDS = {
    "QP": quadratic_program,
    "QP with Affine and Polyhedron": partial(quadratic_program, state=by_sets),
    "Lasso": partial(regression, "Lasso", l1=True),
    "logistic, ℓ1": partial(regression, "logistic", l1=True),
    "logistic, ridge": partial(regression, "logistic", l1=False),
    "Poisson, ℓ1": partial(regression, "Poisson", l1=True),
    "Poisson, ridge": partial(regression, "Poisson", l1=False),
    "graphical lasso": graphical_lasso,
}
SIZES = 10, 50
