"""``Aᵀ·(W ⊗ W)·A`` for the rows of semidefinite cones, without forming that Kronecker product.

Each column of A is a symmetric matrix in each cone. As in SDPT3 and CSDP, sparse ones are
multiplied entry by entry, and dense ones by BLAS.
"""

from collections.abc import Sequence
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd._deadline import poll
from proxpgd._imports import sparse
from proxpgd.kernels import Lazy
from proxpgd.linalg import routines
from proxpgd.linalg.kkt import BLAS_SPEEDUP
from proxpgd.linalg.sparse_ldl import LARGEST_FACTOR

if TYPE_CHECKING:
    from proxpgd.kernels.solve import schur
else:
    schur = Lazy("solve.schur")

# Under this work BLAS serves sparse matrices too, which spares a first solve the compiler.
_LITTLE_WORK = 2e4
# The result is dense up to this order, and if the cones could fill this share of it.
_ALWAYS_DENSE, _DENSE_SHARE = 300, 0.1


class Complement:
    """A is in CSR form. Its rows are those of stacks of matrices, each of some count and order."""

    def __init__(self, A: Any, stacks: Sequence[tuple[int, int]]) -> None:
        self._size, self._parts, start = A.shape[1], list[tuple[int, _Part]](), 0
        for number, (count, order) in enumerate(stacks):
            own = A[start : (start := start + count * order * order)].tocoo()
            cone, place = np.divmod(own.row.astype(int), order * order)
            pairs = np.unique(cone * self._size + own.col)
            # Cones are padded to one number of columns, so those of a part differ little in that.
            levels = np.frexp(np.bincount(pairs // self._size, minlength=count))[1]
            for level in np.unique(levels[levels > 0]):
                chosen, used = np.flatnonzero(levels == level), levels[cone] == level
                entries = np.searchsorted(chosen, cone[used]), own.col[used], place[used]
                part = _Part(chosen, order, self._size, *entries, own.data[used])
                self._parts.append((number, part))
        self.entries = sum(part.entries for _, part in self._parts)
        self.is_dense = self._size <= _ALWAYS_DENSE or self.entries >= _DENSE_SHARE * self._size**2
        fits = 2 * self.entries <= LARGEST_FACTOR
        self.cost = sum(part.cost for _, part in self._parts) + self.entries if fits else inf

    @cached_property
    def _keys(self) -> Array:
        """The place of each product of two columns of a cone in the flattened result."""
        columns = [part.columns for _, part in self._parts]
        return np.concatenate([(c[:, :, None] * self._size + c[:, None]).ravel() for c in columns])

    @cached_property
    def _pattern(self) -> tuple[Any, Array]:
        keys, places = np.unique(self._keys, return_inverse=True)
        rows, columns = np.divmod(keys, self._size)
        starts = np.searchsorted(rows, np.arange(self._size + 1))
        return sparse.csr_array((np.ones(len(keys)), columns, starts), (self._size,) * 2), places

    @property
    def pattern(self) -> Any:
        """A matrix that is stored as the result is. A dense one stands for any."""
        return np.zeros((0, 0)) if self.is_dense else self._pattern[0]

    def form(self, roots: Sequence[Array], squares: Sequence[Array]) -> Any:
        """Return a new matrix, given ``W = GGᵀ`` and G for each stack."""
        size = self._size
        products = [part.form(roots[number], squares[number]) for number, part in self._parts]
        if not products:
            return np.zeros((size, size))
        if all(own.shape == (1, size, size) for own in products):
            return sum(products[1:], products[0])[0]
        values = np.concatenate([own.ravel() for own in products])
        if self.is_dense:
            return np.bincount(self._keys, values, size * size).reshape(size, size)
        pattern, places = self._pattern
        return sparse.csr_array(
            (np.bincount(places, values), pattern.indices, pattern.indptr), pattern.shape
        )


class _Part:
    """The ``chosen`` cones of a stack. Each entry has a cone among those, a column and a place."""

    def __init__(
        self,
        chosen: Array,
        order: int,
        size: int,
        cone: Array,
        column: Array,
        place: Array,
        values: Array,
    ) -> None:
        self._chosen, self._order, self._place, self._values = chosen, order, place, values
        pairs, pair = np.unique(cone * size + column, return_inverse=True)
        owner, k = pairs // size, len(chosen)
        local = np.arange(len(pairs)) - np.searchsorted(owner, owner)
        self._count = count = int(local.max()) + 1
        self.columns, self.entries = np.zeros((k, count), int), k * count * count
        self.columns[owner, local] = pairs % size
        self._matrix = (owner * count + local)[pair]
        # The densest matrices go first, since each meets the entries of all the later ones.
        lengths = np.bincount(self._matrix, minlength=k * count).reshape(k, count)
        self._position = np.argsort(-lengths, axis=1, kind="stable")
        lengths = np.take_along_axis(lengths, self._position, axis=1)
        later, rows = lengths[:, ::-1].cumsum(axis=1)[:, ::-1] / 2, np.minimum(lengths, order)
        products = np.minimum(rows * later, order * order * rows / schur.VECTOR_SPEEDUP + later)
        self._work = (lengths * order / schur.VECTOR_SPEEDUP + products + 2 * count).cumsum()
        by_blas = k * count * order**2 * (1 + (2 * order + count / 2) / BLAS_SPEEDUP)
        self._is_dense = by_blas <= max(self._work[-1], _LITTLE_WORK)
        self._is_dense &= 3 * k * count * order**2 <= LARGEST_FACTOR
        self.cost = float(by_blas if self._is_dense else self._work[-1])

    @cached_property
    def _stack(self) -> Array:
        A = np.zeros((self.columns.size, self._order**2))
        A[self._matrix, self._place] = self._values
        return A.reshape(len(self._chosen), -1, self._order)

    @cached_property
    def _lists(self) -> tuple[Any, Any]:
        rank = (
            np.argsort(self._position, axis=1) + self._count * np.arange(len(self._chosen))[:, None]
        )
        matrix = rank.ravel()[self._matrix]
        order = np.argsort(matrix, kind="stable")
        matrix, values, (p, q) = (
            matrix[order],
            self._values[order],
            np.divmod(self._place[order], self._order),
        )
        numbers, upper = np.arange(rank.size + 1), p <= q
        doubled = (values * (1 + (p < q)))[upper]
        return (
            (np.searchsorted(matrix, numbers), p, q, values),
            (np.searchsorted(matrix[upper], numbers), p[upper], q[upper], doubled),
        )

    def form(self, roots: Array, squares: Array) -> Array:
        k, count, n = len(self._chosen), self._count, self._order
        if self._is_dense:
            G = roots[self._chosen]
            half = routines.matmul(self._stack, G).reshape(k, count, n, n).mT.reshape(k, -1, n)
            scaled = routines.matmul(half, G).reshape(k, count, -1)
            return np.asarray(routines.matmul(scaled, scaled.mT))
        W, out, first = squares[self._chosen], np.empty((k, count, count)), 0
        while first < k * count:
            poll()
            stop = int(np.searchsorted(self._work, self._work[first] + routines.LONGEST_KERNEL))
            schur.fill(W, *self._lists, self._position.ravel(), first, stop, out)
            first = stop
        return out
