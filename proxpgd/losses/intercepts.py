"""The best shift of a model's predictions."""

from collections.abc import Callable
from math import inf

import numpy as np

from proxpgd._arrays import EPS, Array, inner, peak

_MOST_STEPS = 200


def by_newton(
    z: Array,
    total: Callable[[Array], tuple[float, Array]],
    bends: Callable[[Array], Array],
    weights: Array,
) -> Array:
    """Minimise ``total(z + shift)`` by Newton's method, with a trust region where it is flat."""
    shift = np.asarray(-(weights @ z) / weights.sum())
    value, slopes = total(z + shift)
    reach = max(1.0, peak(z + shift))
    for _ in range(_MOST_STEPS):
        slope, bend = slopes.sum(axis=0), bends(z + shift).sum(axis=0)
        if (np.abs(slope) <= 4 * EPS * np.abs(slopes).sum(axis=0)).all():
            break
        if np.ndim(bend) == 0:
            step = -slope / np.maximum(bend, np.abs(slope) / reach)
        else:
            floor = max(peak(slope) / reach, 1e-13 * peak(bend))
            step = -np.linalg.solve(bend + floor * np.eye(len(bend)), slope)
        if peak(step) <= 4 * EPS * max(peak(shift), peak(z)):
            break
        new_value, new_slopes = total(z + (shift + step))
        # Near the end, values no longer show progress, but the slope along the step does.
        flatter = abs(inner(new_slopes.sum(axis=0), step)) < -inner(slope, step) / 2
        if new_value < value or (flatter and new_value <= value + 1e-12 * abs(value)):
            shift, value, slopes, reach = shift + step, new_value, new_slopes, 2 * reach
        else:
            reach = peak(step) / 4
    return shift


def by_quantile(kinks: Array, weights: Array, start: float) -> tuple[Array, Array]:
    """Minimise a function whose slope starts at ``−start`` and rises by a weight at each kink.

    Return the minimiser, and the share of each rise that lies under it, so that the slope is 0.
    """
    order = np.argsort(np.where(weights > 0, kinks, inf))
    passed = np.cumsum(weights[order])
    shares = np.empty(len(kinks))
    shares[order] = np.clip((start - passed) / np.maximum(weights[order], 1e-300) + 1, 0, 1)
    return kinks[order[min(int(np.searchsorted(passed, start)), len(kinks) - 1)]], shares
