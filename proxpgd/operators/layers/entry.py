"""Where calls with tensors enter, and those that `torch.compile` is following turn off."""

import sys
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

from proxpgd._arrays import Tensor, library
from proxpgd.operators.layers import routes

_Function = TypeVar("_Function", bound=Callable[..., Any])


def run(
    g: Any, v: Tensor, step: Any, axis: Any, out: object, parameters: Sequence[Tensor] = ()
) -> Tensor:
    """Return the prox of an operator, or of a recipe with these tensors in its slots.

    The step None asks a recipe for a projection.
    """
    if (
        out is None
        and library(v) == "torch"
        and sys.modules["torch"].compiler.is_dynamo_compiling()
    ):
        from proxpgd.operators.layers import torch_graph

        return torch_graph.prox(g, v, step, axis, parameters)
    x = routes.prox(g, v, step, axis, out, parameters)
    # With jax_debug_nans, this operation reports the NaN of an invalid point.
    return x * 1 if library(x) == "jax" and sys.modules["jax"].config.jax_debug_nans else x


def untraced(function: _Function) -> _Function:
    """Keep `torch.compile` out of a function, whose NumPy code it would turn into PyTorch's."""

    @wraps(function)
    def method(*args: Any, **options: Any) -> Any:
        # The compiler also steps into the calls of a function that it has itself passed over.
        if "torch._dynamo" in sys.modules:
            from proxpgd.operators.layers import torch_graph

            return torch_graph.between_graphs(function, args, options)
        return function(*args, **options)

    return cast(_Function, method)
