"""The way from the problem that a caller builds to a layer, and back to a tensor."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from proxpgd._arrays import Tensor, detached, library, namespace
from proxpgd._layers.batches import Kept
from proxpgd._layers.solve import Solve, _kind, _unscaled
from proxpgd.losses.base import Loss
from proxpgd.operators.base import Operator
from proxpgd.operators.calculus.composed import Composed
from proxpgd.operators.layers import routes
from proxpgd.operators.layers.stand_ins import Deferred, summands
from proxpgd.operators.tensors import result_type
from proxpgd.solvers.reductions.statement import listed


def stated(build: Callable[..., Any], parameters: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Call ``build``, and return the summands of the loss and the terms."""
    if not callable(build):
        raise TypeError(f"build must be callable, got {build!r}")
    if not (isinstance(problem := build(*parameters), tuple | list) and len(problem) == 2):
        raise TypeError(f"build must return the pair (f, g), got {problem!r}")
    f, g = problem
    losses: list[Any] = []
    terms = listed(g)
    if not all(issubclass(_kind(term), Operator | Composed) for term in terms):
        raise TypeError(f"each term must be an operator or Composed, got {g!r}")
    for part in [] if f is None else summands(f):
        if not issubclass(kind := _kind(part), Loss | Operator | Composed):
            raise TypeError(f"f must be a loss, an operator or None, got {f!r}")
        (terms if issubclass(kind, Operator | Composed) else losses).append(part)
    return losses, terms


def inner_losses(losses: list[Any]) -> Iterator[Loss]:
    """Yield the summands that hold no tensors themselves."""
    for part in losses:
        if isinstance(f := _unscaled(getattr(part, "recipe", part))[1], Loss):
            yield from (one for _, one in f._summands())


def solve(
    losses: list[Any], terms: list[Any], given: Sequence[Any], default: Tensor, options: Any
) -> Tensor:
    """Return the minimiser in the widest type of the tensors, or else in that of ``default``."""
    parts = [*losses, *terms]
    inputs = [x for part in parts if isinstance(part, Deferred) for x in part.tensors]
    if library(options.get("x0")):  # The minimiser does not depend on it.
        inputs.append(detached(options.pop("x0")))
    tensors, xp = [*inputs, *filter(library, given)], namespace(default)
    name = routes.common_library([default, *tensors])
    real = [result_type(x) for x in tensors if xp.isdtype(x.dtype, "real floating")]
    dtype = reduce(xp.result_type, real) if real else default.dtype
    recipes = [part.recipe if isinstance(part, Deferred) else part for part in parts]
    kind = np.dtype(np.float64 if dtype == xp.float64 else np.float32)
    layer = Kept(Solve(recipes[: len(losses)], recipes[len(losses) :], options, kind))
    bridge = routes.bridge_to(name)
    x = bridge.apply(layer, [routes.widened(x) for x in inputs])
    # Tensors without a derivative have been read as plain numbers, so the layer did not see them.
    return xp.astype(bridge.beside(x, tensors), dtype, copy=False)
