"""
Plug-and-play
=============

Any denoiser can stand in for a prox. Here non-local means fills in an image of which half the
pixels are lost.

A denoiser is the prox of no known function, so nothing can be proved: ``tol=0`` asks for a fixed
number of plain steps.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data, metrics, restoration

import proxpgd as pp


class NonLocalMeans(pp.Operator):
    _ndim = 2

    def _prox(self, v, step):
        return restoration.denoise_nl_means(v, patch_size=5, patch_distance=4, h=0.03)


rng, truth = np.random.default_rng(0), data.brick()[:96, :96] / 255
seen = rng.random(truth.shape) < 0.5
damaged = seen * (truth + 0.02 * rng.standard_normal(truth.shape))

f = pp.LeastSquares(None, damaged, weights=seen)
start = pp.minimize(f, pp.TotalVariation(0.01), gap_tol=1e-2).x
result = pp.minimize(f, NonLocalMeans(), start, method="pgd", step=1.0, tol=0, max_iter=20)

images = {"damaged": damaged, "total variation": start, "plug-and-play": result.x}
scores = {name: metrics.peak_signal_noise_ratio(truth, x) for name, x in images.items()}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, (name, x) in zip(axes, images.items(), strict=True):
    print(f"{name:>15}: {scores[name]:.1f} dB")
    ax.imshow(x, cmap="gray", vmin=0.2, vmax=0.8)
    ax.set(title=name, xticks=[], yticks=[])

# %%
# The denoiser improves on its start, as the texture repeats.
assert result.gap is None
assert scores["plug-and-play"] > scores["total variation"] + 1
plt.show()
