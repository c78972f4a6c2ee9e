"""Gamma and Tweedie regression beside the specialists, to a relative error of 1e-8."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

import proxpgd as pp
from bench import datasets
from bench.contest import OURS, Contest, races
from bench.solver_peers import ACCURACY, DECADES, tuned


@dataclass
class Model:
    """The mean half deviance with an intercept, plus `l1·‖x‖₁ + (l2/2)·‖x‖²`."""

    A: object
    y: np.ndarray
    power: float
    l1: float = 0.0
    l2: float = 0.0

    def penalty(self):
        n = len(self.y)
        return pp.ElasticNet(n * self.l1, n * self.l2) if self.l1 or self.l2 else None

    def solve(self):
        f = pp.Tweedie(self.A, self.y, self.power, intercept=True)
        result = pp.minimize(f, self.penalty())
        assert result.certificate.kind == "gap"
        return result.x, result.intercept

    def objective(self, x, intercept):
        from sklearn.metrics import mean_tweedie_deviance

        deviance = mean_tweedie_deviance(self.y, np.exp(self.A @ x + intercept), power=self.power)
        return deviance / 2 + self.l1 * np.abs(x).sum() + self.l2 / 2 * x @ x

    @cached_property
    def minimum(self):
        return self.objective(*self.solve())

    def error(self, answer):
        error = self.objective(*answer) / self.minimum - 1
        assert not error < -ACCURACY, "a peer is lower than the proven minimum"
        return abs(error)


def amounts(A, power, **penalty):
    """Draw from the model itself: a compound Poisson sum of Gammas, or at power 2 one Gamma."""
    rng = np.random.default_rng(0)
    z = A @ (rng.standard_normal(A.shape[1]) * (rng.random(A.shape[1]) < 0.3))
    means = np.exp(5 + (z - z.mean()) / z.std())
    claims = np.ones(len(z)) if power == 2 else rng.poisson(np.sqrt(means) / 25)
    sizes = means if power == 2 else 25 * np.sqrt(means)
    return Model(A, rng.gamma(2 * claims, sizes / 2), power, **penalty)


def correlated(n, d):
    A = np.random.default_rng(1).standard_normal((n, d))
    return A + 0.8 * np.roll(A, 1, axis=1)


def diabetes():
    from sklearn.datasets import load_diabetes

    return Model(*load_diabetes(return_X_y=True, scaled=False), 2)


def _glum(task, tol):
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    alpha, A = task.l1 + task.l2, sparse.csc_matrix(task.A) if sparse.issparse(task.A) else task.A
    options = {"alpha": alpha, "l1_ratio": task.l1 / (alpha or 1), "gradient_tol": tol}
    family = TweedieDistribution(task.power)
    model = GeneralizedLinearRegressor(family=family, link="log", **options).fit(A, task.y)
    return model.coef_, model.intercept_


def _sklearn(solver, task, tol):
    from sklearn.linear_model import GammaRegressor, TweedieRegressor

    kind = GammaRegressor if task.power == 2 else partial(TweedieRegressor, power=task.power)
    model = kind(alpha=task.l2, solver=solver, tol=tol, max_iter=1000).fit(task.A, task.y)
    return model.coef_, model.intercept_


GLUM = {"glum": tuned(_glum, [1e-1, 1e-2, *DECADES[:8]])}
SMOOTH = GLUM | {
    f"scikit-learn {solver}": tuned(partial(_sklearn, solver), [1e-1, 1e-2, *DECADES[:8]])
    for solver in ("newton-cholesky", "lbfgs")
}


def contest(case, task, rivals, **options):
    entrants, targets = {OURS: lambda task: task.solve, **rivals}, dict.fromkeys(rivals, 1.0)
    return Contest(
        "Likelihoods", case, task, entrants, Model.error, ACCURACY, (), targets, **options
    )


test_likelihood_races = races(
    [
        contest("Gamma, raw diabetes", diabetes, SMOOTH, quick=True),
        contest("Gamma, 5000 × 20", lambda: amounts(correlated(5000, 20), 2), SMOOTH),
        contest("Gamma, 1e5 × 50", lambda: amounts(correlated(10**5, 50), 2), SMOOTH),
        contest(
            "Gamma Lasso, 2000 × 500", lambda: amounts(correlated(2000, 500), 2, l1=0.03), GLUM
        ),
        contest(
            "Tweedie ridge, a1a.t",
            lambda: amounts(datasets.libsvm("a1a.t")[0], 1.5, l2=1e-2),
            SMOOTH,
        ),
    ]
)
