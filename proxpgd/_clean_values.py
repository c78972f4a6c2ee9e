"""The checks on the values of a `Parameter`.

A *clean value* is a NumPy double (real or complex), a C-ordered array of those, or a CSR or CSC
matrix in canonical form. It holds no NaN, and nobody writes to it.
"""

from typing import Any

import numpy as np

from proxpgd import _validate
from proxpgd._imports import sparse


def dense(label: str, value: Any, *, allow_complex: bool) -> Any:
    """Return a clean copy of a number or an array."""
    x = _validate.parameter(label, value, allow_complex=allow_complex, allow_inf=True)
    return x if x.ndim else x[()]


def compressed(label: str, value: Any) -> Any:
    """Return a clean copy. An ``spmatrix`` stays one, as ``*`` is its matrix product."""
    A = _validate.matrix(label, value, allow_complex=True, copy=True)
    return getattr(sparse, f"{A.format}_matrix")(A) if sparse.isspmatrix(value) else A


def like(label: str, value: Any, own: Any) -> Any:
    """Return a clean copy of a new value, or raise if it cannot stand in for ``own``."""
    if sparse.issparse(own):
        return _on_pattern(label, value, own)
    clean = dense(label, value, allow_complex=own.dtype.kind == "c")
    if clean.shape != own.shape:
        raise ValueError(f"{label} must have shape {own.shape}, got {clean.shape}")
    return clean.astype(own.dtype, copy=False)


def stack_like(label: str, stack: Any, own: Any) -> Any:
    """Do as `like` does for an array of values or, if they are sparse, a list."""
    if sparse.issparse(own):
        if not isinstance(stack, list | tuple):
            raise TypeError(
                f"{label} must be a list of sparse matrices, got {type(stack).__name__}"
            )
        return [_on_pattern(f"entry {i} of {label}", A, own) for i, A in enumerate(stack)]
    clean = dense(label, stack, allow_complex=own.dtype.kind == "c")
    if clean.shape != (0,) and (clean.ndim == 0 or clean.shape[1:] != own.shape):
        shape = str(("problems", *own.shape)).replace("'", "")
        raise ValueError(f"{label} must have shape {shape}, got {clean.shape}")
    return clean.astype(own.dtype, copy=False).reshape(len(clean), *own.shape)


def _on_pattern(label: str, value: Any, own: Any) -> Any:
    """Return a matrix with the stored entries of ``own``. Those that it leaves out are zeros."""
    if not sparse.issparse(value):
        raise TypeError(f"{label} must be a sparse matrix, got {type(value).__name__}")
    if value.shape != own.shape:
        raise ValueError(f"{label} must have shape {own.shape}, got {value.shape}")
    value = value.asformat(own.format)
    data = _validate.parameter(label, value.data, allow_complex=own.dtype.kind == "c")
    pattern = (value.indptr, own.indptr), (value.indices, own.indices)
    if not all(np.array_equal(*pair) for pair in pattern):
        width = own.shape[own.format == "csr"]
        given, known = (
            np.repeat(np.arange(len(A.indptr) - 1) * width, np.diff(A.indptr)) + A.indices
            for A in (value, own)
        )
        inside = np.isin(given, known)
        if (outside := given[~inside & (data != 0)]).size:
            entry = divmod(int(outside[0]), width)[:: 1 if own.format == "csr" else -1]
            raise ValueError(
                f"{label} must keep its sparsity pattern, but it has a new entry at {entry}; "
                "store a zero there in the first value of the Parameter"
            )
        entries, data = data[inside], np.zeros(own.nnz, data.dtype)
        np.add.at(data, np.searchsorted(known, given[inside]), entries)
    return _validate.with_entries(own, data.astype(own.dtype, copy=False))
