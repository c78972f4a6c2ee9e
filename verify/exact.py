"""Projections in rational arithmetic: the reference at scales where no solver is reliable."""

from fractions import Fraction
from math import prod

import numpy as np


def rational(values):
    return [Fraction(float(value)) for value in values]


def simplex(v, total, weights=None, counts=None):
    """Project fractions onto {x >= 0, w·x = total}, by the textbook formula.

    An entry stands for as many copies of itself as `counts` says.
    """
    weights, counts = weights or [1] * len(v), counts or [1] * len(v)
    rows = sorted(zip(v, weights, counts, strict=True), key=lambda row: -row[0] / row[1])
    excess, mass, threshold = -total, 0, rows[0][0] / rows[0][1]
    for entry, weight, count in rows:
        excess, mass = excess + count * weight * entry, mass + count * weight * weight
        if entry / weight > excess / mass:
            threshold = excess / mass
    return [max(entry - threshold * weight, 0) for entry, weight in zip(v, weights, strict=True)]


def l1_ball(v, radius, weights=None, counts=None):
    sizes, ones = [abs(entry) for entry in v], [1] * len(v)
    if sum(map(prod, zip(sizes, weights or ones, counts or ones, strict=True))) <= radius:
        return v
    shrunk = simplex(sizes, radius, weights, counts)
    return [size if entry > 0 else -size for size, entry in zip(shrunk, v, strict=True)]


def by_rank(v, cuts):
    """Lower the entries by falling cuts, the largest by the first, and pool those that cross."""
    order, pools = sorted(range(len(v)), key=lambda i: -v[i]), []
    for i, cut in zip(order, cuts, strict=True):
        total, count = v[i] - cut, 1
        while pools and pools[-1][0] / pools[-1][1] < total / count:
            total, count = total + pools[-1][0], count + pools.pop()[1]
        pools.append((total, count))
    means = (total / count for total, count in pools for _ in range(count))
    return [mean for _, mean in sorted(zip(order, means, strict=True))]


def by_magnitude(v, cuts):
    sizes = by_rank([abs(entry) for entry in v], cuts)
    return [max(size, 0) * (1 if entry > 0 else -1) for size, entry in zip(sizes, v, strict=True)]


def hyperplane(v, a, b):
    excess = (sum(p * q for p, q in zip(a, v, strict=True)) - b) / sum(p * p for p in a)
    return [q - excess * p for p, q in zip(a, v, strict=True)]


def error_in_eps(x, exact, unit):
    """Return the largest error of an entry, in units of eps·unit."""
    worst = max(abs(found - true) for found, true in zip(rational(x), exact, strict=True))
    return float(worst / (Fraction(float(np.finfo(x.dtype).eps)) * Fraction(unit)))
