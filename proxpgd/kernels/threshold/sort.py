"""The O(d log d) projection, in NumPy. It shares no code with the linear one."""

import numpy as np

from proxpgd._arrays import Array


def project(v: Array, w: Array | None, signed: bool, radius: float, out: Array) -> bool:
    """Project each row of ``v`` into ``out``, with the contract of `linear.project`."""
    with np.errstate(over="ignore", invalid="ignore"):
        levels = v.astype(np.float64) if signed else np.abs(v, dtype=np.float64)
        if w is None:
            falling = np.sort(levels, axis=1)[:, ::-1]
            mass = np.broadcast_to(np.arange(1.0, v.shape[1] + 1), v.shape)
        else:
            levels *= w
            order = np.argsort(levels, axis=1)[:, ::-1]
            falling = np.take_along_axis(levels, order, axis=1)
            mass = np.cumsum(1 / (w * w)[order], axis=1)
        if not np.isfinite(falling[:, 0]).all():
            return False

        # The excess over each level, summed from the gaps between levels: no term is negative, so
        # nothing cancels. Masked entries give inf or NaN, and neither compares as in the support.
        excess = np.zeros(v.shape)
        np.cumsum(mass[:, :-1] * (falling[:, :-1] - falling[:, 1:]), axis=1, out=excess[:, 1:])
        last = np.arange(len(v)), np.count_nonzero(excess <= radius, axis=1) - 1
        anchor = falling[last][:, None]
        lift = ((radius - excess[last]) / mass[last])[:, None]

        x = np.where(levels >= anchor, (levels - anchor) + lift, 0.0)
        if not signed:
            x = np.where(lift < anchor, np.copysign(x if w is None else x / w, v) + 0.0, v)
        out[...] = x
    return True
