"""Systems in ``K·diag(weights)·Kᵀ`` with a raised diagonal: the Hessians of dual functions.

Each is scaled to a unit diagonal, so the units of the rows do not matter. Conjugate gradients get
the time that a factorisation would take, and if they need more, the matrix is factorised.
"""

from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd._imports import sparse
from proxpgd._lazy import lazy
from proxpgd.linalg import dense_cholesky, routines
from proxpgd.linalg.conjugate_gradients import conjugate_gradients
from proxpgd.linalg.maps import LinearMap, column_squares
from proxpgd.linalg.row_space import scaled
from proxpgd.linalg.stacked import dense

# Costs are counted in entries of a dense product with a vector. These are the costs of an entry of
# a sparse one, of a multiplication in a product of dense matrices, and of the Python in one step.
_SPARSE, _BLOCKED, _OVERHEAD = 8.0, 0.15, 6e4
# Conjugate gradients are not begun for fewer steps than this, and take no more than the second.
_FEWEST_STEPS, _MOST_STEPS = 8, 2000
_LARGEST_FACTORISED = 4000
# Couplings under this change no digit of a unit diagonal, and their products would be subnormal.
_NEGLIGIBLE = 1e-100


class WeightedRows:
    """One matrix. ``is_hard`` says that conjugate gradients fell short, here or on a like one."""

    diagonal: Array
    is_hard = False

    def solve(self, diagonal: Array, b: Array, accuracy: float) -> Array:
        """Solve with a larger diagonal in place of its own. An infinite entry gives a 0."""
        raise NotImplementedError

    def times(self, h: Array) -> Array:
        raise NotImplementedError

    def _solve_scaled(
        self,
        product: Callable[[Array], Array],
        matrix: Callable[[], Array],
        costs: tuple[float, float],
        b: Array,
        accuracy: float,
    ) -> Array:
        """Solve a system whose diagonal is at most 1, given the costs of its two forms."""
        order, steps = len(b), 0
        forming = costs[1] + _BLOCKED * order**3 / 2 if order <= _LARGEST_FACTORISED else inf
        most = int(min(forming / (costs[0] + _OVERHEAD), _MOST_STEPS))

        def counted(h: Array) -> Array:
            nonlocal steps
            steps += 1
            return product(h)

        if forming == inf or (most >= _FEWEST_STEPS and not self.is_hard):
            h = conjugate_gradients(counted, np.ones(order), b, accuracy, most)
            self.is_hard = steps == most
            if forming == inf or not self.is_hard:
                return h
        return dense_cholesky.solve(dense_cholesky.factorise_shifted(matrix()), b)


class General(WeightedRows):
    """The rows of any dense or sparse matrix."""

    def __init__(self, K: LinearMap, weights: Array) -> None:
        self._K, self._weights = K, weights
        self.diagonal = column_squares(K.by_rows.T, weights)

    @lazy
    def _matrix(self) -> Array:
        root = scaled(self._K.by_rows, None, np.sqrt(self._weights))
        return dense(routines.matmul(root, root.T))

    def times(self, h: Array) -> Array:
        return self._K.apply(self._weights * self._K.adjoint(h))

    def solve(self, diagonal: Array, b: Array, accuracy: float) -> Array:
        K, scales, raised = self._K, 1 / np.sqrt(diagonal), 1 - self.diagonal / diagonal

        def matrix() -> Array:
            H = scaled(self._matrix, scales, scales)
            np.fill_diagonal(H, 1.0)
            return np.asarray(H)

        def product(h: Array) -> Array:
            return np.asarray(scales * self.times(scales * h) + raised * h)

        costs = 2 * K.size, K.size * (4 + _BLOCKED * K.rows / 2)
        if sparse.issparse(K.matrix):
            costs = 2 * _SPARSE * K.size, 4 * _SPARSE * K.size * (1 + K.size / K.columns)
        return np.asarray(scales * self._solve_scaled(product, matrix, costs, scales * b, accuracy))


class Bipartite(WeightedRows):
    """The rows of `Margins`, with the weights ``W[i, j]·units[i]·units[m + j]``.

    The sums along either axis share no entry, so the more numerous ones are eliminated. A step of
    conjugate gradients on the others costs what one of Sinkhorn's sweeps does.
    """

    def __init__(self, W: Array, units: Array | float = 1.0, diagonal: Array | None = None) -> None:
        (m, n), self._units = W.shape, units
        self._W: Any = W if diagonal is not None else _compressed(W)
        self._transpose = self._W.T
        self.diagonal = self._coupling(np.ones(m + n)) if diagonal is None else diagonal

    def _coupling(self, h: Array) -> Array:
        h, m = self._units * h, self._W.shape[0]
        return np.asarray(self._units * np.append(self._W @ h[m:], self._transpose @ h[:m]))

    def times(self, h: Array) -> Array:
        return np.asarray(self.diagonal * h + self._coupling(h))

    def solve(self, diagonal: Array, b: Array, accuracy: float) -> Array:
        (m, n), scales = self._W.shape, 1 / np.sqrt(diagonal)
        sides = [(self._W, slice(m)), (self._transpose, slice(m, None))]
        (W, gone), (back, kept) = sides if m >= n else sides[::-1]
        factors, b = self._units * scales, scales * b
        left, right = factors[gone], factors[kept]

        def product(h: Array) -> Array:
            return np.asarray(h - right * (back @ (left * (left * (W @ (right * h))))))

        def matrix() -> Array:
            C = scaled(W, left, right)
            if isinstance(C, np.ndarray):
                C *= C > _NEGLIGIBLE
            return np.asarray(np.eye(len(right)) - dense(routines.matmul(C.T, C)))

        costs = 2.0 * W.size, W.size * (20 + _BLOCKED * min(m, n) / 2)
        if sparse.issparse(W):
            costs = 2 * _SPARSE * W.size, 4 * _SPARSE * W.size**2 / max(m, n) + 8 * _OVERHEAD
        h, reduced = np.empty(m + n), b[kept] - right * (back @ (left * b[gone]))
        h[kept] = self._solve_scaled(product, matrix, costs, reduced, accuracy)
        h[gone] = b[gone] - left * (W @ (right * h[kept]))
        return np.asarray(scales * h)


def _compressed(W: Array) -> Any:
    """Return a matrix of doubles, in the form whose products cost less."""
    support = W if W.dtype == bool else W != 0
    if _SPARSE * np.count_nonzero(support) + _OVERHEAD > W.size:
        return np.asarray(W, float)
    (m, n), at = W.shape, np.flatnonzero(support)
    starts = np.searchsorted(at, np.arange(m + 1) * n)
    return sparse.csr_array((W.ravel()[at].astype(float), at % n, starts), W.shape)
