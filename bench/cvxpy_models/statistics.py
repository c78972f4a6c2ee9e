"""Regression, classification and estimation."""

import cvxpy as cp
import numpy as np

import proxpgd as pp
from bench.cvxpy_models.model import STEPS, minimum, model, sequence


def regression(rng, m, n):
    X = rng.standard_normal((m, n)) + 0.5 * rng.standard_normal((m, 1))
    beta = rng.standard_normal(n) * (np.arange(n) < 10)
    return X, X @ beta + 2 + rng.standard_t(3, m)


def labels(rng, m, n):
    X, y = regression(rng, m, n)
    return X, 1.0 * (y > 2)


def counts(rng, m, n):
    X = rng.standard_normal((m, n))
    return X, 1.0 * rng.poisson(np.exp(0.5 + X @ rng.normal(0, 0.15, n)))


def classes(rng, m, n, k):
    X = rng.standard_normal((m, n))
    return X, np.argmax(X @ rng.normal(0, 0.5, (n, k)) + rng.gumbel(size=(m, k)), axis=1)


@model(regression, 200, 500)
def lasso(X, y):
    beta = cp.Variable(X.shape[1])
    return cp.Problem(cp.Minimize(cp.norm2(X @ beta - y) ** 2 + 80 * cp.norm1(beta)))


@lasso.in_proxpgd
def _(X, y):
    return 2 * minimum(pp.LeastSquares(X, y), pp.L1Norm(40.0))


@model(regression, 1000, 80)
def elastic_net(X, y):
    beta, intercept = cp.Variable(X.shape[1]), cp.Variable()
    loss = cp.sum_squares(y - X @ beta - intercept) / (2 * len(y))
    penalty = 0.7 * cp.sum(cp.abs(beta)) + 0.3 / 2 * cp.sum(beta**2)
    return cp.Problem(cp.Minimize(loss + 0.1 * penalty))


@elastic_net.in_proxpgd
def _(X, y):
    return minimum(pp.LeastSquares(X, y, intercept=True) / len(y), pp.ElasticNet(0.07, 0.03))


@model(regression, 200, 200)
def group_lasso(X, y):
    beta, groups = cp.Variable(X.shape[1]), np.arange(X.shape[1]).reshape(-1, 5)
    penalty = sum(np.sqrt(len(group)) * cp.norm(beta[group], 2) for group in groups)
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(X @ beta - y) + 25 * penalty))


@group_lasso.in_proxpgd
def _(X, y):
    groups = np.arange(X.shape[1]).reshape(-1, 5).tolist()
    return minimum(pp.LeastSquares(X, y), pp.GroupNorm(groups, 25 * np.sqrt(5)))


@model(regression, 150, 300)
def square_root_lasso(X, y):
    beta = cp.Variable(X.shape[1])
    return cp.Problem(cp.Minimize(cp.norm(y - X @ beta) + 2 * cp.norm(beta, 1)))


@square_root_lasso.in_proxpgd
def _(X, y):
    return minimum(None, [pp.L1Norm(2.0), pp.Composed(pp.L2Norm(), X, -y)])


@model(labels, 800, 50)
def logistic(X, y):
    beta, intercept = cp.Variable(X.shape[1]), cp.Variable()
    score = X @ beta + intercept
    likelihood = cp.sum(cp.multiply(y, score) - cp.logistic(score))
    return cp.Problem(cp.Maximize(likelihood / len(y) - 0.01 * cp.norm(beta, 1)))


@logistic.in_proxpgd
def _(X, y):
    return -minimum(pp.Logistic(X, y, intercept=True) / len(y), pp.L1Norm(0.01))


@model(labels, 1000, 40)
def svm(X, y):
    w, b = cp.Variable((X.shape[1], 1)), cp.Variable()
    hinge = cp.sum(cp.pos(1 - cp.multiply(2 * y[:, None] - 1, X @ w - b)))
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(w) + hinge))


@svm.in_proxpgd
def _(X, y):
    return minimum(pp.Hinge(X, y, intercept=True), pp.SquaredL2Norm())


@model(regression, 1000, 30)
def huber(X, y):
    beta, intercept = cp.Variable(X.shape[1]), cp.Variable()
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(X @ beta + intercept - y, 1.345))))


@huber.in_proxpgd
def _(X, y):
    return 2 * minimum(pp.Huber(X, y, 1.345, intercept=True))


@model(regression, 1500, 20)
def quantile(X, y):
    beta, intercept = cp.Variable(X.shape[1]), cp.Variable()
    residual = y - (X @ beta + intercept)
    return cp.Problem(cp.Minimize(cp.mean(cp.maximum(0.9 * residual, (0.9 - 1) * residual))))


@quantile.in_proxpgd
def _(X, y):
    return minimum(pp.Quantile(X, y, 0.9, intercept=True)) / len(y)


@model(counts, 600, 20)
def poisson(X, y):
    beta, intercept = cp.Variable(X.shape[1]), cp.Variable()
    eta = X @ beta + intercept
    return cp.Problem(cp.Minimize(cp.sum(cp.exp(eta)) - y @ eta + cp.sum_squares(beta)))


@poisson.in_proxpgd
def _(X, y):
    return minimum(pp.Poisson(X, y, intercept=True), pp.SquaredL2Norm(2.0))


@model(classes, 250, 15, 4)
def softmax(X, y):
    Y = np.eye(y.max() + 1)[y]
    W = cp.Variable((X.shape[1], Y.shape[1]))
    Z = X @ W
    loss = cp.sum(cp.log_sum_exp(Z, axis=1)) - cp.sum(cp.multiply(Y, Z))
    return cp.Problem(cp.Minimize(loss + 0.5 * cp.norm(W, "fro") ** 2))


@softmax.in_proxpgd
def _(X, y):
    return minimum(pp.Multinomial(X, y), pp.SquaredL2Norm())


def noisy_curve(rng, n):
    return (np.log1p(np.linspace(0, 20, n)) + 0.3 * rng.standard_normal(n),)


@model(noisy_curve, 3000)
def isotonic(y):
    fit = cp.Variable(len(y))
    return cp.Problem(cp.Minimize(cp.norm(fit - y)), [cp.diff(fit) >= 0])


@isotonic.in_proxpgd
def _(y):
    return np.linalg.norm(pp.MonotoneCone().project(y) - y)


def survey(rng, people, traits):
    F = 1.0 * (rng.random((traits, people)) < rng.uniform(0.2, 0.6, (traits, 1)))
    return F, F.mean(axis=1) + rng.normal(0, 0.03, traits)


@model(survey, 1000, 12)
def survey_weights(F, shares):
    w = cp.Variable(F.shape[1])
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(w))), [F @ w == shares, cp.sum(w) == 1])


@survey_weights.in_proxpgd
def _(F, shares):
    totals = pp.Composed(pp.Point(np.append(shares, 1)), np.vstack([F, np.ones(F.shape[1])]))
    return -minimum(None, [pp.NegativeEntropy(), totals])


def falling_weights(rng, m, n):
    X, y = regression(rng, m, n)
    return X, y, [{"weight": w} for w in np.abs(X.T @ y).max() * np.geomspace(1, 0.02, STEPS)]


@sequence(falling_weights, 80, 150)
def lasso_path(X, y):
    beta, weight = cp.Variable(X.shape[1]), cp.Parameter(nonneg=True, name="weight")
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(X @ beta - y) + weight * cp.norm1(beta)))


def resamples(rng, m, n):
    X, y = regression(rng, m, n)
    return m, n, [{"X": X[rows], "y": y[rows]} for rows in rng.integers(0, m, (STEPS, m))]


@sequence(resamples, 150, 20)
def bootstrap(m, n):
    X, y = cp.Parameter((m, n), name="X"), cp.Parameter(m, name="y")
    beta = cp.Variable(n, nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X @ beta - y)))
