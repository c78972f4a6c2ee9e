"""
Sparse-view CT
==============

Reconstruct a slice from 24 projections, far too few for least squares alone, with total variation
and densities that are not negative.

The projector is a SciPy sparse matrix. It acts on the image flattened, and ``x0`` gives the shape.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from skimage import data, metrics, transform

import proxpgd as pp

n, views, detectors = 96, 24, 140
truth = transform.resize(data.shepp_logan_phantom(), (n, n))
centres = np.indices((n, n)).reshape(2, -1).T - (n - 1) / 2


def view(angle):
    """Share each pixel between the two detectors nearest to its shadow."""
    left, share = np.divmod(centres @ [np.cos(angle), np.sin(angle)] + detectors / 2, 1)
    unit = sparse.eye_array(detectors, format="csc")
    return unit[:, left.astype(int)] * (1 - share) + unit[:, left.astype(int) + 1] * share


A = sparse.vstack([view(angle) for angle in np.arange(views) * np.pi / views], "csr")
sinogram = A @ truth.ravel() + 0.1 * np.random.default_rng(0).standard_normal(A.shape[0])

terms = [pp.TotalVariation(0.2), pp.NonNegative()]
result = pp.minimize(pp.LeastSquares(A, sinogram), terms, np.zeros((n, n)), gap_tol=1e-2)
print(f"{result.nit} steps prove the objective to within {result.gap / result.fun:.2%}")

plain = sparse.linalg.lsqr(A, sinogram, iter_lim=20)[0].reshape(n, n)
before, after = (metrics.peak_signal_noise_ratio(truth, x) for x in (plain, result.x))
pictures = {
    "phantom": truth,
    f"least squares, {before:.1f} dB": plain,
    f"total variation, {after:.1f} dB": result.x,
}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture, cmap="gray", vmin=0, vmax=0.6)
    ax.set(title=title, xticks=[], yticks=[])

# %%
# The streaks are gone.
assert result.success
assert after > before + 8
plt.show()
