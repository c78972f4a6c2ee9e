"""The linear algebra of a flat program by NumPy, SciPy and qdldl, for a kernel that asks for it.

That serves large dense matrices, which BLAS is quickest on, and every matrix until there is machine
code.
"""

from typing import Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.solve.program import memory
from proxpgd.kernels.solve.program.memory import Flat
from proxpgd.linalg import kkt
from proxpgd.linalg.cones import Cones, RowScaling
from proxpgd.linalg.maps import is_semidefinite
from proxpgd.linalg.stacked import Stacked


class Library:
    """The matrices P, which may be None, and K."""

    def __init__(self, P: Any, K: Stacked, cones: Cones) -> None:
        self.P, self.K, self._cones = P, K, cones
        self.system = kkt.cheapest(P, K, cones)

    def describe(self, w: Flat) -> None:
        """Write what the methods have to know of the matrices."""
        rows, columns, values = self.K.singletons
        w.column[:] = w.coefficient[:] = w.curvatures[:] = 0
        w.column[rows], w.coefficient[rows] = columns, values
        if self.P is not None:
            w.curvatures[: self.P.shape[0]] = self.P.diagonal()

    def answer(self, w: Flat, request: int, source: Array, target: Array) -> bool:
        """Do what `algebra` asks, and return whether that could be done."""
        n, m, power = w.n, w.m, request % 3
        if request < memory.HESSIAN:
            K = (
                self.K.squares
                if power == memory.SQUARES
                else self.K.magnitudes
                if power
                else self.K
            )
            if request < memory.ADJOINT:
                target[:m] = K.apply(source[:n])
            else:
                target[:n] += K.adjoint(source[:m])
        elif request < memory.FACTORISE:
            if (P := self.P) is not None:
                target[: P.shape[0]] += (abs(P) if power else P) @ source[: P.shape[0]]
        elif request == memory.SUBSTITUTE:
            target[:n], target[n : n + m] = self.system.solve(source[:n], source[n : n + m])
        elif request == memory.FACTORISE:
            try:
                self.system.factorise(self.P, w.shift, self._scaling(w))
            except np.linalg.LinAlgError:
                return False
        else:
            return is_semidefinite(self.P)
        return True

    def _scaling(self, w: Flat) -> RowScaling:
        heads = self._cones.rows[self._cones.heads]
        values = w.eigenvalues.reshape(-1, 3).T + (w.softness[heads] + w.regular[heads])
        return RowScaling(w.diagonal + w.regular, self._cones, w.axes, np.ascontiguousarray(values))
