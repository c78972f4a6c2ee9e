"""Solve Ax <= b, or prove that it has no solution in a box, by minimising the worst violation."""

import cvxpy as cp
import numpy as np

import proxpgd as pp

rng = np.random.default_rng(0)
A = rng.standard_normal((60, 5))
b = A @ rng.uniform(-2, 2, 5) + rng.random(60)
box = pp.Box(-3, 3)

feasible = pp.minimize(pp.MaxViolation(A, b), box)
print(f"Feasible: the worst violation is {feasible.fun} after {feasible.nit} steps.")

infeasible = pp.minimize(pp.MaxViolation(A, b - 1), box, tol=0.2)
proven = infeasible.fun - infeasible.gap
print(f"Infeasible: every point of the box violates some row by {proven:.3f} or more.")

x = cp.Variable(5)
least = cp.Problem(cp.Minimize(cp.max(A @ x - (b - 1))), [cp.abs(x) <= 3]).solve(cp.CLARABEL)
assert feasible.success
assert (A @ feasible.x <= b).all()
assert 0 < proven <= least <= infeasible.fun
