"""Turn what callers pass into clean numbers and arrays, or say what is wrong with it."""

import math
import numbers
import operator
import sys
from collections.abc import Collection
from typing import Any, NoReturn, TypeAlias

import numpy as np
from scipy import sparse

from proxpgd._arrays import Array, double, library

# A NumPy array, a SciPy sparse matrix or, where stated, a LinearOperator.
Matrix: TypeAlias = Any

_FLOATS = {
    ("f", 4): np.dtype(np.float32),
    ("c", 8): np.dtype(np.complex64),
}


def floating(name: str, value: object) -> Array:
    """Return an array of float32, float64, complex64 or complex128, without needless copying."""
    if type(value) is not np.ndarray:
        if library(value):
            value = _read(name, value)
        if sparse.issparse(value):
            raise TypeError(f"{name} must be dense, got a sparse matrix; call its toarray()")
        if np.ma.is_masked(value):
            raise TypeError(f"{name} has masked entries, whose mask would be lost; fill them first")
    try:
        x = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if x.dtype == object and all(isinstance(entry, numbers.Number) for entry in x.flat):
        x = x.astype(complex if any(map(np.iscomplexobj, x.flat)) else float)
    if x.dtype.kind not in "biufc":
        found = type(value).__name__ if x.ndim == 0 else f"entries of type {x.dtype}"
        raise TypeError(f"{name} must hold numbers, got {found}")
    single = _FLOATS.get((x.dtype.kind, x.dtype.itemsize))
    return double(x) if single is None else x.astype(single, copy=False)


def require_finite(name: str, x: Array) -> None:
    """Raise ValueError if ``x`` holds NaN or an infinity."""
    if not np.isfinite(x).all():
        reject_non_finite(name, x)


def reject_non_finite(name: str, x: Array) -> NoReturn:
    """Raise the ValueError for an array that is known not to be finite."""
    found = "NaN" if np.isnan(x).any() else "an infinity"
    raise ValueError(
        f"{name} must be finite, but it holds {found}; remove or replace those entries"
    )


def result(x: Array, v: Array) -> Array:
    """Return a computed result as a finite array of the type of its input ``v``, and not ``v``."""
    if x.dtype.kind == "c" and v.dtype.kind != "c":
        raise TypeError("the operator gave a complex result for real input")
    with np.errstate(over="ignore"):
        x = x.astype(v.dtype, copy=np.may_share_memory(x, v) or not x.flags.writeable)
    if not np.isfinite(x).all():
        raise ValueError(f"the result overflows {v.dtype} or is NaN; rescale the data")
    return x


def finite_array(name: str, value: object, *, allow_complex: bool = False) -> Array:
    """Return a finite array of doubles, which may be the caller's own."""
    x = _of_kind(name, value, allow_complex)
    require_finite(name, x)
    return x


def parameter(
    name: str,
    value: object,
    *,
    allow_complex: bool = False,
    allow_inf: bool = False,
    non_negative: bool = False,
) -> Array:
    """Return a read-only copy in double precision, for an immutable object to keep."""
    x = _of_kind(name, value, allow_complex).copy()
    if not allow_inf:
        require_finite(name, x)
    elif math.isnan(x.min(initial=0.0)):
        raise ValueError(f"{name} must not hold NaN")
    if non_negative and (x < 0).any():
        raise ValueError(f"{name} must not be negative, got {x.min()}")
    x.flags.writeable = False
    return x


def number(name: str, value: object, *, allow_inf: bool = False) -> float:
    """Return one real number. An array of size 1 counts as one."""
    if not isinstance(value, float | int):
        x = _of_kind(name, value, allow_complex=False)
        if x.size != 1:
            raise ValueError(f"{name} must be a single number, got an array of shape {x.shape}")
        value = x.item()
    result = float(value)
    if not (math.isfinite(result) or (allow_inf and math.isinf(result))):
        raise ValueError(f"{name} must be {'a number' if allow_inf else 'finite'}, got {result}")
    return result


def non_negative(name: str, value: object, *, allow_inf: bool = False) -> float:
    """Return a number that is 0 or more."""
    if (result := number(name, value, allow_inf=allow_inf)) < 0:
        raise ValueError(f"{name} must not be negative, got {result}")
    return result


def positive(name: str, value: object) -> float:
    """Return a finite number above 0."""
    if (result := number(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, got {result}")
    return result


def radius(name: str, value: object, *, allow_inf: bool = True) -> float:
    """Return the size of a set, which would be empty if that were negative."""
    if type(value) is float and 0.0 <= value < math.inf:
        return value
    if (result := number(name, value, allow_inf=allow_inf)) < 0:
        raise ValueError(f"the set is empty: {name} must not be negative, got {result}")
    return result


def integer(name: str, value: Any, minimum: int | None = None) -> int:
    """Return a whole number. A float such as ``1e4`` counts as one."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if minimum is not None and int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return operator.index(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return one of a few strings."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def matrix(name: str, value: Any, *, allow_complex: bool = False, copy: bool = False) -> Matrix:
    """Return a finite dense or compressed sparse matrix of doubles. A copy is read-only."""
    if type(value).__module__.startswith("dask.array"):
        raise TypeError(
            f"{name} is a Dask array, which only the linear-model losses take; compute it"
        )
    if sparse.issparse(value):
        A = sparse.csc_array(value) if value.format == "csc" else sparse.csr_array(value)
        data = finite_array(name, A.data, allow_complex=allow_complex)
        A = type(A)((data, A.indices, A.indptr), shape=A.shape)
        if copy or not A.has_canonical_format:
            A = A.copy()  # SciPy would sort the caller's arrays in place.
            A.sum_duplicates()
            A.data.flags.writeable = False
    else:
        A = (parameter if copy else finite_array)(name, value, allow_complex=allow_complex)
    if A.ndim != 2 or A.shape[1] == 0:
        raise ValueError(f"{name} must be a matrix with at least one column, got shape {A.shape}")
    return A


def require_rows(name: str, b: Array, rows: int, *, columns: bool = False) -> None:
    """Raise ValueError unless ``b`` has one entry (or row, if ``columns``) for each row of A."""
    if b.ndim not in ((1, 2) if columns else (1,)) or len(b) != rows:
        raise ValueError(
            f"{name} must have shape ({rows},){f' or ({rows}, k)' if columns else ''} "
            f"to match the {rows} rows of the matrix, got shape {b.shape}"
        )


def _read(name: str, tensor: Any) -> Array:
    """Return the entries of a tensor, unless a derivative would be lost."""
    refusal = TypeError(
        f"{name} is read as plain numbers, but this tensor is traced, has a gradient or is not "
        "dense; only v and step in prox and project can be differentiated. Pass a detached, dense "
        "tensor, outside jit, grad and vmap"
    )
    try:
        if library(tensor) == "jax":
            return np.asarray(tensor, np.float64 if tensor.dtype.name == "bfloat16" else None)
        torch = sys.modules["torch"]
        if not tensor.requires_grad and torch.autograd.forward_ad.unpack_dual(tensor)[1] is None:
            host = tensor.cpu()
            return np.asarray((host.double() if host.itemsize == 2 else host).numpy(force=True))
    except (TypeError, RuntimeError) as error:
        raise refusal from error
    raise refusal


def _of_kind(name: str, value: object, allow_complex: bool) -> Array:
    x = double(floating(name, value))
    if x.dtype.kind == "c" and not allow_complex:
        raise TypeError(f"{name} must be real, got complex values")
    return x
