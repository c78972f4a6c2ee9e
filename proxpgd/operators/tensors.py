"""The input contract for the arrays of PyTorch and JAX, whose entries cannot be inspected."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from math import inf, nan, prod
from typing import Any

from proxpgd._arrays import Tensor, flat, library, like, namespace, per_point


def require_support(g: Any, name: str, x: Tensor) -> None:
    """Raise TypeError unless the operator takes tensors."""
    if not g.any_array:
        raise TypeError(
            f"this {type(g).__name__} needs NumPy arrays (its any_array is False), but {name} is "
            f"a {library(x)} array; convert it yourself, which gives up its gradient"
        )


def run(g: Any, v: Tensor, step: Any, axis: Any, out: object) -> Tensor:
    """Return the prox of a tensor, under whatever mode its library is in."""
    if library(v) == "jax":
        with _lenient_jax():
            x = g._run_tensor(v, step, axis, out)
        # With jax_debug_nans, this operation reports the NaN of an invalid point.
        return x * 1 if sys.modules["jax"].config.jax_debug_nans else x
    if out is None and sys.modules["torch"].compiler.is_dynamo_compiling():
        from proxpgd.operators import torch_graph

        return torch_graph.prox(g, v, step, axis)
    return g._run_tensor(v, step, axis, out)


def untraced(init: Callable[..., None]) -> Callable[..., None]:
    """Keep `torch.compile` out of a constructor, whose NumPy code it would turn into PyTorch's."""

    @wraps(init)
    def method(*args: Any, **options: Any) -> None:
        # The compiler also steps into the calls of a function that it has itself passed over.
        if "torch._dynamo" in sys.modules:
            from proxpgd.operators import torch_graph

            torch_graph.build(init, args, options)
        else:
            init(*args, **options)

    return method


@contextmanager
def _lenient_jax() -> Iterator[None]:
    """Formulas broadcast their parameters, and compute NaN or ∞ on branches that they discard."""
    jax = sys.modules["jax"]
    with jax.numpy_rank_promotion("allow"), jax.debug_nans(False), jax.debug_infs(False):
        yield


def clean(g: Any, v: Tensor, step: Any, out: object) -> tuple[Tensor, Tensor, Any]:
    """Return ``v`` and the step in the widest precision at hand, and the type of the result."""
    require_support(g, "v", v)
    if out is not None:
        raise TypeError(f"out is for NumPy input, but v is a {library(v)} array; use the result")
    xp, wide = namespace(v), _widest(v)
    if xp.isdtype(v.dtype, "complex floating"):
        raise TypeError(f"v is a complex {library(v)} array, but complex input needs NumPy")
    kept = v.dtype in (xp.float32, xp.float16, xp.bfloat16)
    dtype, v = v.dtype if kept else wide, xp.astype(v, wide, copy=False)
    if library(step) is None:
        return v, like(step, v), dtype
    if library(step) != library(v):
        raise TypeError(f"v is a {library(v)} array, but step is a {library(step)} array")
    if xp.isdtype(step.dtype, "complex floating"):
        raise TypeError("step must be real, got complex values")
    if prod(step.shape) == 1:
        step = step.reshape(())
    elif not g.separable:
        raise ValueError(
            f"step must be a single number, as {type(g).__name__} is not separable; "
            f"got shape {tuple(step.shape)}"
        )
    return v, step.to(v) if library(v) == "torch" else xp.astype(step, wide), dtype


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
