"""`InexactProx`: the result of an iterative prox, with a bound on its error."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from proxpgd._arrays import Array


class InexactProx(NamedTuple):
    """An approximate prox of ``g`` at ``v``, with an ε-subgradient that bounds its error.

    ``g(u) >= g(x) + Re <subgradient, u − x> − excess`` must hold for every ``u``, however early the
    iteration stopped. The duality gap of the prox problem is then
    ``excess + ‖v − x − step·subgradient‖² / (2·step)``.

    Attributes
    ----------
    x : ndarray
        A point of the domain of ``g``, of the shape of ``v``.
    subgradient : ndarray
        Near ``(v − x) / step``.
    excess : float
        The ε of the subgradient, in units of ``g``.
    warm : object
        What a later call may start from. Nothing changes it once it has been returned.

    Examples
    --------
    >>> import numpy as np
    >>> InexactProx(np.array([2.0]), np.array([1.0]), 0.0, None).excess  # |x| at v = 3
    0.0
    """

    x: Array
    subgradient: Array
    excess: float
    warm: Any


def bounded_prox(
    g: Any, v: Array, step: float, accuracy: float | None, warm: Any
) -> InexactProx | None:
    """Return the prox of any operator with its bound, or None if it is inexact and has none."""
    if not g.exact:
        result: InexactProx | None = g._inexact_prox(v, step, accuracy, warm)
        return result
    x = g._prox_stack(g._stack(v), step).reshape(v.shape)
    return InexactProx(x, (v - x) / step, 0.0, None)


def for_each_point(
    solve: Any, stack: Array, shape: Any, step: float, accuracy: float | None, warm: Any
) -> InexactProx:
    """Apply ``solve(point, step, accuracy, warm)`` to each point. They share the accuracy."""
    starts = warm if isinstance(warm, tuple) and len(warm) == len(stack) else [None] * len(stack)
    share = None if accuracy is None else accuracy / len(stack)
    with np.errstate(all="ignore"):
        results = [solve(v, step, share, start) for v, start in zip(stack, starts, strict=True)]
    xs, subgradients, excesses, warms = zip(*results, strict=True)
    x, subgradient = np.reshape(xs, shape), np.reshape(subgradients, shape)
    return InexactProx(x, subgradient, float(sum(excesses)), warms)


def snapshot(values: ArrayLike) -> Array:
    """Return a read-only copy, for a warm start."""
    copy = np.array(values)
    copy.flags.writeable = False
    return copy


def fits(warm: Any, shape: Any) -> bool:
    """Return whether a warm start is a finite array of this shape. Any other is ignored."""
    return isinstance(warm, np.ndarray) and warm.shape == shape and bool(np.isfinite(warm).all())
