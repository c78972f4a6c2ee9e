"""Check a gradient against finite differences."""

from math import inf

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, inner, norm
from proxpgd.losses.base import Loss

_MOST_DIRECTIONS = 20
# No one spacing suits every function, so each direction keeps the best agreement among these.
_SPACINGS = 10.0 ** np.arange(-1, -9, -1)


def check_gradient(f: Loss, x: ArrayLike, *, tol: float = 1e-5) -> float:
    """Compare ``f.grad(x)`` with central differences, and raise ValueError if they disagree.

    Up to 20 entries are checked one by one; more, along 20 random directions. That costs at most
    320 values and 21 gradients. Choose a generic ``x``: at a kink there is no gradient to check.

    Returns
    -------
    float
        The error, relative to the size of the gradient near ``x``. It is at most ``tol``.

    Examples
    --------
    >>> import proxpgd as pp
    >>> check_gradient(pp.Function(lambda x: x @ x, lambda x: x), [1.0, 2.0])
    Traceback (most recent call last):
    ValueError: the gradient is wrong: along entry (1,) it gives 2, but the values give 4...
    """
    if not isinstance(f, Loss):
        raise TypeError(f"f must be a loss; wrap your functions as Function(fun, grad), got {f!r}")
    point, tol = f._clean_point("x", x), _validate.positive("tol", tol)
    gradient = f.grad(point)
    _validate.require_finite("the gradient at x", gradient)
    rows = []
    with np.errstate(all="ignore"):
        for name, direction in _directions(point):
            claimed = inner(gradient, direction)
            reach = norm(point * direction) / np.abs(direction).max() or norm(point) or 1.0
            slopes = np.array(
                [
                    (f(point + h * direction) - f(point - h * direction)) / (2 * h)
                    for h in reach * _SPACINGS
                ]
            )
            # Values too coarse to change would agree with a zero gradient, whatever the truth.
            slopes = slopes[np.isfinite(slopes) & ((slopes != 0) | (slopes[0] == 0))]
            if slopes.size == 0:
                raise ValueError("the loss is not finite around x; choose x inside its domain")
            found = slopes[np.abs(slopes - claimed).argmin()]
            nearby = inner(f.grad(point + 1e-3 * reach * direction), direction)
            rows.append((abs(found - claimed), name, claimed, found, np.nan_to_num(nearby)))
    size = max(abs(slope) for row in rows for slope in row[2:])
    worst, name, claimed, found, _ = max(rows)
    if (error := worst / (size or inf)) > tol:
        raise ValueError(
            f"the gradient is wrong: along {name} it gives {claimed:.6g}, but the values give "
            f"{found:.6g} (relative error {error:.1e})"
        )
    return float(error)


def _directions(x: Array) -> list[tuple[str, Array]]:
    units = (1, 1j) if x.dtype.kind == "c" else (1,)
    if x.size * len(units) > _MOST_DIRECTIONS:
        rng = np.random.default_rng(0)
        draws = rng.standard_normal((_MOST_DIRECTIONS, *x.shape, len(units))) @ np.array(units)
        return [("a random direction", draw / norm(draw)) for draw in draws]
    axes = np.eye(x.size).reshape(x.size, *x.shape)
    return [
        (f"{'' if unit == 1 else 'the imaginary part of '}entry {index}", unit * axis)
        for index, axis in zip(np.ndindex(x.shape), axes, strict=True)
        for unit in units
    ]
