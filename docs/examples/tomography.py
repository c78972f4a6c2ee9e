"""
Quantum state tomography
========================

Least squares over the density matrices of two qubits.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import proxpgd as pp

rng = np.random.default_rng(0)
paulis = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
observables = np.array([np.kron(P, Q) for P in paulis for Q in paulis])
state = np.array([1, 0, 0, 1j]) / np.sqrt(2)
measured = (state.conj() @ observables @ state).real + 0.03 * rng.standard_normal(16)


def misfit(rho):
    residual = np.einsum("kij,ji->k", observables, rho).real - measured
    return residual @ residual / 2, np.einsum("k,kij->ij", residual, observables)


f = pp.Function(misfit, grad=True, convex=True)
result = pp.minimize(f, pp.Spectraplex(), np.eye(4, dtype=complex) / 4)
print(f"eigenvalues {np.linalg.eigvalsh(result.x).round(4) + 0}")
print(f"fidelity {(state.conj() @ result.x @ state).real:.4f}")

figure, axes = plt.subplots(1, 2, figsize=(7, 3.6), layout="constrained")
pictures = {"|ρ|, true": np.outer(state, state.conj()), "|ρ|, estimated": result.x}
for ax, (title, matrix) in zip(axes, pictures.items(), strict=True):
    ax.imshow(abs(matrix), vmin=0, vmax=0.5)
    ax.set(title=title, xticks=[], yticks=[])

# %%
# The same problem in cvxpy.
rho = cp.Variable((4, 4), hermitian=True)
predicted = cp.hstack([cp.real(cp.trace(P @ rho)) for P in observables])
density = [rho >> 0, cp.real(cp.trace(rho)) == 1]
minimum = cp.Problem(cp.Minimize(cp.sum_squares(predicted - measured) / 2), density).solve(
    cp.CLARABEL
)
assert result.success
assert abs(result.fun - minimum) < 1e-7
plt.show()
