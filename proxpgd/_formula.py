"""Entrywise functions for formulas that are written once.

A formula made of these, ``abs``, arithmetic and comparisons runs on arrays as it stands, and
`kernels.entrywise` compiles the same formula for single numbers.
"""

from typing import Any

import numpy as np


def where(condition: Any, a: Any, b: Any) -> Any:
    """Take ``a`` where the condition holds, else ``b``."""
    return np.where(condition, a, b)


def maximum(a: Any, b: Any) -> Any:
    """Take the larger, and ``b`` if either is NaN."""
    return where(a > b, a, b)


def minimum(a: Any, b: Any) -> Any:
    """Take the smaller, and ``b`` if either is NaN."""
    return where(a < b, a, b)


def sqrt(x: Any) -> Any:
    """Return the square root."""
    return np.sqrt(x)


def clip(x: Any, lower: Any, upper: Any) -> Any:
    """Return the nearest number between the bounds."""
    return minimum(maximum(x, lower), upper)


def soft(x: Any, cut: Any) -> Any:
    """Move towards 0 by ``cut``, and no farther."""
    return x - clip(x, -cut, cut)
