"""Portfolios. Returns are daily, and means and covariances are annual."""

import cvxpy as cp
import numpy as np

import proxpgd as pp
from bench.cvxpy_models.model import STEPS, minimum, model, sequence


def returns(rng, days, assets):
    market = rng.standard_t(4, (days, 3)) @ rng.uniform(0, 0.006, (3, assets))
    return (market + rng.standard_t(4, (days, assets)) * rng.uniform(0.004, 0.015, assets) + 4e-4,)


def moments(rng, assets):
    (R,) = returns(rng, 4 * assets, assets)
    return rng.normal(0.08, 0.04, assets), 252 * np.cov(R.T)


@model(moments, 300)
def markowitz(mu, Sigma):
    w = cp.Variable(len(mu))
    return cp.Problem(cp.Maximize(mu.T @ w - 3 * cp.quad_form(w, Sigma)), [cp.sum(w) == 1, w >= 0])


@markowitz.in_proxpgd
def _(mu, Sigma):
    return -minimum(pp.Quadratic(6 * Sigma, -mu), pp.Simplex())


@model(moments, 100)
def risk_budget(mu, Sigma):
    w, L = cp.Variable(len(mu), nonneg=True), np.linalg.cholesky(Sigma)
    return cp.Problem(cp.Maximize(mu @ w), [cp.norm(L.T @ w) <= 0.1, sum(w) == 1, w <= 0.1])


@risk_budget.in_proxpgd
def _(mu, Sigma):
    budget = pp.BoxHyperplane(np.ones(len(mu)), 1.0, 0.0, 0.1)
    return -minimum(pp.Linear(-mu), [budget, pp.Ellipsoid(Sigma, 0.1)])


@model(moments, 100)
def max_sharpe(mu, Sigma):
    w, k = cp.Variable(len(mu)), cp.Variable()
    constraints = [(mu - 0.02) @ w == 1, cp.sum(w) == k, k >= 0, w >= 0, w <= 0.1 * k]
    return cp.Problem(cp.Minimize(cp.quad_form(w, Sigma, assume_PSD=True)), constraints)


@max_sharpe.in_proxpgd
def _(mu, Sigma):
    caps = pp.Composed(pp.Box(upper=0.0), np.eye(len(mu)) - 0.1)
    return minimum(pp.Quadratic(2 * Sigma), [pp.NonNegative(), pp.Hyperplane(mu - 0.02, 1.0), caps])


@model(moments, 100)
def risk_parity(mu, Sigma):
    w = cp.Variable(len(mu))
    return cp.Problem(cp.Minimize(0.5 * cp.quad_form(w, Sigma) - cp.sum(cp.log(w)) / len(mu)))


@risk_parity.in_proxpgd
def _(mu, Sigma):
    return minimum(pp.Quadratic(Sigma), pp.LogBarrier(1 / len(mu)))


def factors(rng, assets, k):
    F, D = rng.normal(0, 0.04, (assets, k)), rng.uniform(0.01, 0.09, assets)
    return rng.normal(0.03, 0.03, assets), F, D, rng.dirichlet(np.ones(assets))


@model(factors, 1500, 30)
def factor_model(mu, F, D, held):
    w, f = cp.Variable(len(mu)), cp.Variable(F.shape[1])
    risk = cp.sum_squares(f) + cp.sum_squares(cp.multiply(np.sqrt(D), w))
    utility = mu @ w - 10 * risk - 0.005 * cp.norm(w - held, 1)
    return cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, f == F.T @ w, cp.norm(w, 1) <= 1.6])


@factor_model.in_proxpgd
def _(mu, F, D, held):
    loss = 20 * pp.LeastSquares(F.T, np.zeros(F.shape[1])) + pp.SquaredL2Norm(20 * D)
    costs, budget = pp.Translated(pp.L1Norm(0.005), held), pp.Hyperplane(np.ones(len(mu)), 1.0)
    return -minimum(loss + pp.Linear(-mu), [costs, budget, pp.L1Ball(1.6)])


def least_cvar(R):
    k = len(R) // 20
    return minimum(None, [pp.Simplex(), pp.Composed(pp.SumLargest(k, 1 / k), -R)])


@model(returns, 1000, 40)
def cvar(R):
    w = cp.Variable(R.shape[1], nonneg=True)
    return cp.Problem(cp.Minimize(cp.cvar(-R @ w, 0.95)), [cp.sum(w) == 1])


@model(returns, 2000, 20)
def cvar_with_slacks(R):
    w, alpha, u = cp.Variable(R.shape[1]), cp.Variable(), cp.Variable(len(R))
    constraints = [u >= 0, R @ w + alpha + u >= 0, cp.sum(w) == 1, w >= 0]
    return cp.Problem(cp.Minimize(alpha + 1 / (len(R) * 0.05) * cp.sum(u)), constraints)


cvar.in_proxpgd(least_cvar)
cvar_with_slacks.in_proxpgd(least_cvar)


def bets(rng, outcomes, n):
    return rng.dirichlet(np.full(outcomes, 5.0)), rng.lognormal(0, 0.4, (outcomes, n))


@model(bets, 400, 30)
def kelly(chances, payoffs):
    b = cp.Variable(payoffs.shape[1])
    return cp.Problem(cp.Maximize(chances @ cp.log(payoffs @ b)), [cp.sum(b) == 1, b >= 0])


@kelly.in_proxpgd
def _(chances, payoffs):
    return -minimum(None, [pp.Simplex(), pp.Composed(pp.LogBarrier(chances), payoffs)])


@model(moments, 50)
def multi_period(mu, Sigma):
    w, utility, constraints = np.full(len(mu), 1 / len(mu)), 0, []
    for t in range(5):
        trade = cp.Variable(len(mu))
        w = w + trade
        cost = 0.002 * cp.sum(cp.abs(trade)) + 0.05 * cp.sum(cp.power(cp.abs(trade), 1.5))
        utility += 0.8**t * mu @ w - 3 * cp.quad_form(w, Sigma) - cost - 0.01 * cp.sum(cp.neg(w))
        constraints += [cp.sum(trade) == 0, cp.norm1(w) <= 1.5]
    return cp.Problem(cp.Maximize(utility), constraints)


def forecasts(rng, assets):
    mu, Sigma = moments(rng, assets)
    means = mu + 0.005 * rng.standard_normal((STEPS, assets)).cumsum(axis=0)
    # Each day's holdings favour the forecasts of the day before, and are the same for all solvers.
    held = np.maximum(np.vstack([mu, means[:-1]]) - 0.1, 0)
    held /= held.sum(axis=1, keepdims=True)
    return Sigma, [{"mu": m, "held": h} for m, h in zip(means, held, strict=True)]


@sequence(forecasts, 100)
def back_test(Sigma):
    n = len(Sigma)
    w, mu, held = cp.Variable(n), cp.Parameter(n, name="mu"), cp.Parameter(n, name="held")
    utility = mu @ w - 3 * cp.quad_form(w, Sigma) - 0.005 * cp.norm1(w - held)
    return cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, w >= 0, w <= 0.1])


def aversions(rng, assets):
    return *moments(rng, assets), [{"gamma": gamma} for gamma in np.geomspace(0.1, 5, STEPS)]


@sequence(aversions, 100)
def frontier(mu, Sigma):
    w, gamma = cp.Variable(len(mu)), cp.Parameter(nonneg=True, name="gamma")
    utility = mu @ w - gamma * cp.quad_form(w, Sigma)
    return cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, w >= 0])
