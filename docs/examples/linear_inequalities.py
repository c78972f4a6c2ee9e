"""
Linear inequalities
===================

Solve Ax <= b, or prove that it has no solution in a box, by minimising the worst violation.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import proxpgd as pp

rng = np.random.default_rng(0)
A = rng.standard_normal((60, 5))
b = A @ rng.uniform(-2, 2, 5) + rng.random(60)
box = pp.Box(-3, 3)

feasible = pp.minimize(pp.MaxViolation(A, b), box)
print(f"Feasible: the worst violation is {feasible.fun} after {feasible.nit} steps.")

infeasible = pp.minimize(pp.MaxViolation(A, b - 1), box)
proven = infeasible.fun - infeasible.gap
print(f"Infeasible: every point of the box violates some row by {proven:.3f} or more.")

figure, ax = plt.subplots(layout="constrained")
ax.plot(np.sort(A @ feasible.x - b), ".", label="feasible")
ax.plot(np.sort(A @ infeasible.x - (b - 1)), ".", label="infeasible")
ax.axhline(0, color="black", linewidth=0.8)
ax.set(xlabel="rows, sorted", ylabel="Ax − b")
ax.legend()

# %%
# The proven bound lies under the least violation that cvxpy finds.
x = cp.Variable(5)
cp.Problem(cp.Minimize(cp.max(A @ x - (b - 1))), [cp.abs(x) <= 3]).solve(cp.CLARABEL)
least = np.max(A @ box.project(x.value) - (b - 1))
assert feasible.success
assert (A @ feasible.x <= b).all()
assert 0 < proven <= least
assert np.isclose(infeasible.fun, least)
plt.show()
