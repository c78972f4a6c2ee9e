"""The input contract for the arrays of PyTorch and JAX, whose entries cannot be inspected."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf, nan, prod
from typing import Any

from proxpgd._arrays import Tensor, flat, library, like, namespace, per_point


def require_support(g: Any, name: str, x: Tensor) -> None:
    """Raise TypeError unless the operator takes tensors."""
    if not g.any_array:
        reason = "has a complex parameter" if g._is_complex else "has no _jacobian(v, step)"
        raise TypeError(
            f"this {type(g).__name__} needs NumPy arrays, as it {reason}, but {name} is "
            f"a {library(x)} array; convert it yourself, which gives up its gradient"
        )


@contextmanager
def lenient(v: Tensor) -> Iterator[None]:
    """Formulas broadcast their parameters, and compute NaN or ∞ on branches that they discard."""
    if library(v) != "jax":
        yield
        return
    jax = sys.modules["jax"]
    with jax.numpy_rank_promotion("allow"), jax.debug_nans(False), jax.debug_infs(False):
        yield


def checked(g: Any, v: Tensor, step: Any, out: object) -> tuple[Any, Any]:
    """Return the step and the type of the result. ``g`` is None if it is not built yet."""
    if out is not None:
        raise TypeError(f"out is for NumPy input, but v is a {library(v)} array; use the result")
    xp = namespace(v)
    if xp.isdtype(v.dtype, "complex floating"):
        raise TypeError(f"v is a complex {library(v)} array, but complex input needs NumPy")
    if library(step) is None:
        return step, result_type(v)
    if library(step) != library(v):
        raise TypeError(f"v is a {library(v)} array, but step is a {library(step)} array")
    if xp.isdtype(step.dtype, "complex floating"):
        raise TypeError("step must be real, got complex values")
    if prod(step.shape) == 1:
        step = step.reshape(())
    elif g is not None and not (g.separable or g._takes_step_arrays):
        raise ValueError(
            f"step must be a single number, as {type(g).__name__} is not separable; "
            f"got shape {tuple(step.shape)}"
        )
    return step, result_type(v)


def result_type(v: Tensor) -> Any:
    """Return the type of ``v`` if that is single or half precision, and else the widest."""
    xp = namespace(v)
    return v.dtype if v.dtype in (xp.float32, xp.float16, xp.bfloat16) else _widest(v)


def in_widest(v: Tensor, step: Any) -> tuple[Tensor, Tensor]:
    """Return ``v`` and the step in the widest precision at hand."""
    xp, wide = namespace(v), _widest(v)
    v = xp.astype(v, wide, copy=False)
    if library(step) is None:
        return v, like(step, v)
    return v, step.to(v) if library(v) == "torch" else xp.astype(step, wide)


def guarded(g: Any, v: Tensor, step: Tensor, dtype: Any) -> Tensor:
    """Return the prox of a stack, with NaN for each point at which NumPy input would raise."""
    xp = namespace(v)
    if 0 in v.shape:
        return xp.astype(v, dtype, copy=True)
    x = g._prox_tensor(flat(v) if g._ndim == 1 else v, step).reshape(v.shape)
    if x.dtype != dtype:
        x = g._narrowed(xp.astype(x, dtype))
    fine = ((v if g._takes_masks else abs(v)) < inf) & (abs(x) < inf) & (step > 0) & (step < inf)
    valid = per_point(xp.all(flat(fine), axis=1), v)
    # This term is 0 at valid points. At the others it makes the derivatives NaN too, and it keeps
    # a result that is constant in v or in the step attached to both.
    spoiler = xp.where(valid, 0.0, v + step) * xp.where(valid, 0.0, like(nan, v))
    return x + xp.astype(spoiler, dtype, copy=False)


def _widest(v: Tensor) -> Any:
    xp = namespace(v)
    if library(v) == "jax":
        return sys.modules["jax"].dtypes.canonicalize_dtype(xp.float64)
    return xp.float32 if v.device.type == "mps" else xp.float64
