"""
Deblurring
==========

Undo a Gaussian blur by least squares with total variation, keeping the pixels between 0 and 1.

The convolution is a PyLops operator, which knows the shape of the image, so nothing is reshaped.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
from skimage import data, metrics

import proxpgd as pp

truth = data.camera()[60:316:2, 130:386:2] / 255
bell = np.exp(-(np.arange(-4, 5) ** 2) / 4)
A = pylops.signalprocessing.Convolve2D(truth.shape, np.outer(bell, bell) / bell.sum() ** 2, (4, 4))
blurred = A @ truth + 0.01 * np.random.default_rng(0).standard_normal(truth.shape)

terms = [pp.TotalVariation(0.001), pp.Box(0, 1)]
result = pp.minimize(pp.LeastSquares(A, blurred), terms, gap_tol=1e-2)
print(f"{result.nit} steps prove the objective to within {result.gap / result.fun:.2%}")

before, after = (metrics.peak_signal_noise_ratio(truth, x) for x in (blurred, result.x))
pictures = {
    "original": truth,
    f"blurred, {before:.1f} dB": blurred,
    f"restored, {after:.1f} dB": result.x,
}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])

# %%
# The error falls by more than 3 dB.
assert result.success
assert after > before + 3
plt.show()
