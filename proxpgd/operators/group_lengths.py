"""The Euclidean norms of groups, for the penalties and the ball that are built on them."""

from typing import TYPE_CHECKING

import numpy as np

from proxpgd._arrays import Array, flat
from proxpgd.kernels import Lazy

if TYPE_CHECKING:
    from proxpgd.kernels import groups as kernels
else:
    kernels = Lazy("groups")

NO_PARENTS = np.empty(0, np.intp)


def group_lengths(stack: Array, labels: Array, count: int, parents: Array = NO_PARENTS) -> Array:
    """Return the norm of each group of each point. It is infinite only if no double holds it."""
    out = np.zeros((len(stack), count + 1))
    sizes = np.ascontiguousarray(np.abs(flat(stack)))
    kernels.lengths(sizes, labels, parents, out)
    return out[:, 1:]
