"""Sparse LDLᵀ by qdldl, and what it will cost."""

from math import sqrt
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from proxpgd._arrays import Array
from proxpgd.kernels import Lazy

if TYPE_CHECKING:
    from proxpgd.kernels.solve import substitution
else:
    substitution = Lazy("solve.substitution")

# The most numbers that any factor may hold, unless the data hold as many.
LARGEST_FACTOR = 2.5e8


class LDL:
    """Factors of matrices with one pattern, which is ordered and analysed once.

    A matrix is given by its upper triangle, in CSC form.
    """

    def __init__(self) -> None:
        self._solver: Any = None

    def factorise(self, upper: Any) -> None:
        import qdldl

        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(error) from None

    def solve(self, b: Array) -> Array:
        return np.asarray(self._solver.solve(b))

    def pivots(self) -> Array:
        return np.asarray(self._solver.factors()[1])

    def size_and_cost(self) -> tuple[float, float]:
        return _size_and_cost(np.diff(self._solver.factors()[0].indptr).astype(float))

    def inverse_form(self, B: Array) -> Array:
        """Return ``Bᵀ·M⁻¹·B``, where B is 0 past its last row."""
        L, pivots, order = self._solver.factors()
        Z, positive = substitution.forward(L.indptr, L.indices, L.data, pivots, order, B)
        return np.asarray(Z[:positive].T @ Z[:positive] - Z[positive:].T @ Z[positive:])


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
