"""Multipliers that cancel each other at a large entry of x prove less than none would."""

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.solve.allowances import PERTURBATION
from proxpgd.problem.problem import Problem


def without_opposites(
    problem: Problem, x: Array, ys: list[Array], gap: float
) -> tuple[Array, ...] | None:
    """Return the multipliers of the terms without the parts that cancel, if they have any.

    The checker charges the rounding of each multiplier times x. Only the entries at which that
    could exceed ``gap`` are changed, and their sums stay the same.
    """
    plain = {j: ys[j] for j, term in enumerate(problem.terms) if term.K is None}
    if len(plain) < 2 or x.dtype.kind == "c":
        return None
    up, down = (sum(np.maximum(sign * y, 0.0) for y in plain.values()) for sign in (1, -1))
    common = np.minimum(up, down)
    if not (costly := PERTURBATION * common * np.abs(x) > gap).any():
        return None
    for j, y in plain.items():
        kept = 1 - common / np.where(y > 0, up, down)
        plain[j] = np.where(costly, np.where(kept > PERTURBATION, kept * y, 0.0), y)
    return tuple(plain.get(j, y) for j, y in enumerate(ys))
