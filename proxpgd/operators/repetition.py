"""A loop whose length depends on the entries of tensors, which may be traced or batched."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from proxpgd._arrays import Tensor, library


def repeat(
    advance: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor, again: Tensor, most: int
) -> Tensor:
    """Do ``x, again = advance(x)`` while any flag in ``again`` is set. ``x`` must be detached."""
    for done in range(most):
        if library(x) == "torch":
            wanted = bool(_any_across_batches().apply(again))
        elif isinstance(again, (jax := sys.modules["jax"]).core.Tracer):
            return jax.lax.while_loop(
                lambda state: state[1].any() & (state[2] < most),
                lambda state: (*advance(state[0]), state[2] + 1),
                (x, again, done),
            )[0]
        else:
            wanted = bool(again.any())
        if not wanted:
            break
        x, again = advance(x)
    return x


@cache
def _any_across_batches() -> Any:
    """Return an ``any`` that also reduces the axes of `torch.vmap`, so that Python can read it."""

    class AnyFlag(sys.modules["torch"].autograd.Function):  # type: ignore[misc]
        @staticmethod
        def forward(flags: Tensor) -> Tensor:
            return flags.any()

        @staticmethod
        def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
            context.mark_non_differentiable(output)

        @staticmethod
        def vmap(info: Any, axes: Any, flags: Tensor) -> tuple[Tensor, None]:
            return AnyFlag.apply(flags), None

    return AnyFlag
