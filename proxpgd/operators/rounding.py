"""How far rounding may have moved a point, which decides whether it counts as in a domain."""

from math import sqrt

import numpy as np

from proxpgd._arrays import EPS, Array, double, norms, per_point

# How far a stored entry may lie from the value it stands for, in units of its precision.
_STORAGE = 8
# The error of a projection's arithmetic, relative to its data, for each √entry.
_ARITHMETIC = 32 * EPS


def rounding(x: Array) -> Array:
    """Return the *slack*: how far each entry may be from the number that it stands for."""
    info = np.finfo(x.dtype)
    size: Array = np.abs(double(x) * (_STORAGE * float(info.eps)))
    return size + _STORAGE * float(info.smallest_subnormal)


def allowance(x: Array, slack: Array, magnitude: float = 0.0) -> Array:
    """Return the distance from each point that storage and arithmetic can account for."""
    relative = _ARITHMETIC * sqrt(x[0].size)
    return np.asarray(norms(slack) + norms(relative * x) + relative * magnitude)


def spread(distances: Array, like: Array) -> Array:
    """Return the slack of a stack whose entries may each be off by their point's whole distance."""
    return np.broadcast_to(per_point(distances, like), like.shape)
