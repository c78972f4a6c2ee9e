"""Sparse LDLᵀ by qdldl, and what it will cost."""

from math import sqrt
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd._deadline import interruptible, poll
from proxpgd._imports import sparse
from proxpgd.kernels import Lazy
from proxpgd.linalg import routines

if TYPE_CHECKING:
    from proxpgd.kernels.solve import substitution
else:
    substitution = Lazy("solve.substitution")

# The most numbers that any factor may hold, unless the data hold as many.
LARGEST_FACTOR = 2.5e8
# Fewer right-hand sides than this at once would not fill the vector registers.
_NARROWEST = 8


class LDL:
    """Factors of matrices with one pattern, which is ordered and analysed once.

    A matrix is given by its upper triangle, in CSC form.
    """

    def __init__(self) -> None:
        self._solver: Any = None
        self._seconds = 0.0
        # qdldl hands out its factors as copies. One serves from a factorisation to its first solve.
        self._copy: Any = None

    def factorise(self, upper: Any) -> None:
        """Factorise a matrix, or raise `numpy.linalg.LinAlgError` at a pivot of 0."""
        import qdldl

        # An abandoned call goes on writing to its solver, so that is kept only once it is done.
        solver, self._solver, began = self._solver, None, perf_counter()
        self._copy = None
        try:
            if not (is_update := solver is not None):
                longest = routines.filled_in(upper.shape[0])
                solver = interruptible(longest, qdldl.Solver, upper, upper=True)
            else:
                interruptible(self._seconds, solver.update, upper, upper=True)
        except (RuntimeError, ValueError) as error:
            self._solver = solver
            raise np.linalg.LinAlgError(error) from None
        self._solver, self._seconds = solver, perf_counter() - began
        # qdldl stops at a pivot of 0. Its constructor reports that, but an update only returns.
        if is_update and not self.pivots().all():
            raise np.linalg.LinAlgError("the factorisation met a pivot of 0")

    def solve(self, b: Array) -> Array:
        poll()
        self._copy = None
        return np.asarray(self._solver.solve(b))

    def _factors(self) -> Any:
        self._copy = self._copy or self._solver.factors()
        return self._copy

    def pivots(self) -> Array:
        return np.asarray(self._factors()[1])

    def size_and_cost(self) -> tuple[float, float]:
        return _size_and_cost(np.diff(self._solver.factors()[0].indptr).astype(float))

    def inverse_form(self, B: Array) -> Array:
        """Return ``Bᵀ·M⁻¹·B``, where B is 0 past its last row."""
        L, pivots, order = self._factors()
        width, blocks = max(routines.LONGEST_KERNEL // (L.nnz + 1), _NARROWEST), []
        for start in range(0, B.shape[1], width):
            poll()
            part = B if width >= B.shape[1] else np.ascontiguousarray(B[:, start : start + width])
            Z, positive = substitution.forward(L.indptr, L.indices, L.data, pivots, order, part)
            blocks.append(Z)
        plus, minus = np.split(np.hstack(blocks) if len(blocks) > 1 else Z, [positive])
        return np.asarray(routines.matmul(plus.T, plus) - routines.matmul(minus.T, minus))


def envelope(upper: Any) -> tuple[float, float]:
    """Bound the size and the cost of a factor by those in reverse Cuthill-McKee order.

    Nodes of a high degree go last, as they do under minimum degree.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    upper, order = upper.tocoo(), upper.shape[0]
    degrees = np.bincount(upper.row, minlength=order) + np.bincount(upper.col, minlength=order)
    hub = degrees > 2 * sqrt(order)
    i, j = (ends[~(hub[upper.row] | hub[upper.col])] for ends in (upper.row, upper.col))
    graph = sparse.csr_array((np.ones(2 * len(i)), (np.append(i, j), np.append(j, i))), upper.shape)
    place = np.empty(order, np.intp)
    place[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(order)
    first = np.arange(order)
    np.minimum.at(first, np.maximum(place[i], place[j]), np.minimum(place[i], place[j]))
    return _size_and_cost(np.cumsum(np.bincount(first, minlength=order) - 1.0) + hub.sum())


def _size_and_cost(heights: Array) -> tuple[float, float]:
    return float(heights.sum()), float(heights @ heights) / 2
