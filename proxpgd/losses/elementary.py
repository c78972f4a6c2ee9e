"""Formulas in the predictions. Without AVX-512, NumPy's `exp` and `log` take four times as long."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels import Lazy

if TYPE_CHECKING:
    from proxpgd.kernels.runtime import loops
else:
    loops = Lazy("runtime.loops")

# A shorter array would never repay compiling a loop.
SHORTEST_COMPILED = 20_000
_COST = 4


def evaluate(formula: Callable[..., Any], z: Array, *parameters: Array) -> Array:
    """Return a `_formula` of real predictions, and of parameters that have their shape."""
    if z.size < SHORTEST_COMPILED:
        return np.asarray(formula(z, *parameters))
    return by_loop(formula, z, *parameters)


def by_loop(formula: Callable[..., Any], z: Array, *parameters: Array) -> Array:
    """Do the same in a kernel."""
    out = np.empty(z.shape)
    loops.entrywise(formula, _COST)(z.ravel(), out.ravel(), z.size, *map(np.ravel, parameters))
    return out
