"""Pieces of cvxpy models that several operators use. Importing this imports cvxpy."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from proxpgd._arrays import Array
from proxpgd.operators.base import Expression, Model, Operator


def vector(x: Expression) -> Expression:
    """Flatten in NumPy's order."""
    return x.flatten(order="C")


def constant(values: Any) -> Expression:
    """Wrap data for cvxpy, which would drop a real or imaginary part that is under 1e-5."""
    if np.iscomplexobj(values):
        return cp.Constant(values.real) + 1j * cp.Constant(values.imag)
    return cp.Constant(values)


def entries(values: Array | float, x: Expression) -> Array:
    """Return a parameter's value for each entry of ``vector(x)``."""
    return np.broadcast_to(values, x.shape).ravel()


def pairing(y: Array, x: Expression) -> Expression:
    """Model ``Re <y, x>``."""
    y, x = entries(y, x), vector(x)
    return y.real @ cp.real(x) + y.imag @ cp.imag(x) if x.is_complex() else y.real @ x


def block_sum(blocks: Iterable[tuple[Operator, Array]], x: Expression) -> Model:
    """Model ``Σ g(vector(x)[index])``, where each g gets its entries in the shape of its index."""
    x = vector(x)
    models = [g.to_cvxpy(x[i.ravel()].reshape(i.shape, order="C")) for g, i in blocks]
    return sum(term for term, _ in models), [c for _, own in models for c in own]


def weighted_abs_sum(weights: Array | float, x: Expression) -> Model:
    """Model ``Σ wᵢ·|xᵢ|``, in which an infinite weight is the constraint ``xᵢ = 0``."""
    w, x = entries(weights, x), vector(x)
    pinned = np.isinf(w)
    return np.where(pinned, 0.0, w) @ cp.abs(x), [x[pinned] == 0] if pinned.any() else []


def bounds(lower: Array | float, upper: Array | float, x: Expression) -> list[Expression]:
    """Model ``lower <= x <= upper``, leaving out the infinite bounds."""
    low, high, x = entries(lower, x), entries(upper, x), vector(x)
    below, above = np.isfinite(low), np.isfinite(high)
    constraints = [x[below] >= low[below]] if below.any() else []
    return [*constraints, x[above] <= high[above]] if above.any() else constraints


def column_norms(x: Expression) -> Expression:
    """Return the Euclidean norm of each column of a real or complex matrix."""
    return cp.norm(cp.vstack([cp.real(x), cp.imag(x)]) if x.is_complex() else x, 2, axis=0)


def real_form(x: Expression) -> Expression:
    """Return a real matrix as it is, else the real one with each of its eigenvalues twice."""
    if not x.is_complex():
        return x
    return cp.bmat([[cp.real(x), -cp.imag(x)], [cp.imag(x), cp.real(x)]])


def hermitian(x: Expression) -> list[Expression]:
    """Model ``x = xᴴ``, without the redundant rows that would trouble a solver."""
    real, n = cp.real(x) if x.is_complex() else x, x.shape[0]
    constraints = [(real - real.T)[np.triu_indices(n, 1)] == 0] if n > 1 else []
    if x.is_complex():
        constraints.append((cp.imag(x) + cp.imag(x).T)[np.triu_indices(n)] == 0)
    return constraints


def positive_semidefinite(x: Expression) -> list[Expression]:
    """Model that ``x`` is Hermitian and has no negative eigenvalue."""
    return [*hermitian(x), real_form(x) >> 0]


def real_trace(x: Expression) -> Expression:
    """Return the real part of the trace."""
    return cp.trace(cp.real(x) if x.is_complex() else x)


def nuclear_norm(x: Expression) -> Expression:
    """Model the sum of the singular values."""
    return cp.normNuc(real_form(x)) / (2 if x.is_complex() else 1)


def log_det(x: Expression) -> Expression:
    """Model the logarithm of the determinant of the Hermitian part."""
    real = real_form(x)
    return cp.log_det((real + real.T) / 2) / (2 if x.is_complex() else 1)
