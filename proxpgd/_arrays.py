"""Array types, and norms that neither overflow nor underflow.

A *stack* is an array whose first axis counts points.
"""

from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import blas

Array: TypeAlias = np.ndarray[Any, Any]
Shape: TypeAlias = tuple[int, ...]

EPS = float(np.finfo(np.float64).eps)
# Squares of norms between these are sums that lose nothing to the ends of the exponent range.
_SAFE_NORMS = 1e-140, 1e140


def double(x: Array) -> Array:
    """Return ``x`` as float64 or complex128, without a copy if it already is."""
    return x.astype(np.complex128 if x.dtype.kind == "c" else np.float64, copy=False)


def norm(x: Array) -> float:
    """Return the Euclidean norm of a whole array of doubles."""
    return float((blas.dznrm2 if x.dtype.kind == "c" else blas.dnrm2)(x.ravel()))


def inner(x: Array, y: Array) -> float:
    """Return the real inner product of two whole arrays."""
    return float(np.vdot(x, y).real)


def flat(stack: Array) -> Array:
    """Return a stack with each point as a vector."""
    return stack.reshape(len(stack), -1)


def per_point(values: Array, stack: Array) -> Array:
    """Shape one value for each point so that it broadcasts against the stack."""
    return values.reshape((-1,) + (1,) * (stack.ndim - 1))


def parts(x: Array) -> Array:
    """Return a real array in which each complex entry is two entries along the last axis."""
    return np.ascontiguousarray(x).view(x.real.dtype) if x.dtype.kind == "c" else x


def peak(x: Array | complex) -> float:
    """Return the largest magnitude of a real or imaginary part, which cannot overflow."""
    real = parts(np.atleast_1d(x))
    return max(float(real.max(initial=0.0)), -float(real.min(initial=0.0)))


def norms(stack: Array) -> Array:
    """Return the Euclidean norm of each point. It is infinite only if no double can hold it."""
    rows = parts(flat(stack))
    with np.errstate(over="ignore", under="ignore"):
        result: Array = np.sqrt(np.vecdot(rows, rows))
        unsafe = (result < _SAFE_NORMS[0]) | (result > _SAFE_NORMS[1])
        if unsafe.any():
            scaled, exponents = _near_one(rows[unsafe])
            result[unsafe] = np.ldexp(np.sqrt(np.vecdot(scaled, scaled)), exponents)
    return result


def directions(stack: Array) -> Array:
    """Return each point divided by its norm, and zero for a zero point."""
    scaled, _ = _near_one(parts(flat(stack)))
    lengths = np.sqrt(np.vecdot(scaled, scaled))[:, None]
    units: Array = np.ascontiguousarray(scaled / np.where(lengths > 0, lengths, 1.0))
    return units.view(stack.dtype).reshape(stack.shape)


def signs(x: Array) -> Array:
    """Return ``x / |x|`` entry by entry, and zero for zero."""
    result: Array = directions(x.reshape(-1, 1)) if x.dtype.kind == "c" else np.sign(x)
    return result.reshape(x.shape)


def times(weights: Array | float, sizes: Array) -> Array:
    """Multiply under the convention ``0·∞ = 0``."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where((sizes == 0) | (weights == 0), 0.0, weights * sizes)


def _near_one(rows: Array) -> tuple[Array, Array]:
    """Scale each real row by a power of two, which is exact, and return the exponents too."""
    _, exponents = np.frexp(np.abs(rows).max(axis=1, initial=0.0))
    return np.ldexp(rows, -exponents[:, None]), exponents
