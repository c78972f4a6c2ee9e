"""
Stopping at statistical accuracy
================================

With n rows, about n steps are enough: more would only fit the sample's own noise.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import proxpgd as pp
from proxpgd import theory

rng = np.random.default_rng(0)
n, d, c_W, c_X = 400, 10, 2.0, 1.0
truth = rng.standard_normal(d)


def mean_hinge(rows):
    A = pp.L2Ball(c_X).project(rng.standard_normal((rows, d)), axis=1)
    y = np.sign(A @ truth + 0.5 * rng.standard_normal(rows))
    return pp.Hinge(A, y) / rows, A * y[:, None]


(train, margins), (test, _) = mean_hinge(n), mean_hinge(100_000)
theorem = theory.Lipschitz(R=2 * c_W, G=c_X)
early = pp.minimize(train, pp.L2Ball(c_W), history="full", **theorem.options(n))

w = cp.Variable(d)
problem = cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - margins @ w)) / n), [cp.norm2(w) <= c_W])
minimum = problem.solve(cp.CLARABEL)
print(f"optimisation error {early.fun - minimum:.4f}, bound {theorem.error(n):.4f}")
print(f"bound on the statistical error {4 * c_X * c_W / np.sqrt(n):.4f}")
print(f"loss on new data: {test(early.x):.4f} after {n} steps, {test(w.value):.4f} at the optimum")

figure, ax = plt.subplots(layout="constrained")
steps = np.unique(np.geomspace(1, n, 30).astype(int))
averages = [early.history.x[:k].mean(axis=0) for k in steps]
ax.semilogx(steps, [train(x) for x in averages], label="the sample")
ax.semilogx(steps, [test(x) for x in averages], label="new data")
ax.axhline(test(w.value), color="black", linestyle=":", label="new data, at the sample's optimum")
ax.set(xlabel="steps", ylabel="mean hinge loss of the average iterate")
ax.legend()

# %%
# Both errors are within their bounds.
assert early.fun - minimum <= theorem.error(n)
assert test(early.x) - test(w.value) <= 4 * c_X * c_W / np.sqrt(n)
plt.show()
