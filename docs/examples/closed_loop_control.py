"""
Closed-loop control
===================

Model predictive control steers a cart to rest. At each step it plans twenty forces, applies the
first, and plans again from the state that it then measures. Only that state changes from one
quadratic program to the next, so it is the one parameter.
"""

import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import proxpgd as pp

period, horizon = 0.25, 20
A, B = np.array([[1.0, period], [0.0, 1.0]]), np.array([[period**2 / 2], [period]])
state_costs, force_cost, top_speed, top_force = np.array([1.0, 0.1]), 0.1, 1.5, 1.0

# The variables are the states x₁ … x_T, and then the forces u₀ … u_{T−1}. The rows say that
# A xₖ + B uₖ − xₖ₊₁ = 0, in which x₀ is no variable and so moves to the right side.
steps = sparse.kron(sparse.eye_array(horizon, k=-1), A) - sparse.eye_array(2 * horizon)
dynamics = sparse.hstack([steps, sparse.kron(sparse.eye_array(horizon), B)], format="csr")
costs = np.concatenate([np.tile(state_costs, horizon), np.full(horizon, force_cost)])
limits = np.concatenate([np.tile([np.inf, top_speed], horizon), np.full(horizon, top_force)])

measured = pp.Parameter("state", np.zeros(2))
right_side = np.concatenate([-A @ measured, np.zeros(2 * horizon - 2)])
controller = pp.Solver(
    pp.Quadratic(sparse.diags_array(costs)),
    [pp.Box(-limits, limits), pp.Composed(pp.Point(right_side), dynamics)],
)

rng = np.random.default_rng(0)
states, forces = [np.array([8.0, 0.0])], []
for _ in range(40):
    plan = controller.solve(state=states[-1])
    assert plan.success
    forces.append(plan.x[2 * horizon])
    gust = 0.1 * rng.standard_normal()
    states.append(A @ states[-1] + B[:, 0] * (forces[-1] + gust))
positions, speeds = np.transpose(states)
print(
    f"the cart starts {positions[0]:.2f} from its goal, and ends {abs(positions[-1]):.2f} from it"
)

figure, axes = plt.subplots(3, sharex=True, figsize=(7, 5), layout="constrained")
times = period * np.arange(len(states))
axes[0].plot(times, positions)
axes[1].plot(times, speeds)
axes[1].axhline(-top_speed, color="0.3", linestyle="--")
axes[2].stairs(forces, times, baseline=None)
axes[2].hlines([-top_force, top_force], 0, times[-1], color="0.3", linestyle="--")
for axis, name in zip(axes, ["position", "speed", "force"], strict=True):
    axis.set(ylabel=name)
axes[2].set(xlabel="time")

# %%
# From too high a speed, no force can restore the limit in one step. That plan is infeasible, and a
# batch shows where this begins without disturbing the controller.
with warnings.catch_warnings(action="ignore", category=pp.ConvergenceWarning):
    plans = controller.solve_many(state=[[0.0, speed] for speed in (1.5, 1.7, 1.8, 2.0)])
print("from speeds of 1.5, 1.7, 1.8 and 2:", *(plan.status for plan in plans))
assert plans.success.tolist() == [True, True, False, False]

# %%
# cvxpy, given the dynamics as they are usually written, plans the same force.
x, u = cp.Variable((2, horizon + 1)), cp.Variable((1, horizon))
cost = cp.sum(state_costs @ cp.square(x[:, 1:])) + force_cost * cp.sum_squares(u)
rules = [x[:, 0] == states[22], x[:, 1:] == A @ x[:, :-1] + B @ u]
rules += [cp.abs(x[1, 1:]) <= top_speed, cp.abs(u) <= top_force]
cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL)
assert abs(u.value[0, 0] - forces[22]) < 1e-5
assert abs(positions[-1]) < 0.1
plt.show()
