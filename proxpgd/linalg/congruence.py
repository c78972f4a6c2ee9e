"""The Hessian of ``−log det`` on the symmetric matrices."""

import numpy as np

from proxpgd._arrays import Array
from proxpgd.linalg.hessians import Hessian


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

    def apply(self, v: Array) -> Array:
        D, (i, j) = np.zeros_like(self.W), self.entries
        D[i, j] = D[j, i] = v
        return np.asarray(self._counts * (self.W @ D @ self.W)[i, j])

    def dense(self) -> Array:
        (i, j), counts = self.entries, self._counts
        first, second = self.W[i] * counts[:, None], self.W[j]
        H = first.take(i, axis=1) * second.take(j, axis=1)
        H += first.take(j, axis=1) * second.take(i, axis=1)
        H *= counts / 2
        return np.asarray(H)
