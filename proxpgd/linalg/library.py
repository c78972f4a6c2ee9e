"""The linear algebra of a flat program by NumPy, SciPy and qdldl, for a kernel that asks for it.

That serves large dense matrices, which BLAS is quickest on, and every matrix until there is machine
code. It serves every program with a semidefinite cone too.
"""

from typing import Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.solve.program import memory
from proxpgd.kernels.solve.program.memory import Flat
from proxpgd.linalg import kkt, matrix_systems
from proxpgd.linalg.cones import Cones, RowScaling
from proxpgd.linalg.maps import is_semidefinite
from proxpgd.linalg.matrix_cones import MatrixCones
from proxpgd.linalg.stacked import Stacked

# A step takes as long as so many eigendecompositions of the matrices in the cones.
_DECOMPOSITIONS = 5


class Library:
    """The matrices P, which may be None, and K. ``work`` is that of a factorisation.

    Semidefinite cones also need the ``offset`` of the rows, and the ``diagonal`` of the Hessian.
    """

    def __init__(
        self, P: Any, K: Stacked, cones: Cones, offset: Any = None, diagonal: Any = None
    ) -> None:
        self.P, self.K, self._cones, self._matrices = P, K, cones, MatrixCones(cones.stacks)
        if cones.stacks:
            self.system = matrix_systems.cheapest(P, K, cones, offset, diagonal != 0)
        else:
            self.system = kkt.cheapest(P, K, cones)
        self.work = self.system.cost + _DECOMPOSITIONS * matrix_systems.work_of_cones(cones.stacks)

    def describe(self, w: Flat) -> None:
        """Write what the methods have to know of the matrices."""
        rows, columns, values = self.K.singletons
        w.column[:] = w.coefficient[:] = w.curvatures[:] = 0
        w.column[rows], w.coefficient[rows] = columns, values
        w.has_hessian = self.P is not None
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
        elif request == memory.CONVEX:
            return is_semidefinite(self.P)
        else:
            return self._matrices.answer(w, request, source, target)
        return True

    def _scaling(self, w: Flat) -> RowScaling:
        cones, diagonal = self._cones, w.diagonal + w.regular
        if cones.stacks:  # This is for any equations that keep a matrix symmetric.
            rows = cones.matrix_rows
            diagonal[rows] = w.dual_weight * w.ratio * w.row_units[rows] ** 2
        vectors, values = kkt.NO_VECTORS, kkt.NO_VALUES
        if cones.count:
            heads, vectors = (
                cones.rows[cones.starts[:-1]],
                np.array([w.first_vectors, w.second_vectors]),
            )
            values = w.eigenvalues.reshape(-1, 3).T + (w.softness[heads] + w.regular[heads])
            values = np.ascontiguousarray(values)
        return RowScaling(
            diagonal, cones, vectors, values, self._matrices.scalings, bool(w.is_careful)
        )
