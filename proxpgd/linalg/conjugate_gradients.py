"""Conjugate gradients with a diagonal preconditioner."""

from collections.abc import Callable

import numpy as np

from proxpgd._arrays import Array, norm
from proxpgd._deadline import poll


def conjugate_gradients(
    apply: Callable[[Array], Array], diagonal: Array, b: Array, tol: float, most: int = 0
) -> Array:
    """Solve a positive definite system roughly. Any iterate is a direction of descent."""
    x, residual, goal = np.zeros_like(b), b.copy(), tol * norm(b)
    direction = residual / diagonal
    energy = residual @ direction
    for _ in range(most or 2 * len(b) + 10):
        poll()
        product = apply(direction)
        if not (curvature := direction @ product) > 0:
            break
        x += energy / curvature * direction
        residual -= energy / curvature * product
        if norm(residual) <= goal:
            break
        scaled = residual / diagonal
        before, energy = energy, residual @ scaled
        direction = scaled + energy / before * direction
    return x
