"""
The Lasso on the diabetes data
==============================

The Lasso as a constraint: least squares over an ℓ1 ball.

The data are those of Efron, Hastie, Johnstone and Tibshirani (2004), as scikit-learn ships them.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

import proxpgd as pp

diabetes = load_diabetes()
A, b = diabetes.data, diabetes.target - diabetes.target.mean()
radius = 1000

result = pp.minimize(pp.LeastSquares(A, b), pp.L1Ball(radius), method="fista")

print(f"{result.message} It took {result.nit} steps.\n")
for name, coefficient in zip(diabetes.feature_names, result.x, strict=True):
    print(f"{name:>5} {coefficient:10.4f}")
print(f"\nobjective          {result.fun:.5f}")
print(f"proven gap         {result.gap:.1e}")
print(f"optimality         {result.optimality:.1e}")

figure, ax = plt.subplots(layout="constrained")
ax.bar(diabetes.feature_names, np.linalg.lstsq(A, b)[0], color="0.8", label="least squares")
ax.bar(diabetes.feature_names, result.x, width=0.5, label="Lasso")
ax.set(ylabel="coefficient")
ax.legend()

# %%
# The same problem in cvxpy, in units of the radius, where its solver is most accurate.
z = cp.Variable(A.shape[1])
problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ z - b / radius)), [cp.norm1(z) <= 1])
problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
distance = np.linalg.norm(result.x - radius * z.value)
print(f"distance to cvxpy  {distance:.1e}")

assert result.success
assert distance < 1e-4
plt.show()
