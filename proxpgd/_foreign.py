"""Reading the arrays of other libraries as NumPy's, where nothing may be lost on the way."""

import sys
from typing import Any, NoReturn

import numpy as np

from proxpgd._arrays import Array, library
from proxpgd._imports import sparse
from proxpgd._labels import is_labelled

_NUMBERS = frozenset({float, int, bool, complex, np.float64, np.ndarray})
MOST_AXES = 64  # NumPy's limit, which also ends the search of a list that holds itself.


def read(name: str, value: Any, depth: int = 0) -> Any:
    """Return what `numpy.asarray` can take without dropping a mask or a derivative, or raise."""
    if isinstance(value, list | tuple):
        if depth == MOST_AXES or _NUMBERS.issuperset(map(type, value)):
            return value
        return [read(name, entry, depth + 1) for entry in value]
    if library(value):
        return _entries(name, value)
    if sparse.issparse(value):
        raise TypeError(f"{name} must be dense, got a sparse matrix; call its toarray()")
    if is_dask(value):
        return read(name, value.compute(), depth)
    require_complete(name, value)
    return value


def is_dask(value: object) -> bool:
    """Return whether a value is a Dask array. It does not import Dask."""
    return type(value) is not np.ndarray and type(value).__module__.startswith("dask.array")


def is_live(value: Any) -> bool:
    """Return whether a value is a tensor that is traced, batched or carries a derivative."""
    if (name := library(value)) != "torch":
        return name is not None and isinstance(value, sys.modules["jax"].core.Tracer)
    torch = sys.modules["torch"]
    return bool(
        value.requires_grad
        or value.is_meta
        or (type(value) is not torch.Tensor and torch._subclasses.fake_tensor.is_fake(value))
        or torch._C._functorch.is_functorch_wrapped_tensor(value)
        or torch.autograd.forward_ad.unpack_dual(value).tangent is not None
    )


def require_complete(name: str, value: Any) -> None:
    """Raise if entries are masked, or are marked as missing by pandas."""
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        raise TypeError(f"{name} has masked entries, whose mask would be lost; fill them first")
    if is_labelled(value):
        types = set(value.dtypes) if value.ndim == 2 else {value.dtype}
        # NaN in a column of plain floats is a number, which the caller may have a use for.
        if any(not isinstance(t, np.dtype) or t.kind == "O" for t in types):
            missing = value.isna().to_numpy()
            if missing.any():
                _reject_missing(name, missing, value)
    elif (pandas := sys.modules.get("pandas")) is not None:
        extension = isinstance(value, pandas.api.extensions.ExtensionArray)
        if extension or (isinstance(value, np.ndarray) and value.dtype == object):
            entries = np.asarray(value, dtype=object)
            missing = np.reshape([entry is pandas.NA for entry in entries.flat], entries.shape)
            if missing.any():
                _reject_missing(name, missing, value)


def position(flags: Array, source: Any) -> str:
    """Say where the first flag is, by the labels of its source if that has any."""
    if flags.ndim == 0:
        return ""
    index = [int(i) for i in np.unravel_index(flags.argmax(), flags.shape)]
    if not (is_labelled(source) and source.shape == flags.shape):
        return f" at index {index[0] if len(index) == 1 else tuple(index)}"
    labels = [repr(axis[i : i + 1].tolist()[0]) for axis, i in zip(source.axes, index, strict=True)]
    return f" at row {labels[0]}" + (f", column {labels[1]}" if len(labels) == 2 else "")


def _reject_missing(name: str, missing: Array, source: Any) -> NoReturn:
    others = f", and {missing.sum() - 1} more" if missing.sum() > 1 else ""
    raise ValueError(
        f"{name} has a missing value{position(missing, source)}{others}; drop or fill it first"
    )


def _entries(name: str, tensor: Any) -> Array:
    """Return the entries of a tensor, unless a derivative would be lost."""
    refusal = TypeError(
        f"{name} is read as plain numbers, but this tensor is traced, has a gradient or is not "
        "dense; derivatives pass only through prox, project and solve, with each argument as one "
        "tensor. Pass a detached, dense tensor, outside jit, grad and vmap"
    )
    try:
        if library(tensor) == "jax":
            return np.asarray(tensor, np.float64 if tensor.dtype.name == "bfloat16" else None)
        torch = sys.modules["torch"]
        if not is_live(tensor):
            # Inside `torch.func.grad`, even the view of a plain tensor would hide its entries.
            with torch._C._DisableFuncTorch():
                host = tensor.cpu()
                half = host.itemsize == 2 and host.is_floating_point()
                return np.asarray((host.double() if half else host).numpy(force=True))
    except (TypeError, RuntimeError) as error:
        raise refusal from error
    raise refusal
