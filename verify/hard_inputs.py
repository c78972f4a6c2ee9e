"""Inputs that are hard for a threshold search. The benchmarks use them too."""

import numpy as np

from proxpgd.kernels.prox.threshold import linear


def newton_worst_case(d):
    """Entries and a radius for which Newton's iteration drops one entry a pass, while it can.

    One entry takes the whole radius, and most are tied at the threshold, 0. Under them the gaps
    grow by the factor 2d, so each pass ends just under the next entry.
    """
    steps = min(d // 2, int(280 / np.log10(2 * d)))
    v = np.zeros(d)
    v[:steps], v[-1] = -((2.0 * d) ** -np.arange(1.0, steps + 1)), 1.0
    return v, 1.0


def sampled_positions(d):
    """The entries that the first sample reads, found by sampling their indices."""
    from proxpgd.kernels.prox.threshold import sample

    n, room = linear.sample_size(d), np.empty(d)
    indices = np.arange(float(d))
    sample.guess(indices, None, True, 1.0, np.inf, 0.0, 0, n, room, None, indices, 0.0)
    return room[n : 2 * n].astype(int)


def misleading(d, rng, factor):
    """Gaussian entries, except that those which the first sample reads are scaled."""
    v = rng.standard_normal(d)
    v[sampled_positions(d)] *= factor
    return v


def slow_newton(d, rng):
    """Magnitudes whose gaps widen downwards, so that Newton's iteration drops few at each pass."""
    rank = rng.permutation(d) / d
    return 1 + 1e-9 - np.exp(-36 * rank)


PATTERNS = {
    "gaussian": lambda d, rng: rng.standard_normal(d),
    "sorted": lambda d, rng: np.sort(np.abs(rng.standard_normal(d))),
    "reversed": lambda d, rng: np.sort(np.abs(rng.standard_normal(d)))[::-1].copy(),
    "all-equal": lambda d, rng: np.full(d, 0.7),
    "geometric": lambda d, rng: np.geomspace(1e15, 1e-15, d),
    "heavy-tailed": lambda d, rng: rng.standard_cauchy(d),
    "periodic": lambda d, rng: np.resize(rng.standard_normal(64), d),
    "mostly zero": lambda d, rng: rng.standard_normal(d) * (rng.random(d) < 1e-3) * 1e3,
    "sample too low": lambda d, rng: misleading(d, rng, 1e-6),
    "sample too high": lambda d, rng: misleading(d, rng, 10),
    "slow Newton": slow_newton,
}
