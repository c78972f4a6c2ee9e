"""
Robust PCA
==========

Split a matrix into a part of low rank and sparse, gross errors, by minimising the nuclear
norm of one plus the ℓ1 norm of the other.

This is the principal component pursuit of Candès, Li, Ma and Wright (2011).
"""

import matplotlib.pyplot as plt
import numpy as np

import proxpgd as pp

rng, n = np.random.default_rng(0), 200
waves = np.cos(np.outer(np.linspace(0, np.pi, n), [1, 3, 6, 11]))
truth = waves @ rng.standard_normal((4, 4)) @ waves.T / 2
errors = (rng.random((n, n)) < 0.1) * rng.uniform(-20, 20, (n, n))
M = truth + errors

result = pp.minimize(None, [pp.NuclearNorm(), pp.Translated(pp.L1Norm(n**-0.5), M)])

U, s, Vh = np.linalg.svd(M)
pca = (U[:, :4] * s[:4]) @ Vh[:4]
for name, L in {"PCA": pca, "robust PCA": result.x}.items():
    print(f"{name:>10}: relative error {np.linalg.norm(L - truth) / np.linalg.norm(truth):.1e}")

figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
pictures = {"corrupted": M, "PCA": pca, "robust PCA": result.x}
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture, cmap="RdBu", vmin=-3, vmax=3)
    ax.set(title=title, xticks=[], yticks=[])

# %%
# Both parts are recovered exactly.
assert result.success
assert np.allclose(result.x, truth, atol=1e-5)
assert np.allclose(M - result.x, errors, atol=1e-5)
plt.show()
