"""
A support vector machine
========================

A support vector machine on the breast-cancer data, by three methods.

The data are those of Wolberg, Street and Mangasarian (1995), as scikit-learn ships them.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer

import proxpgd as pp

A, labels = load_breast_cancer(return_X_y=True)
A, y, strength = (A - A.mean(axis=0)) / A.std(axis=0), 2 * labels - 1, 0.01
f = pp.Hinge(A, y) / len(y) + pp.SquaredL2Norm(2 * strength)

exact = pp.minimize(f)
full = pp.minimize(f, method="subgradient", tol=1e-3)
sampled = pp.minimize(f, method="sgd", batch_size=16, rng=0, tol=0, max_iter=5000)
for name, result in {"auto": exact, "subgradient": full, "sgd": sampled}.items():
    accuracy = np.mean(np.sign(A @ result.x) == y)
    print(f"{name:>12}: objective {result.fun:.5f}, gap {result.gap:.1e}, accuracy {accuracy:.1%}")

figure, ax = plt.subplots(layout="constrained")
ax.hist([A[y < 0] @ exact.x, A[y > 0] @ exact.x], 40, stacked=True, label=["malignant", "benign"])
ax.axvspan(-1, 1, color="0.85", zorder=0, label="margin")
ax.set(xlabel="decision value", ylabel="samples")
ax.legend()

# %%
# Each method against cvxpy's minimum.
w = cp.Variable(A.shape[1])
objective = cp.sum(cp.pos(1 - cp.multiply(y, A @ w))) / len(y) + strength * cp.sum_squares(w)
minimum = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
assert abs(exact.fun - minimum) < 1e-7
assert full.success
assert full.fun - full.gap <= minimum <= full.fun
assert sampled.fun <= 1.02 * minimum
plt.show()
