"""
A Lasso path and a frontier
===========================

Warm-started paths: the Lasso on the diabetes data, and a long-only efficient frontier.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lars_path

import proxpgd as pp
from proxpgd import plot

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")

diabetes = load_diabetes()
weights = np.geomspace(950, 0.5, 60)
f = pp.LeastSquares(diabetes.data, diabetes.target, intercept=True)
lasso = pp.path(f, map(pp.L1Norm, weights))
plot.path(lasso, labels=diabetes.feature_names, ax=left).set_title("Lasso path")

rng = np.random.default_rng(0)
returns = 0.01 * rng.standard_normal((250, 3)) @ rng.random((3, 20)) + 0.01 * rng.standard_normal(
    (250, 20)
)
means, covariance = returns.mean(axis=0), np.cov(returns.T)
wanted = np.linspace(means.min(), means.max(), 40)
sets = ([pp.Simplex(), pp.HalfSpace(-means, -mean)] for mean in wanted)
frontier = pp.path(pp.Quadratic(2 * covariance), sets)
right.plot([np.sqrt(result.fun) for result in frontier], [means @ result.x for result in frontier])
right.plot(np.sqrt(np.diag(covariance)), means, "o", markersize=3, label="single assets")
right.set(title="Efficient frontier", xlabel="standard deviation", ylabel="mean return")
right.legend()
print(
    f"{len(lasso + frontier)} solves took {sum(result.nit for result in lasso + frontier)} steps."
)

# %%
# Least-angle regression gives the exact path.
alphas, _, exact = lars_path(
    diabetes.data, diabetes.target - diabetes.target.mean(), method="lasso"
)
knots = 442 * alphas[::-1]
expected = np.array([np.interp(weights, knots, row[::-1]) for row in exact]).T
assert np.allclose([result.x for result in lasso], expected, atol=1e-6)
assert all(result.gap <= 1e-6 * result.fun for result in frontier)
plt.show()
