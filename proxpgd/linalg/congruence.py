"""The Hessian of ``−log det`` on the symmetric matrices."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from proxpgd._arrays import Array
from proxpgd.linalg import routines
from proxpgd.linalg.hessians import Hessian

_ROUNDING = 1e-12


class Congruence(Hessian):
    """The form ``trace(WDWD)``, in some entries of the upper triangle of a symmetric D."""

    def __init__(self, W: Array, rows: Array, columns: Array) -> None:
        self.W, self.entries = W, (rows, columns)
        self._counts = np.where(rows == columns, 1.0, 2.0)

    def diagonal(self) -> Array:
        W, (i, j) = self.W, self.entries
        return np.asarray(self._counts**2 / 2 * (W[i, i] * W[j, j] + W[i, j] ** 2))

    def restrict(self, index: Array) -> "Congruence":
        return Congruence(self.W, self.entries[0][index], self.entries[1][index])

    def half_product(self, v: Array) -> Array:
        """Return ``DW``."""
        D, (i, j) = np.zeros_like(self.W), self.entries
        D[i, j] = D[j, i] = v
        return np.asarray(routines.matmul(D, self.W))

    def apply(self, v: Array) -> Array:
        return np.asarray(
            self._counts * routines.matmul(self.W, self.half_product(v))[self.entries]
        )

    def solve_roughly(self, b: Array, ridge: Array, inverse: Array, steps: int) -> Array:
        """Take steps of conjugate gradients, given the ``inverse`` of W.

        With no ridge and all the entries, the preconditioner would be the exact inverse.
        """
        other, counts, shape = Congruence(inverse, *self.entries), self._counts, (len(b), len(b))
        H = LinearOperator(shape, lambda v: self.apply(v) + ridge * v, dtype=float)
        M = LinearOperator(shape, lambda r: other.apply(r / counts) / counts, dtype=float)
        return np.asarray(cg(H, b, rtol=_ROUNDING, maxiter=steps, M=M)[0])

    def dense(self) -> Array:
        (i, j), counts = self.entries, self._counts
        first, second = self.W[i] * counts[:, None], self.W[j]
        H = first.take(i, axis=1) * second.take(j, axis=1)
        H += first.take(j, axis=1) * second.take(i, axis=1)
        H *= counts / 2
        return np.asarray(H)
