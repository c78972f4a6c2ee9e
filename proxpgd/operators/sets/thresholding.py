"""What the ℓ1 ball and the simplex share: the choice of a thresholding kernel."""

from typing import TYPE_CHECKING

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Array, double, flat, times
from proxpgd.kernels import Lazy
from proxpgd.kernels.prox.threshold import linear, sort
from proxpgd.operators.batches import Size
from proxpgd.operators.derivatives.jacobians import on_rows
from proxpgd.operators.derivatives.linearized import Linearized, Product

if TYPE_CHECKING:
    from proxpgd.kernels.prox import tangent
else:
    tangent = Lazy("prox.tangent")

# NumPy is quick enough for the Jacobian of fewer entries, and has nothing to compile.
_LEAST_FOR_KERNEL = 512

METHODS = {"auto": linear.project, "linear": linear.project, "sort": sort.project}
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


def threshold_matrix(v: Array, signed: bool, radius: float, axis: object) -> Array | None:
    """Project a matrix, its rows or its columns with the least overhead, or decline with None."""
    if axis is None:
        x = linear.project_vector(v.ravel(), None, signed, radius)
        return None if x is None else x.reshape(v.shape)
    plain = v.dtype is _FLOAT64 or (v.dtype is _FLOAT32 and linear.is_plain(radius))
    if not (plain and type(axis) is int and -2 <= axis < 2 and v.size):
        return None
    if axis % 2 and v.flags.c_contiguous and v.flags.aligned:
        x = np.empty(v.shape, v.dtype)
        return x if linear.project(v, None, signed, radius, x) else None
    x = v.copy() if axis % 2 else v.T.copy()
    return (x if axis % 2 else x.T) if linear.project(x, None, signed, radius, x) else None


def threshold(
    method: str, v: Array, w: Array | None, signed: bool, radius: Size, out: Array | None = None
) -> Array | None:
    """Project each point of a real stack, or return None if one is invalid.

    See `linear.project` for the arguments. ``out`` is written only if every point is valid.
    """
    if v.itemsize == 4 and not linear.is_plain(radius):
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


def onto_face(at: Linearized, *, solid: bool) -> Product:
    """Return the Jacobian for the simplex, or for the ℓ1 ball, which is ``solid``."""
    kind = at.x.dtype
    if at.x.size < _LEAST_FOR_KERNEL:
        rows = at.x.reshape(len(at.x), -1)
        inside = solid & (at.v.reshape(rows.shape) == rows).all(axis=1, keepdims=True)
        signs, free = np.sign(rows) * ~inside, inside | (rows != 0)
        shares = signs / np.maximum(np.abs(signs).sum(axis=1, keepdims=True), 1)
        return on_rows(
            lambda u: np.where(free, u, 0) - shares * times(signs, u).sum(axis=1)[:, None]
        )

    def plain(z: Array) -> Array:
        return np.require(z, kind, ("C", "A")).ravel()

    x = plain(at.x)
    v = plain(at.v) if solid else x

    def product(u: Array) -> Array:
        out = np.empty(u.shape, kind)
        tangent.project(v, x, plain(u), out.ravel(), u[0].size, solid)
        return out

    return product
