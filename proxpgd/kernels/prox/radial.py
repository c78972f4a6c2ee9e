"""Rescale each row by a function of its Euclidean norm.

A kernel declines, by returning False, a row whose sum of squares could have lost digits to the
ends of the exponent range. The length that it is given must be at least `SHORTEST_LENGTH`.
"""

from math import sqrt

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.loops import inlined, rowwise

# Rows under the first norm are shorter than any length, so their exact norm does not matter.
_SHORTEST_NORM, _LONGEST_NORM = 1e-140, 1e140
SHORTEST_LENGTH = 1e-130
# Summing in blocks keeps the rounding of a long row small.
_BLOCK = 1024


@inlined
def _norm(row: Array) -> float:
    source, d, total = simd.address(row, 0), row.size, 0.0
    for start in range(0, d, _BLOCK):
        squares = simd.splat(0.0)
        for i in range(start, min(start + _BLOCK, d), simd.LANES):
            entries = simd.load(source, i, d, 0.0)
            squares = squares + entries * entries
        total += simd.total(squares)
    return sqrt(total)


@inlined
def _scale(row: Array, result: Array, factor: float) -> None:
    source, target = simd.address(row, 0), simd.address(result, 0)
    for i in range(row.size):
        target[i] = np.float64(source[i]) * factor + 0.0  # The sum leaves no negative zero.


@rowwise()
def into_ball(row: Array, result: Array, work: Array, radius: float) -> bool:
    """Shorten a row that is longer than ``radius``."""
    norm = _norm(row)
    _scale(row, result, 1.0 if norm <= radius else radius / norm)
    return bool(norm < _LONGEST_NORM)


@rowwise()
def shorten(row: Array, result: Array, work: Array, threshold: float) -> bool:
    """Take ``threshold`` off the length of a row."""
    norm = _norm(row)
    _scale(row, result, 0.0 if norm <= threshold else (norm - threshold) / norm)
    return bool(norm < _LONGEST_NORM)


@rowwise()
def onto_sphere(row: Array, result: Array, work: Array, radius: float) -> bool:
    """Give a row the length ``radius``, which even single precision must be able to hold."""
    norm = _norm(row)
    _scale(row, result, radius / norm)
    return bool(_SHORTEST_NORM < norm < _LONGEST_NORM)
