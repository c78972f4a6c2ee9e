"""A loop whose length depends on the entries of tensors, which may be traced or batched."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from proxpgd._arrays import Tensor, library

_skipped: ContextVar[list[object] | None] = ContextVar("skipped", default=None)
# An exported graph has no loop that depends on the data, so it always makes this many more passes.
# Each gains some 50 bits, and so with the first they span the 277 bits of single precision.
_EXPORTED_PASSES = 5


def repeat(
    advance: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor, again: Tensor, most: int
) -> Tensor:
    """Do ``x, again = advance(x)`` while any flag in ``again`` is set. ``x`` must be detached."""
    if library(x) == "torch" and is_exported_graph():
        for _ in range(_EXPORTED_PASSES):
            x = advance(x)[0]
        return x
    if library(x) == "torch" and _has_no_entries(x):
        if (skipped := _skipped.get()) is not None:
            skipped.append(advance)
        return x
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


@contextmanager
def skipped_loops() -> Iterator[list[object]]:
    """Collect the loops that could not run, because PyTorch was only following shapes."""
    skipped: list[object] = []
    token = _skipped.set(skipped)
    try:
        yield skipped
    finally:
        _skipped.reset(token)


def is_exported_graph() -> bool:
    """Return whether PyTorch is tracing a graph that is meant to run without Python."""
    torch = sys.modules["torch"]
    return bool(torch.compiler.is_exporting() or torch.jit.is_tracing())


def _has_no_entries(x: Tensor) -> bool:
    """Return whether a tensor is on the meta device, or stands in for one while compiling."""
    return bool(x.is_meta or sys.modules["torch"]._subclasses.fake_tensor.is_fake(x))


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
