"""What the ℓ1 ball and the simplex share: the choice of a thresholding kernel."""

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Array, double, flat
from proxpgd.kernels.threshold import linear, sort
from proxpgd.operators.batches import Size

METHODS = {"auto": linear.project, "linear": linear.project, "sort": sort.project}


def threshold(
    method: str, v: Array, w: Array | None, signed: bool, radius: Size, out: Array | None = None
) -> Array | None:
    """Project each point of a real stack, or return None if one is invalid.

    See `linear.project` for the arguments. ``out`` is written only if every point is valid.
    """
    plain = (radius > linear.SMALLEST_PLAIN_RADIUS) & (radius < linear.LARGEST_PLAIN_RADIUS)
    if isinstance(radius, np.ndarray):
        method, plain, radius = "sort", plain.all(), radius.reshape(-1, 1)
    if v.itemsize == 4 and not plain:
        wide = threshold(method, double(v), w, signed, radius)
        return None if wide is None else _validate.result(wide, v)
    rows = flat(v)
    if not (rows.flags.c_contiguous and rows.flags.aligned):
        rows = target = rows.copy()
    elif out is None or w is not None or not out.flags.aligned:
        target = np.empty_like(rows)
    else:
        tops = rows.max(axis=1)
        if not (np.isfinite(tops).all() and (signed or np.isfinite(rows.min()))):
            return None
        METHODS[method](rows, w, signed, radius, rows if out is v else flat(out))
        return out
    return target.reshape(v.shape) if METHODS[method](rows, w, signed, radius, target) else None
