"""``Aᵀ·(W ⊗ W)·A`` for the rows of semidefinite cones, without forming that Kronecker product.

Each column of A is a symmetric matrix in each cone. As in SDPT3 and CSDP, sparse ones are
multiplied entry by entry, and dense ones by BLAS.
"""

from collections.abc import Iterator, Sequence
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
from proxpgd.linalg.stacked import compact

if TYPE_CHECKING:
    from proxpgd.kernels.solve import schur
else:
    schur = Lazy("solve.schur")

# Under this work BLAS serves sparse matrices too, which spares a first solve the compiler.
_LITTLE_WORK = 2e4
# So many entries of padding take less time than the calls for one more part.
_FREE_PADDING = 2000
# The result is dense up to this order, and if the cones could fill this share of it.
_ALWAYS_DENSE, _DENSE_SHARE = 300, 0.1


def _entries(A: Any, stacks: Sequence[tuple[int, int]]) -> Iterator[tuple[Array, ...]]:
    """Yield for each stack the cone, the column, the place and the value of its entries."""
    start = 0
    for count, order in stacks:
        starts = A.indptr[start : (start := start + count * order * order) + 1]
        rows, own = (
            np.repeat(np.arange(len(starts) - 1), np.diff(starts)),
            slice(starts[0], starts[-1]),
        )
        cone, place = np.divmod(rows, order * order)
        yield cone, A.indices[own], place, A.data[own]


class Complement:
    """A is in CSR form. Its rows are those of stacks of matrices, each of some count and order."""

    def __init__(self, A: Any, stacks: Sequence[tuple[int, int]]) -> None:
        self._size, self._parts = A.shape[1], list[tuple[int, _Part]]()
        for number, (cone, column, place, values) in enumerate(_entries(A, stacks)):
            count, order = stacks[number]
            widths = np.bincount(np.unique(cone * self._size + column) // self._size, None, count)
            # Cones are padded to one number of columns, so those of a part differ little in that,
            # unless the padding costs less than another part would.
            free = _FREE_PADDING // (count * order * order)
            levels = np.frexp(np.maximum(widths, free))[1] * (widths > 0)
            for level in np.unique(levels[levels > 0]):
                chosen, used = np.flatnonzero(levels == level), levels[cone] == level
                entries = np.searchsorted(chosen, cone[used]), column[used], place[used]
                part = _Part(chosen, order, self._size, *entries, values[used])
                self._parts.append((number, part))
        self.entries = sum(part.entries for _, part in self._parts)
        self.is_dense = self._size <= _ALWAYS_DENSE or self.entries >= _DENSE_SHARE * self._size**2
        fits = 2 * self.entries <= LARGEST_FACTOR
        self.cost = sum(part.cost for _, part in self._parts) + self.entries if fits else inf

    @cached_property
    def _pattern(self) -> tuple[Any, Array]:
        keys = np.concatenate([part.keys for _, part in self._parts])
        keys, places = np.unique(keys, return_inverse=True)
        rows, columns = np.divmod(keys, self._size)
        starts = np.searchsorted(rows, np.arange(self._size + 1))
        return sparse.csr_array((np.ones(len(keys)), columns, starts), (self._size,) * 2), places

    @property
    def pattern(self) -> Any:
        """A matrix that is stored as the result is. A dense one stands for any."""
        return np.zeros((0, 0)) if self.is_dense else self._pattern[0]

    def form(self, roots: Sequence[Array], squares: Sequence[Array]) -> Any:
        """Return a new matrix whose upper triangle is right, given each G and ``W = GGᵀ``."""
        if self.is_dense or not self._parts:
            H = np.zeros((self._size, self._size))
            for number, part in self._parts:
                part.add_to(H, roots[number], squares[number])
            return H
        products = [part.form(roots[number], squares[number]) for number, part in self._parts]
        values = np.concatenate([own.ravel() for own in products])
        pattern, places = self._pattern
        return sparse.csr_array(
            (np.bincount(places, values), pattern.indices, pattern.indptr), pattern.shape
        )


class Congruences:
    """``Gᵀ·Aᵢ·G`` for the matrices of a `Complement`, from their rows that are not 0.

    The matrices of a stack that have equally many such rows are multiplied together.
    """

    def __init__(self, A: Any, stacks: Sequence[tuple[int, int]]) -> None:
        self._stacks = list[tuple[Any, Array, list[tuple[Array, ...]]]]()
        for (count, n), (cone, column, place, values) in zip(
            stacks, _entries(A, stacks), strict=True
        ):
            (p, q), height = np.divmod(place, n), count * n
            keys, row = np.unique(column.astype(int) * height + cone * n + p, return_inverse=True)
            rows = compact(sparse.csr_array((values, (row, cone * n + q)), (len(keys), height)))
            matrices, firsts, lengths = np.unique(keys // n, return_index=True, return_counts=True)
            groups = []
            for length in np.unique(lengths):
                own = firsts[lengths == length, None] + np.arange(length)
                groups.append(
                    (own, keys[own] % height, *np.divmod(matrices[lengths == length], count))
                )
            self._stacks.append((rows, np.flatnonzero(np.tri(n).T), groups))

    def write(self, roots: Sequence[Array], out: Array) -> None:
        """Write the upper triangles of each column of A to the start of a row of zeros."""
        start = 0
        for G, (rows, upper, groups) in zip(roots, self._stacks, strict=True):
            count, n, _ = G.shape
            triangles = out[:, start : (start := start + count * len(upper))]
            triangles, G = triangles.reshape(len(out), count, -1), G.reshape(-1, n)
            halves = routines.matmul(rows, G)
            for own, support, column, cone in groups:
                products = routines.matmul(G[support].mT, halves[own]).reshape(len(own), -1)
                triangles[column, cone] = products.take(upper, axis=1)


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
        self._size = size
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
    def keys(self) -> Array:
        """The place of each product of two columns of a cone in the flattened result."""
        return np.ravel(self.columns[:, :, None] * self._size + self.columns[:, None])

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

    def add_to(self, H: Array, roots: Array, squares: Array) -> None:
        if not self._is_dense:
            columns = np.take_along_axis(self.columns, self._position, axis=1)
            self._fill(squares, columns * self._size, columns, H)
        elif self.columns.shape == (1, self._size):
            H += self.form(roots, squares)[0]
        else:
            np.add.at(H.ravel(), self.keys, self.form(roots, squares).ravel())

    def form(self, roots: Array, squares: Array) -> Array:
        """Return the products for each cone."""
        k, count, n = len(self._chosen), self._count, self._order
        if self._is_dense:
            G = roots[self._chosen]
            half = routines.matmul(self._stack, G).reshape(k, count, n, n).mT.reshape(k, -1, n)
            scaled = routines.matmul(half, G).reshape(k, count, -1)
            return np.asarray(routines.matmul(scaled, scaled.mT))
        out, rows = np.zeros((k, count, count)), self._position + count * np.arange(k)[:, None]
        self._fill(squares, rows * count, self._position, out)
        return out

    def _fill(self, squares: Array, bases: Array, position: Array, out: Array) -> None:
        W, places, first = squares[self._chosen], (bases.ravel(), position.ravel()), 0
        while first < position.size:
            poll()
            stop = int(np.searchsorted(self._work, self._work[first] + routines.LONGEST_KERNEL))
            schur.fill(W, *self._lists, *places, first, stop, out.ravel())
            first = stop
