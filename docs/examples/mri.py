"""
Compressed-sensing MRI
======================

Recover a complex image from under a third of its Fourier coefficients, by asking for few
wavelets or for little variation.

The transforms are PyLops operators. The wavelets are orthogonal, so their ℓ1 norm has a prox.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
from skimage import data, metrics, transform

import proxpgd as pp

rng, n = np.random.default_rng(0), 128
ramp, frequencies = np.linspace(-1, 1, n), np.fft.fftfreq(n)
truth = transform.resize(data.shepp_logan_phantom(), (n, n))
phase = np.exp(1j * np.add.outer(ramp**2, ramp / 2))
seen = rng.random((n, n)) < 0.2 + np.exp(-40 * np.add.outer(frequencies**2, frequencies**2))

F = pylops.signalprocessing.FFT2D((n, n), norm="ortho", engine="scipy")
W = pylops.signalprocessing.DWT2D((n, n), wavelet="haar", level=3, dtype=complex)
spectrum = seen * (F @ (truth * phase) + 0.005 * rng.standard_normal((n, n, 2)) @ [1, 1j])

f = pp.LeastSquares(F, spectrum, weights=seen)
results = {
    "wavelets": pp.minimize(f, pp.Precomposed(pp.L1Norm(0.003), W), gap_tol=1e-2),
    "total variation": pp.minimize(f, pp.TotalVariation(0.003), gap_tol=1e-2),
}

images = {"zero-filled": F.H @ spectrum} | {name: result.x for name, result in results.items()}
scores = {name: metrics.peak_signal_noise_ratio(truth, abs(x)) for name, x in images.items()}
print(f"{seen.mean():.0%} of the spectrum is seen")
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, (name, x) in zip(axes, images.items(), strict=True):
    ax.imshow(abs(x), cmap="gray", vmin=0, vmax=0.6)
    ax.set(title=f"{name}, {scores[name]:.1f} dB", xticks=[], yticks=[])

# %%
# Either penalty removes the aliasing.
for name, result in results.items():
    print(f"{name}: {result.nit} steps")
    assert result.success
assert min(scores["wavelets"], scores["total variation"]) > scores["zero-filled"] + 5
plt.show()
