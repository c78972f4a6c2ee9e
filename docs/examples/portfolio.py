"""
A portfolio and its shadow prices
=================================

The most return at a given risk, with a cap on each sector. The multipliers say what each cap costs.

The returns are drawn from a factor model.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import proxpgd as pp

rng = np.random.default_rng(0)
assets, names = 30, ["energy", "finance", "health", "industry", "technology"]
sectors = 1.0 * (np.arange(assets) // 6 == np.arange(5)[:, None])
loadings = 0.15 * sectors + 0.04 * rng.standard_normal(sectors.shape)
covariance = loadings.T @ loadings + np.diag(rng.uniform(0.1, 0.3, assets) ** 2)
mean = np.array([0.04, 0.05, 0.09, 0.05, 0.12]) @ sectors + 0.02 * rng.standard_normal(assets)
caps, risk = np.full(5, 0.3), 0.1


def invest(caps, start=None):
    limits = [
        pp.Simplex(),
        pp.Ellipsoid(covariance, risk),
        pp.Composed(pp.Box(upper=caps), sectors),
    ]
    return pp.minimize(pp.Linear(-mean), limits, start)


result = invest(caps)
prices = result.multipliers[2]
print(f"expected return {-result.fun:.2%}, from {np.count_nonzero(result.x)} of {assets} assets")
for name, held, price in zip(names, sectors @ result.x, prices, strict=True):
    print(f"{name:>12}: holds {held:5.1%}; 1% more of it would return {100 * price:.2f} bp")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
left.barh(names, sectors @ result.x)
left.axvline(caps[0], color="0.3", linestyle="--")
left.set(xlabel="share held, and its cap")
right.barh(names, prices, color="C1")
right.set(xlabel="shadow price: return for each unit of cap")

# %%
# A price is the slope of the best return in its cap, and it is cvxpy's dual value.
slopes = [(result.fun - invest(caps + step, result).fun) / 1e-6 for step in 1e-6 * np.eye(5)]
x = cp.Variable(assets, nonneg=True)
spread, capped = cp.norm2(np.linalg.cholesky(covariance).T @ x), sectors @ x <= caps
best = cp.Problem(cp.Maximize(mean @ x), [x.sum() == 1, spread <= risk, capped]).solve(cp.CLARABEL)
assert result.success
assert abs(result.fun + best) < 1e-7
assert prices.max() > 0.01
assert np.allclose(prices, slopes, atol=1e-4)
assert np.allclose(prices, capped.dual_value, atol=1e-4)
plt.show()
