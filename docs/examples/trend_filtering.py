"""
Trend filtering
===============

An ℓ1 penalty on second differences gives a piecewise linear trend, and chooses its knots (Kim, Koh,
Boyd and Gorinevsky, 2009).
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import proxpgd as pp

n, weight = 2000, 500.0
truth = np.interp(np.arange(n), [0, 400, 900, 1300, n], [0, 4, 2, 6, 5])
y = truth + 0.5 * np.random.default_rng(0).standard_normal(n)
D = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))

result = pp.minimize(pp.LeastSquares(None, y), pp.Composed(pp.L1Norm(weight), D))
knots = 1 + np.flatnonzero(np.abs(D @ result.x) > 1e-9)
print(f"{len(knots)} knots, at {knots}; gap {result.gap:.0e}")

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(y, ".", color="0.8", markersize=2, label="data")
ax.plot(result.x, label="trend")
ax.plot(knots, result.x[knots], "o", label="knots")
ax.legend()

# %%
# The multiplier reaches the weight at each knot, and the objective is cvxpy's.
x = cp.Variable(n)
objective = cp.sum_squares(x - y) / 2 + weight * cp.norm1(D @ x)
assert result.success
assert np.allclose(np.abs(result.multipliers[0][knots - 1]), weight)
assert abs(result.fun / cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL) - 1) < 1e-6
assert len(knots) < 20
assert np.std(result.x - truth) < 0.1
plt.show()
