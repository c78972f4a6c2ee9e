"""Linear costs far above the others, which belong with the bounds that resist them.

A bound's multiplier cancels such a cost, and the sum keeps none of the digits that matter. As one
separable term the two have a multiplier of ordinary size, so no method sees the cost at all.
"""

from typing import Any

import numpy as np

from proxpgd._arrays import Array, Shape, peak
from proxpgd.losses.base import Loss, NoLoss, weighted_sum
from proxpgd.losses.quadratic import Quadratic
from proxpgd.operators.calculus.arithmetic import Tilted
from proxpgd.operators.penalties.linear import Linear

# A cost is huge if it is at least the first size, and this many times the next smaller one.
HUGE, _GAP = 1e6, 1e5
_COSTS = {Linear: "c", Quadratic: "_linear", Tilted: "slope"}


def least_huge(sizes: Array, floor: float = HUGE) -> float:
    """Return the least size that is huge beside all smaller ones, or else infinity."""
    sizes = np.sort(sizes[sizes < np.inf])
    above = sizes[1:][sizes[1:] >= np.maximum(_GAP * sizes[:-1], floor)]
    return float(above[0]) if above.size else np.inf


def huge_part(term: Any) -> Array | None:
    """Return the huge entries of a function's linear part, with 0 for the others."""
    c = getattr(term, name) if (name := _COSTS.get(type(term))) else None
    if not isinstance(c, np.ndarray) or c.dtype.kind == "c" or peak(c) < HUGE:
        return None
    huge = np.abs(c) >= least_huge(np.abs(c).ravel())
    return np.where(huge, c, 0.0) if huge.any() else None


def without_huge_costs(f: Loss, shape: Shape) -> tuple[Loss, list[Linear]] | None:
    """Return a loss and terms that add up to f, with its huge costs in the terms, if it has any."""
    parts, terms = [], []
    for factor, part in f._summands():
        if (huge := huge_part(part)) is not None:
            terms.append(Linear(factor * (huge.reshape(shape) if part.shape else huge)))
            if isinstance(part, Quadratic):
                part = Quadratic(part._map.matrix, part._linear - huge)
            elif isinstance(part, Linear):
                part = Linear(rest) if (rest := part.c - huge).any() else NoLoss()
        parts.append((factor, part))
    return (weighted_sum(parts), terms) if terms else None
