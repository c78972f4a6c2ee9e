"""
Ridge and Lasso trajectories
============================

Ridge and Lasso as constraints: projected gradient descent from an infeasible start.
"""

import matplotlib.pyplot as plt
import numpy as np

import proxpgd as pp
from proxpgd import plot

f = pp.LeastSquares([[2, 0], [0, 1], [0, 0]], [3, 2, 2])
figure, axes = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
answers = {}
for ax, (name, ball) in zip(
    axes, {"ridge": pp.L2Ball(1), "Lasso": pp.L1Ball(1)}.items(), strict=True
):
    result = pp.minimize(f, ball, [0, 1.5], method="pgd", step=0.1, history="full")
    plot.trajectory(f, ball, result, ax=ax).set_title(name)
    answers[name] = result.x
    print(f"{name}: {result.x.round(6)} after {result.nit} steps")

# %%
# Both answers are known.
assert np.allclose(answers["ridge"], [0.86270563, 0.50570644])
assert np.allclose(answers["Lasso"], [1, 0])
plt.show()
