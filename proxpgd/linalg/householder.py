"""QR factors whose Q is kept as its reflections, since forming it would double the cost.

The product of a panel of them is ``I − Vᵀ·T·V``. The inverse of the triangle T equals ``V·Vᵀ``
above the diagonal, and has the reciprocals of the reflections' scales on it.
"""

import numpy as np

from proxpgd._arrays import Array
from proxpgd._imports import blas
from proxpgd.linalg import routines

# The reflections that are applied at once. More would save calls, but their T costs more.
_PANEL = 32


class Householder:
    """The square Q and the thin R of a tall matrix. Only the upper triangle of ``R`` counts."""

    def __init__(self, A: Array) -> None:
        (vectors, scales), n = routines.qr(A, "raw"), A.shape[1]
        self.R, self._panels = np.array(vectors[:, :n].T, order="F"), list[tuple[Array, Array]]()
        for start in range(0, n, _PANEL):
            V, own = vectors[start : start + _PANEL, start:], scales[start : start + _PANEL]
            V[:, : len(V)] = np.triu(V[:, : len(V)], 1)
            np.fill_diagonal(V, own != 0)  # A scale of 0 stands for the identity.
            inverse = routines.matmul(V, V.T).T
            np.fill_diagonal(inverse, 1 / np.where(own != 0, own, 1.0))
            self._panels.append((V, inverse))

    def apply(self, v: Array, *, transposed: bool = False) -> None:
        """Replace v by ``Qv`` or by ``Qᵀv``."""
        for V, inverse in self._panels if transposed else reversed(self._panels):
            tail = v[-V.shape[1] :]
            tail -= blas.dtrsv(inverse, V @ tail, trans=transposed) @ V
