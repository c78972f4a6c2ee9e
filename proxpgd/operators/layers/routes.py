"""The way from a tensor to its prox: a `Layer` on the CPU, or the operator's tensor formula."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Tensor, library, namespace
from proxpgd.operators import tensors
from proxpgd.operators.layers.prox import Prox
from proxpgd.operators.layers.recipe import Recipe


def prox(
    g: Any, v: Tensor, step: Any, axis: Any, out: object, parameters: Sequence[Tensor]
) -> Tensor:
    """Return the prox of a tensor. See `entry.run`."""
    if is_recipe := isinstance(g, Recipe):
        if library(v) is None:
            v = namespace(parameters[0]).asarray(np.array(_validate.floating("v", v)))
        common_library([v, *parameters])
    else:
        tensors.require_support(g, "v", v)
    step, dtype = tensors.checked(None if is_recipe else g, v, step, out)
    bridge, xp = bridge_to(library(v)), namespace(v)
    if not is_recipe and g._has_formula and (bridge.prefers_formula(v) or not g._has_jacobian):
        return bridge.run_formula(lambda v, step: g._run_tensor(v, step, axis), v, step)
    given = [step] if library(step) else []
    layer = Prox(g, None if given else 1.0 if step is None else step, axis, v.ndim, step is None)
    inputs = [v if v.dtype == dtype else xp.astype(v, dtype), *given, *parameters]
    with tensors.lenient(v):
        x = bridge.apply(layer, [widened(x) for x in inputs])
        if x.dtype != dtype:
            x = xp.astype(x, dtype)
            return x if is_recipe else g._narrowed(x)
    return x


def widened(x: Tensor) -> Tensor:
    """Return a tensor in a type that NumPy computes with."""
    if x.dtype.itemsize != 2:
        return x
    xp = namespace(x)
    return xp.astype(x, xp.float32) if x.dtype in (xp.float16, xp.bfloat16) else x


def common_library(arrays: Sequence[Tensor]) -> str | None:
    """Return the library of some tensors, or raise TypeError if they have two."""
    if len(kinds := set(map(library, arrays))) > 1:
        raise TypeError("the arrays of PyTorch and of JAX cannot be mixed; use one library")
    return kinds.pop() if kinds else None


@cache
def bridge_to(name: str | None) -> Any:
    """Return the module that runs a layer in a library, which imports that library."""
    if name == "torch":
        from proxpgd.operators.layers import in_torch

        return in_torch
    from proxpgd.operators.layers import in_jax

    return in_jax
