"""Reconstructions of pictures that ship with scikit-image, as a user of PyLops would state them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import xlogy

import proxpgd as pp


def picture(name, n):
    from skimage import data, transform, util

    image = util.img_as_float(getattr(data, name)())
    return transform.resize(image, (n, n, *image.shape[2:]), anti_aliasing=True)


def noise(shape):
    return np.random.default_rng(0).standard_normal(shape)


def blur(n):
    import pylops

    bell = np.exp(-(np.arange(-6, 7) ** 2) / 8)
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    return pylops.signalprocessing.Convolve2D((n, n), kernel, offset=(6, 6))


def projector(n, views):
    """Parallel beams: each pixel is shared between the two nearest detectors."""
    i, j = np.indices((n, n)).reshape(2, -1) - (n - 1) / 2
    width, angles = int(1.5 * n), np.linspace(0, np.pi, views, endpoint=False)[:, None]
    rows, share = np.divmod(i * np.cos(angles) + j * np.sin(angles) + width / 2, 1)
    rows = (rows + width * np.arange(views)[:, None]).astype(np.int32).ravel()
    where = np.append(rows, rows + 1), np.tile(np.arange(n * n, dtype=np.int32), 2 * views)
    return sparse.csr_array((np.append(1 - share, share), where), (views * width, n * n))


def variation(x):
    """Isotropic total variation in plain NumPy."""
    steps = (np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in range(x.ndim))
    return np.sqrt(sum(step**2 for step in steps)).sum()


@dataclass
class Reconstruction:
    """A loss on ``Ax``, plus total variation, within bounds. With no ``A``, a mask."""

    A: object
    b: np.ndarray
    weight: float
    upper: float
    shape: tuple
    mask: np.ndarray | None = None
    background: float | None = None

    def loss(self):
        if self.background is None:
            return pp.LeastSquares(self.A, self.b, weights=self.mask)
        return pp.Poisson(self.A, self.b, link="identity", offset=self.background)

    def terms(self):
        return [pp.TotalVariation(self.weight), pp.Box(0, self.upper)]

    def solve(self, **options):
        x0 = np.zeros(self.shape) if sparse.issparse(self.A) else None
        return pp.minimize(self.loss(), self.terms(), x0, **options)

    def objective(self, x):
        if not 0 <= x.min() <= x.max() <= self.upper:
            return np.inf
        x, b = x.ravel(), self.b.ravel()
        z = self.mask.ravel() * x if self.A is None else self.A @ x
        if self.background is None:
            loss = np.sum((z - b) ** 2) / 2
        else:
            loss = np.sum(z + self.background - xlogy(b, z + self.background))
        return loss + self.weight * variation(x.reshape(self.shape))


@dataclass
class SparseWavelets:
    """Least squares plus an ℓ1 norm, over wavelet coefficients."""

    A: object
    b: np.ndarray
    weight: float

    def solve(self, **options):
        return pp.minimize(pp.LeastSquares(self.A, self.b), pp.L1Norm(self.weight), **options)

    def objective(self, x):
        return np.linalg.norm(self.A @ x.ravel() - self.b) ** 2 / 2 + self.weight * np.abs(x).sum()


def deblurring(n):
    A = blur(n)
    return Reconstruction(A, A @ picture("camera", n) + 0.01 * noise((n, n)), 1e-3, 1, (n, n))


def inpainting(n):
    mask = np.random.default_rng(1).random((n, n)) < 0.3
    b = mask * (picture("camera", n) + 0.02 * noise((n, n)))
    return Reconstruction(None, b, 0.01, 1, (n, n), mask=mask)


def tomography(n):
    A = projector(n, n // 4)
    b = A @ picture("shepp_logan_phantom", n).ravel() + n / 400 * noise(A.shape[0])
    return Reconstruction(A, b, n / 100, np.inf, (n, n))


def photon_counts(n):
    A = blur(n)
    counts = np.random.default_rng(0).poisson(A @ (30 * picture("cell", n)) + 1.0)
    return Reconstruction(A, counts.astype(float), 0.1, np.inf, (n, n), background=1.0)


def magnetic_resonance(n):
    """A phantom with a smooth phase, from some 30% of the rows of its spectrum."""
    import pylops

    rng, ramp = np.random.default_rng(1), np.linspace(-1, 1, n)
    image = picture("shepp_logan_phantom", n) * np.exp(1j * np.add.outer(ramp**2, ramp / 2))
    rows = np.flatnonzero(rng.random(n) < 0.15 + np.exp(-((12 * np.fft.fftfreq(n)) ** 2)))
    F = pylops.signalprocessing.FFT2D((n, n), norm="ortho", engine="scipy")
    A = pylops.Restriction((n, n), rows, axis=0, dtype=complex) @ F
    W = pylops.signalprocessing.DWT2D((n, n), wavelet="db4", level=3, dtype=complex)
    b = A @ image.ravel() + 0.01 * (noise((A.shape[0], 2)) @ [1, 1j])
    return SparseWavelets(A @ W.H, b, 0.005)
