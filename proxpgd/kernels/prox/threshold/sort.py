"""The O(d log d) projection, for any array library. It shares no code with the linear one."""

from math import inf, nan
from typing import Any

import numpy as np

from proxpgd._arrays import Array, Tensor, double, library, namespace


def project(v: Array, w: Array | None, signed: bool, radius: Any, out: Array) -> bool:
    """Project each row of ``v`` into ``out``, with the contract of `linear.project`."""
    with np.errstate(over="ignore", invalid="ignore"):
        x = projected(double(v), w, signed, radius[:, None] if np.ndim(radius) else radius)
        if np.isnan(x[:, 0]).any():
            return False
        out[...] = x
    return True


def projected(v: Tensor, w: Tensor | None, signed: bool, radius: Tensor) -> Tensor:
    """Return the projection of each row, or NaN for an invalid one. ``radius`` may be a column."""
    xp = namespace(v)
    levels = v if signed else abs(v)
    if w is None:
        falling = xp.flip(xp.sort(levels, axis=1), axis=1)
        mass = xp.broadcast_to(_counts(v), v.shape)
    else:
        levels = levels * w
        order = xp.flip(xp.argsort(levels, axis=1), axis=1)
        falling = _taken(levels, order)
        masses = xp.broadcast_to(1 / (w * w), v.shape)
        mass = xp.cumsum(_taken(masses, order), axis=1)

    # The excess over each level, summed from the gaps between levels: no term is negative, so
    # nothing cancels. Masked entries give inf or NaN, and neither compares as in the support.
    gaps = mass[:, :-1] * (falling[:, :-1] - falling[:, 1:])
    excess = xp.cumsum(xp.concat([xp.zeros_like(v[:, :1]), gaps], axis=1), axis=1)
    last = xp.sum(excess <= radius, axis=1, keepdims=True) - 1
    base, spent, count = (_taken(a, last) for a in (falling, excess, mass))
    offset = (radius - spent) / count

    # At radius 0 the result is constant, and must have no derivative even where levels tie.
    x = xp.where((levels >= base) & (radius > 0), (levels - base) + offset, 0.0)
    if not signed:
        x = x if w is None else x / w
        x = xp.where((offset < base) | (radius == 0), xp.where(v < 0, -x, x) + 0.0, v)
    return xp.where(abs(falling[:, :1]) < inf, x, nan)


def _counts(rows: Tensor) -> Tensor:
    """Return 1, 2, … up to the length of a row, which may be symbolic."""
    device = rows.device if library(rows) == "torch" else None
    return namespace(rows).arange(1, rows.shape[1] + 1, dtype=rows.dtype, device=device)


def _taken(rows: Tensor, indices: Tensor) -> Tensor:
    """Index each row. PyTorch's ``take_along_dim`` would fix a symbolic number of rows."""
    if library(rows) == "torch":
        return rows.gather(1, indices)
    return namespace(rows).take_along_axis(rows, indices, axis=1)
