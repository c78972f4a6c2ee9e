"""
Colour denoising
================

Denoising is a single prox. With `~proxpgd.TotalVariation` the channels share their edges, which
avoids the coloured fringes that come of treating each alone.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data, metrics

import proxpgd as pp

truth = data.astronaut()[20:212, 130:322] / 255
noisy = truth + 0.15 * np.random.default_rng(0).standard_normal(truth.shape)

images = {
    "noisy": noisy,
    "each channel alone": pp.TotalVariation2D(0.13, channel_axis=-1).prox(noisy),
    "shared edges": pp.TotalVariation(0.2, channel_axis=-1).prox(noisy),
}

scores = {name: metrics.peak_signal_noise_ratio(truth, x) for name, x in images.items()}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, (name, x) in zip(axes, images.items(), strict=True):
    print(f"{name:>18}: {scores[name]:.1f} dB")
    ax.imshow(x.clip(0, 1))
    ax.set(title=name, xticks=[], yticks=[])

# %%
# Sharing the edges also lowers the error.
assert scores["shared edges"] > scores["each channel alone"] + 0.5 > scores["noisy"] + 8
plt.show()
