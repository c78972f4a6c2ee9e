"""
Quantile regression
===================

Three conditional quantiles of data whose noise is skewed, and grows with the input.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import QuantileRegressor

import proxpgd as pp

rng = np.random.default_rng(0)
t = np.sort(rng.uniform(0, 10, 500))
y = 2 + 1.5 * t - 0.1 * t**2 + (0.3 + 0.15 * t) * rng.exponential(size=len(t))
A = np.column_stack([t, t**2])

fits = {q: pp.minimize(pp.Quantile(A, y, q, intercept=True)) for q in (0.1, 0.5, 0.9)}
curves = {q: A @ fit.x + fit.intercept for q, fit in fits.items()}

figure, ax = plt.subplots(layout="constrained")
ax.plot(t, y, ".", color="0.7")
for q, curve in curves.items():
    print(f"q = {q}: {np.mean(y < curve):.1%} of the points lie below; gap {fits[q].gap:.0e}")
    ax.plot(t, curve, label=f"q = {q}")
ax.set(xlabel="input", ylabel="response")
ax.legend()

# %%
# Each curve passes through as many points as it has parameters, and leaves a share q of the points
# below it. It is also the curve that scikit-learn finds by linear programming.
assert all(fit.success for fit in fits.values())
for q, curve in curves.items():
    assert np.sum(np.abs(y - curve) < 1e-9) == 3
    assert np.sum(y < curve - 1e-9) <= q * len(y) <= np.sum(y < curve + 1e-9)
    assert np.allclose(curve, QuantileRegressor(quantile=q, alpha=0).fit(A, y).predict(A))
plt.show()
