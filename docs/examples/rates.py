"""
Three rates of convergence
==========================

Three theorems at work on Nesterov's worst-case quadratic, each under its bound.
"""

import matplotlib.pyplot as plt
import numpy as np

import proxpgd as pp
from proxpgd import plot, theory

T = 200
d = 2 * T + 1
Q = (2 * np.eye(d) - np.eye(d, k=1) - np.eye(d, k=-1)) / 4
f = pp.Quadratic(Q, -np.eye(d)[0] / 4)
best = 1 - np.arange(1, d + 1) / (d + 1)
R = np.linalg.norm(best)

figure, ax = plt.subplots(layout="constrained")
theorems = theory.Lipschitz(R, G=2 * R), theory.Smooth(R=R, L=1), theory.Accelerated(R=R, L=1)
errors = []
for theorem in theorems:
    options = theorem.options(T)
    result = pp.minimize(f, pp.L2Ball(R), history=True, **options)
    plot.convergence(result, f(best), theorem, label=options["method"], ax=ax)
    errors.append(result.fun - f(best))
    print(f"{options['method']:>12}: error {errors[-1]:.1e}, bound {theorem.error(T):.1e}")
print(f"No method can beat {theorems[-1].lower_bound(T):.1e}.")
ax.legend(loc="upper right", fontsize="small")

# %%
# Each error lies between its theorem's bound and the lower bound.
assert all(error <= theorem.error(T) for error, theorem in zip(errors, theorems, strict=True))
assert min(errors) >= theorems[-1].lower_bound(T)
plt.show()
