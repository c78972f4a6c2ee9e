"""Signals, images and antennas."""

import cvxpy as cp
import numpy as np
from scipy import linalg, sparse

import proxpgd as pp
from bench.cvxpy_models.model import minimum, model


def steps(rng, n):
    return (np.repeat(rng.standard_normal(n // 100), 100) + 0.3 * rng.standard_normal(n),)


@model(steps, 5000)
def tv_denoising(y):
    x = cp.Variable(len(y))
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(x - y) + 2 * cp.tv(x)))


@tv_denoising.in_proxpgd
def _(y):
    return minimum(pp.LeastSquares(None, y), pp.TotalVariation1D(2.0))


def random_walk(rng, n):
    return (7 + 0.01 * rng.standard_normal(n).cumsum(),)


@model(random_walk, 2000)
def trend_filter(y):
    x = cp.Variable(len(y))
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(y - x) + 50 * cp.norm(cp.diff(x, 2), 1)))


@trend_filter.in_proxpgd
def _(y):
    D = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(len(y) - 2, len(y)))
    return minimum(pp.LeastSquares(None, y), pp.Composed(pp.L1Norm(50.0), D))


def damaged_image(rng, side):
    i, j = np.indices((side, side)) / side
    image = 0.3 * i + 0.5 * (np.hypot(i - 0.4, j - 0.6) < 0.25) + 0.02 * rng.random(i.shape)
    return image, 1.0 * (rng.random(i.shape) < 0.6)


@model(damaged_image, 48)
def inpainting(image, known):
    U = cp.Variable(image.shape)
    return cp.Problem(cp.Minimize(cp.tv(U)), [cp.multiply(known, U) == cp.multiply(known, image)])


def measurements(rng, m, n):
    A = rng.standard_normal((m, n)) / np.sqrt(m)
    return A, A @ (rng.standard_normal(n) * (rng.permutation(n) < m // 6))


@model(measurements, 100, 400)
def basis_pursuit(A, b):
    x = cp.Variable(A.shape[1])
    return cp.Problem(cp.Minimize(cp.norm(x, 1)), [A @ x == b])


@basis_pursuit.in_proxpgd
def _(A, b):
    return minimum(pp.L1Norm(), pp.Composed(pp.Point(b), A))


def blurred_spikes(rng, n):
    kernel = np.exp(-0.5 * (np.arange(-10, 11) / 3) ** 2)
    y = np.convolve(kernel, rng.exponential(1, n) * (rng.random(n) < 0.03))
    return kernel, y + 0.05 * rng.standard_normal(len(y))


@model(blurred_spikes, 600)
def deconvolution(kernel, y):
    x = cp.Variable(len(y) - len(kernel) + 1)
    return cp.Problem(cp.Minimize(cp.norm(cp.convolve(kernel, x) - y, 2)), [x >= 0])


@deconvolution.in_proxpgd
def _(kernel, y):
    C = sparse.csr_array(linalg.convolution_matrix(kernel, len(y) - len(kernel) + 1))
    return np.sqrt(2 * minimum(pp.LeastSquares(C, y), pp.NonNegative()))


def bands(_, taps):
    w = np.linspace(0, np.pi, 15 * taps)
    C = np.cos(np.outer(w, np.arange(taps)))
    return C[w <= 0.3 * np.pi], C[w >= 0.35 * np.pi]


@model(bands, 32)
def filter_design(passband, stopband):
    h = cp.Variable(passband.shape[1])
    ripple = [passband @ h >= 0.95, passband @ h <= 1.05]
    return cp.Problem(cp.Minimize(cp.max(cp.abs(stopband @ h))), ripple)


@filter_design.in_proxpgd
def _(passband, stopband):
    ripple = pp.Composed(pp.Box(0.95, 1.05), passband)
    return minimum(None, [pp.Composed(pp.LinfNorm(), stopband), ripple])


def antennas(rng, n):
    angles = np.radians(np.arange(360))
    A = np.exp(2j * np.pi * np.c_[np.cos(angles), np.sin(angles)] @ rng.uniform(0, 5, (2, n)))
    return A[60], A[np.abs(np.arange(360) - 60) > 10]


@model(antennas, 24)
def beamforming(target, sidelobes):
    w = cp.Variable(len(target), complex=True)
    return cp.Problem(cp.Minimize(cp.max(cp.abs(sidelobes @ w))), [target @ w == 1])


@beamforming.in_proxpgd
def _(target, sidelobes):
    return minimum(None, [pp.Composed(pp.LinfNorm(), sidelobes), pp.Hyperplane(target, 1.0)])
