"""Covariances that rounding to single precision has made indefinite."""

from typing import Any

import numpy as np
from scipy import sparse

from proxpgd._validate import Matrix
from proxpgd.linalg.maps import is_semidefinite

# The relative error of an entry that was computed, and not only stored, in single precision.
_ENTRY_ERROR = 8 * float(np.finfo(np.float32).eps)


def repaired(Q: Matrix, given: Any) -> Matrix:
    """Return a checked square matrix or, if only rounding makes it indefinite, a semidefinite one.

    ``given`` is the caller's form of ``Q``, which tells its precision. The repair moves entries by
    no more than that rounding accounts for, and its result needs none when it is stored and loaded.
    """
    if not _is_single(given) or Q.shape[0] != Q.shape[1] or (Q.diagonal().real < 0).any():
        return Q
    # Rounding is relative to each entry, so it is judged on the matrix of correlations.
    deviations = np.sqrt(Q.diagonal().real)
    scale = sparse.diags_array(1 / np.where(deviations > 0, deviations, 1.0))
    C = scale @ (Q / 2 + Q.conj().T / 2) @ scale
    # Both norms of |C| bound the spectral norm of its error.
    shift = _ENTRY_ERROR * float(min(abs(C).sum(axis=1).max(), np.sqrt((abs(C) ** 2).sum())))
    shifts = sparse.diags_array(shift * (deviations > 0))
    if _is_semidefinite(C) or not _is_semidefinite(C + shifts):
        return Q
    if sparse.issparse(Q):
        result = type(Q)(Q + shifts * deviations**2)
        result.data.flags.writeable = False
        return result
    values, vectors = np.linalg.eigh(C)
    factor = deviations[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
    result = factor @ factor.conj().T
    result.flags.writeable = False
    return result


def _is_single(given: Any) -> bool:
    types = [given.dtype] if hasattr(given, "dtype") else getattr(given, "dtypes", ())
    return any(str(t).lower().endswith(("float32", "complex64")) for t in types)


def _is_semidefinite(H: Matrix) -> bool:
    if H.dtype.kind == "c":  # Its real form has the same eigenvalues, each twice.
        blocks = [[H.real, -H.imag], [H.imag, H.real]]
        H = sparse.block_array(blocks, format="csr") if sparse.issparse(H) else np.block(blocks)
    return is_semidefinite(H)
