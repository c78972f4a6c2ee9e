"""
A Lyapunov inequality
=====================

The plant ``dx/dt = Ax`` is stable exactly if some matrix ``P ⪰ 0`` has ``−AᵀP − PA ⪰ I``. Then
``xᵀPx`` falls along every trajectory. One P that serves several plants shows that any switching
among them is stable too, which their eigenvalues cannot show.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy import linalg

import proxpgd as pp

identity = np.eye(2)


def spring(stiffness, damping=1.0):
    return np.array([[0.0, 1.0], [-stiffness, -damping]])


def falls(A):
    """Return the constraint ``−AᵀP − PA − I ⪰ 0``. Its matrix acts on P flattened."""
    K = -np.kron(A.T, identity) - np.kron(identity, A.T)
    return pp.Composed(pp.PSDCone(), K, offset=-identity, shape=(2, 2))


def least_trace(plants):
    return pp.minimize(pp.Linear(identity), [pp.PSDCone(), *map(falls, plants)])


plants = [spring(1.0), spring(2.5)]
common = least_trace(plants)
print("a stiffness between 1 and 2.5:", common.status, "with P =", common.x.round(3).tolist())
assert common.success
for A in plants:
    assert np.linalg.eigvalsh(-A.T @ common.x - common.x @ A).min() > 1 - 1e-9

rng, period, states = np.random.default_rng(0), 0.05, [np.array([1.0, 1.0])]
for stiffness in np.repeat(rng.choice([1.0, 2.5], 20), 10):
    states.append(linalg.expm(period * spring(stiffness)) @ states[-1])
grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 101)] * 2), axis=-1)
figure, axes = plt.subplots(figsize=(5, 5), layout="constrained")
axes.contour(*grid.transpose(2, 0, 1), ((grid @ common.x) * grid).sum(axis=-1) ** 0.5, colors="0.7")
axes.plot(*np.transpose(states))
axes.set(xlabel="position", ylabel="speed", title="The state crosses the ellipses inwards")
plt.show()

# %%
# For one plant, the least P solves Lyapunov's equation.
alone = least_trace(plants[:1])
exact = linalg.solve_continuous_lyapunov(plants[0].T, -identity)
np.testing.assert_allclose(alone.x, exact, rtol=1e-6)

# %%
# Over a wider range each plant is still stable, but no P serves both. The ray in the certificate
# proves that.
with warnings.catch_warnings(action="ignore", category=pp.ConvergenceWarning):
    wide = least_trace([spring(1.0), spring(10.0)])
print("a stiffness between 1 and 10:", wide.status)
assert wide.status == "infeasible"
