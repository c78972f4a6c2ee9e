"""
A back-test with trading costs
==============================

Each day a portfolio weighs a forecast of returns against risk, and against the cost of trading away
from what it holds. That cost is an ℓ1 norm around the holdings, so most assets are not traded.

The returns are drawn from a factor model, and the forecasts are noisy.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import proxpgd as pp

rng = np.random.default_rng(0)
assets, days, fee = 20, 120, 0.002
loadings = 0.005 * rng.standard_normal((3, assets))
covariance = loadings.T @ loadings + 0.008**2 * np.eye(assets)
means = 0.001 * rng.standard_normal(assets) + 0.0002 * rng.standard_normal((days, assets)).cumsum(0)
returns = means + rng.multivariate_normal(np.zeros(assets), covariance, days)
forecasts = means + 0.001 * rng.standard_normal(means.shape)

aversion, equal = 20.0, np.full(assets, 1 / assets)
forecast = pp.Parameter("forecast", forecasts[0])
holdings = pp.Parameter("holdings", equal)
cost = pp.Parameter("cost", fee)
solver = pp.Solver(
    pp.Quadratic(2 * aversion * covariance, -forecast),
    [pp.Simplex(), pp.Translated(pp.L1Norm(cost), holdings)],
)


def back_test(assumed_cost):
    """Return the wealth after each day, and the trades. The true fee is always paid."""
    held, growth, trades = equal, [], []
    for day in range(days):
        result = solver.solve(forecast=forecasts[day], holdings=held, cost=assumed_cost)
        assert result.success
        trades.append(result.x - held)
        grown = result.x * (1 + returns[day])
        growth.append(grown.sum() * (1 - fee * np.abs(trades[-1]).sum()))
        held = grown / grown.sum()
    return np.cumprod(growth), np.array(trades)


figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
final = {}
for name, assumed_cost in ("costs ignored", 0.0), ("costs in the model", fee):
    wealth, trades = back_test(assumed_cost)
    turnover, final[name] = np.abs(trades).sum(axis=1), wealth[-1]
    print(f"{name:>18}: wealth {wealth[-1]:.3f}, daily turnover {turnover.mean():.1%}")
    left.plot(wealth, label=name)
    right.plot(turnover)
left.set(xlabel="day", ylabel="wealth after fees")
right.set(xlabel="day", ylabel="turnover")
left.legend()

# %%
# The first trade is the one that cvxpy finds, and it pays to model the costs.
x = cp.Variable(assets, nonneg=True)
utility = forecasts[0] @ x - aversion * cp.quad_form(x, covariance) - fee * cp.norm1(x - equal)
cp.Problem(cp.Maximize(1e4 * utility), [x.sum() == 1]).solve(cp.CLARABEL)
assert np.allclose(x.value - equal, trades[0], atol=1e-5)
assert np.mean(np.abs(trades) < 1e-7) > 0.5
assert final["costs in the model"] > final["costs ignored"]
plt.show()
