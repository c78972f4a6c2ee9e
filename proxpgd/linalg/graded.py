"""Factorisations of *graded* matrices, whose rows or columns are in very different units.

A plain factorisation errs in proportion to the largest entry, so it loses the small units
altogether. These err in proportion to each row, and find the rank once the units are divided out.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from proxpgd._arrays import EPS, Array, norms
from proxpgd._imports import sparse
from proxpgd._validate import Matrix
from proxpgd.linalg import routines

# Units within this factor of one another cost a plain factorisation too little to matter.
_ALIKE = 100.0
# A negative eigenvalue up to this, relative to the units, is rounding in the data.
_SEMIDEFINITE = 1e-11
# Each sweep balances an entry against its neighbours, and only nearby entries can hide it.
_SWEEPS = 30
# Units span at most 2 to this power, so that their squares and products stay in range.
_WIDEST = 480


def alike(units: Array) -> bool:
    """Return whether some units are close enough for a plain factorisation."""
    return bool(units.max(initial=0.0) / _ALIKE <= units.min(initial=np.inf))


def column_sizes(A: Matrix) -> Array | None:
    """Return the largest magnitude in each column, or None if those that are not 0 are `alike`.

    They say how much each entry of x counts in ``Ax``. A column of zeros gets the least of them.
    """
    if A.shape[0] == 0:
        return None
    sizes = abs(A).max(axis=0)
    sizes = sizes.toarray() if sparse.issparse(sizes) else sizes
    if alike(used := sizes[sizes > 0]):
        return None
    return np.asarray(np.maximum(np.maximum(sizes, used.min()) / used.max(), 2.0**-_WIDEST))


def column_units(A: Matrix) -> Array:
    """Return a power of two for each column, at most 1, that is the size of its entries.

    The logarithms of the non-zero entries are fitted by a term for the row and one for the column
    (Curtis and Reid, 1972). Unlike norms, this fit does not depend on the units that A came in.
    """
    if sparse.issparse(A):
        logs = sparse.csr_array(abs(A))
        logs.eliminate_zeros()
        pattern = logs.sign()
        logs.data = np.log2(logs.data)
    else:
        pattern = (A != 0).astype(float)
        logs = np.log2(np.where(A != 0, np.abs(A), 1.0))
    row_sums, column_sums = logs.sum(axis=1), logs.sum(axis=0)
    in_row, in_column = pattern.sum(axis=1), pattern.sum(axis=0)
    columns = np.zeros(A.shape[1])
    for _ in range(_SWEEPS):
        rows = (row_sums - pattern @ columns) / np.maximum(in_row, 1)
        before, columns = columns, (column_sums - rows @ pattern) / np.maximum(in_column, 1)
        if np.abs(columns - before).max() < 0.01:
            break
    used = in_column > 0
    exponents = np.where(used, np.round(columns - columns[used].max(initial=-np.inf)), 0.0)
    return np.asarray(np.exp2(np.maximum(exponents, -_WIDEST)))


def sorted_qr(B: Array, *, full: bool = False) -> tuple[Array, Array, Array]:
    """Return Q, R and the pivots with ``B[:, pivots] = QR``, to the rounding of each row of B.

    That accuracy needs the pivots, and the longest rows first (Cox and Higham, 1998).
    """
    order = np.argsort(-norms(B), kind="stable")
    Q, R, pivots = routines.pivoted_qr(B[order], mode="full" if full else "economic")
    return Q[np.argsort(order)], R[: B.shape[1]], pivots


class Eigensystem(NamedTuple):
    """The eigenvalues and eigenvectors of a semidefinite matrix.

    ``null`` marks the values that rounding cannot tell from 0. ``floor`` is a lower bound on them
    all, and is not negative. A complex matrix may have twice as many vectors as its order. They are
    then not orthogonal, but ``VVᴴ = I`` and ``f(H) = V·f(values)·Vᴴ`` hold as usual.
    """

    values: Array
    vectors: Array
    null: Array
    floor: float


def eigensystem(H: Array) -> Eigensystem:
    """Decompose a Hermitian matrix, or raise ValueError if it is indefinite beyond rounding.

    With ``H = DCD`` and a unit diagonal in C, each eigenvalue is accurate relative to itself, times
    the condition number of C, whatever D is.
    """
    units = np.sqrt(np.abs(H.diagonal().real))
    graded = not alike(units[H.any(axis=1)])
    if graded and (found := _graded_eigensystem(H, units)) is not None:
        return found
    values, vectors = routines.eigh(H)
    error = 4 * len(H) * EPS * _finite(values).max()
    # A graded matrix has failed the test in its own units. It passes only if its small entries
    # may be the rounding of the large ones, as in I − uuᵀ for a u that is near an axis.
    if values[0] < -(error if graded else max(error, _SEMIDEFINITE * values[-1])):
        raise ValueError(
            f"Q must be positive semidefinite, but it has the negative eigenvalue {values[0]:.3g}"
        )
    floor = max(float(values[0] - error), 0.0)
    return Eigensystem(np.maximum(values, 0.0), vectors, values <= error, floor)


def _graded_eigensystem(H: Array, units: Array) -> Eigensystem | None:
    """Return None unless H is semidefinite in its own units."""
    if H[units == 0].any():
        return None
    divisors = np.where(units > 0, units, 1.0)
    with np.errstate(over="ignore", under="ignore"):
        C = H / divisors / divisors[:, None]
    if not (np.abs(C) < 2).all():
        return None
    spectrum, axes = routines.eigh(C)
    if spectrum[0] < -_SEMIDEFINITE * spectrum[-1]:
        return None
    error = 4 * len(H) * EPS * spectrum[-1]
    kept = spectrum > error
    # H = BBᴴ for this B, so its eigenvectors are the left singular vectors of B.
    vectors, roots = _left_singular(units[:, None] * axes[:, kept] * np.sqrt(spectrum[kept]))
    with np.errstate(over="ignore", under="ignore"):
        values = _finite(roots * roots)
    # A change of C by the error changes each eigenvalue of H by this share of itself, at most.
    share = 2 * error / spectrum[0] if kept.all() else 1.0
    return Eigensystem(values, vectors, values == 0, float(values[-1] * max(1 - share, 0.0)))


def _left_singular(B: Array) -> tuple[Array, Array]:
    """Return all the left singular vectors of a tall matrix, and their falling singular values.

    Jacobi's method keeps the digits of small values, and of tiny entries of the vectors, however
    the rows are scaled (Drmač and Veselić, 2008). SciPy has it only for real matrices, so a complex
    one gives each vector of its real form, over √2.
    """
    if B.dtype.kind == "c":
        U, values = _left_singular(np.block([[B.real, -B.imag], [B.imag, B.real]]))
        return (U[: len(B)] + 1j * U[len(B) :]) / sqrt(2), values
    Q, R, _ = sorted_qr(B, full=True)
    values, V = routines.svd_by_jacobi(R.T)
    Q[:, : len(R)] = routines.matmul(Q[:, : len(R)], V)
    return Q, np.pad(values, (0, len(B) - len(R)))


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError("the spectrum of Q overflows; rescale it")
    return values
