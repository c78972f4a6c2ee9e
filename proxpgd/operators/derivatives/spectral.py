"""The Jacobian of a prox that acts on eigenvalues or singular values.

Along the spectrum it is the inner Jacobian. The rotations of the eigenvectors are scaled by divided
differences (Löwner, 1934; Lewis and Sendov, 2001; Ding, Sun, Sun and Toh, 2018).
"""

from typing import Any

import numpy as np

from proxpgd._arrays import EPS, Array
from proxpgd.linalg import routines
from proxpgd.operators.derivatives.linearized import Linearized, Link, Map

# Values this close, relatively, count as equal. That balances rounding against truncation.
_TIED = EPS**0.5


def on_eigenvalues(v: Array, step: Any, inner: Any) -> Link:
    """Link to the operator that acts on the eigenvalues of the symmetric part."""
    values, U = routines.eigh(v / 2 + v.mT / 2)
    at = Linearized(inner, values, step)
    weights = _quotients(at, -1.0) / 2

    def rotations(u: Array) -> Array:
        turned = U.mT @ u @ U
        return np.asarray(U @ (weights * (turned + turned.mT)) @ U.mT)

    return _link(at, U, U.mT, rotations)


def on_singular_values(v: Array, step: Any, inner: Any, *, convex: bool = True) -> Link:
    """Link to the operator that acts on the singular values."""
    U, values, Vh = routines.svd(v, full_matrices=False)
    at = Linearized(inner, values, step)
    even, odd = _quotients(at, -1.0, convex) / 2, _quotients(at, 1.0, convex) / 2
    ratios = 2 * odd.diagonal(0, 1, 2)  # These scale what lies outside the singular vectors.
    if v.shape[1] == v.shape[2]:  # Nothing does, and a huge ratio would not cancel.
        ratios = np.zeros_like(ratios)

    def rotations(u: Array) -> Array:
        tall = u.shape[1] >= u.shape[2]
        left, right, u = (U, Vh, u) if tall else (Vh.mT, U.mT, u.mT)
        whole = u @ right.mT
        turned = left.mT @ whole
        within = even * (turned + turned.mT) + odd * (turned - turned.mT) - turned * ratios[:, None]
        result = (left @ within + whole * ratios[:, None]) @ right
        return np.asarray(result if tall else result.mT)

    return _link(at, U, Vh, rotations)


def _link(at: Linearized, left: Array, right: Array, rotations: Any) -> Link:
    spectrum = Map(lambda d: (left * d[:, None]) @ right, lambda u: np.vecdot(left.mT @ u, right))
    return Link((), at, spectrum, spectrum.pull, rotations)


def _quotients(at: Linearized, sign: float, convex: bool = True) -> Array:
    """Return ``(xᵢ ± xⱼ) / (vᵢ ± vⱼ)``. The diagonal of the differences is 0."""

    def pairs(z: Array) -> Array:
        return np.asarray(z[:, :, None] + sign * z[:, None, :])

    gaps, sizes = pairs(at.v), np.abs(at.v)
    # Each value is known to the rounding of the largest, but small ones may still lie far apart.
    noise = 64 * EPS * sizes.max(axis=1)[:, None, None]
    tied = np.abs(gaps) <= _TIED * np.maximum(sizes[:, :, None], sizes[:, None, :]) + noise
    # At a tie, the symmetry of the function lets any direction that breaks it give the limit.
    probe = np.broadcast_to(np.arange(1.0, at.v.shape[1] + 1), at.v.shape)
    rises = np.where(tied, pairs(at.jacobian(probe)), pairs(at.x))
    gaps = np.where(tied, pairs(probe), gaps)
    most = 1.0 if convex and at.g.convex else np.inf
    return np.clip(rises / np.where(gaps == 0, np.inf, gaps), 0.0, most)
