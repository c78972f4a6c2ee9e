"""
Matrix completion
=================

Recover a matrix of low rank from a quarter of its entries, with a mask and the nuclear norm.
"""

import matplotlib.pyplot as plt
import numpy as np

import proxpgd as pp

rng = np.random.default_rng(0)
U, V = rng.standard_normal((2, 300, 4)).cumsum(axis=1)
truth = 300 * np.linalg.qr(U)[0] @ np.linalg.qr(V)[0].T / 2
seen = rng.random(truth.shape) < 0.25
data = np.where(seen, truth + 0.1 * rng.standard_normal(truth.shape), 0)

result = pp.minimize(pp.LeastSquares(None, data, weights=seen), pp.NuclearNorm(2.0))

error = np.linalg.norm((result.x - truth)[~seen]) / np.linalg.norm(truth[~seen])
print(f"Rank {np.linalg.matrix_rank(result.x)} after {result.nit} steps.")
print(f"The unseen entries are off by {error:.1%}.")

figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
pictures = {"seen": data, "completed": result.x, "truth": truth}
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture, cmap="RdBu", vmin=-3, vmax=3)
    ax.set(title=title, xticks=[], yticks=[])

# %%
# The answer is proven, and has the true rank.
assert result.gap < 1e-6 * result.fun
assert np.linalg.matrix_rank(result.x) == 4
assert error < 0.1
plt.show()
