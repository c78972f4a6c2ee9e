"""The linear parts of an affine form. Each maps the columns of one variable to some rows.

Rows and columns count entries in C order. A part keeps the structure that it was written with, so a
user's matrix is neither copied nor multiplied out before that is needed.
"""

from functools import cached_property
from typing import Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd._imports import sparse
from proxpgd.cvxpy._numbers import (
    Numbers,
    filled,
    first_value,
    is_single,
    lifted,
    picked,
    times,
)


class Entries:
    """A sum of ``values`` at ``rows`` and ``columns``, where a place may occur many times."""

    def __init__(self, rows: Array, columns: Array, values: Numbers) -> None:
        self.rows, self.columns, self.values = rows, columns, values

    @property
    def entries(self) -> "Entries":
        return self

    def scaled(self, factor: Numbers) -> "Entries":
        return Entries(self.rows, self.columns, times(self.values, picked(factor, self.rows)))

    def moved(self, targets: Array) -> "Entries":
        """Add row i to row ``targets[i]``."""
        return Entries(targets[self.rows], self.columns, self.values)

    def shifted(self, start: int) -> "Entries":
        return Entries(self.rows + start, self.columns, self.values)

    @cached_property
    def _by_rows(self) -> tuple[Array, Array]:
        order = self.rows.argsort(kind="stable")
        return order, self.rows[order]

    def taken(self, sources: Array) -> "Entries":
        """Make row i a copy of row ``sources[i]``."""
        order, rows = self._by_rows
        ends = rows.searchsorted(sources, "right")
        lengths = ends - rows.searchsorted(sources)
        targets = np.arange(len(sources)).repeat(lengths)
        index = order[np.arange(len(targets)) + (ends - lengths.cumsum())[targets]]
        return Entries(targets, self.columns[index], picked(self.values, index))

    def column_sums(self) -> tuple[Array, Numbers]:
        return self.columns, self.values


class Selection:
    """Row i is ``scale[i]·x[columns[i]]``."""

    def __init__(self, columns: Array, scale: Numbers = 1.0) -> None:
        self.columns, self.scale = columns, scale

    @property
    def entries(self) -> Entries:
        return Entries(np.arange(len(self.columns)), self.columns, self.scale)

    def scaled(self, factor: Numbers) -> "Selection":
        return Selection(self.columns, times(self.scale, factor))

    def moved(self, targets: Array) -> Entries:
        return Entries(targets, self.columns, self.scale)

    def shifted(self, start: int) -> Entries:
        return self.moved(np.arange(start, start + len(self.columns)))

    def taken(self, sources: Array) -> "Selection":
        return Selection(self.columns[sources], picked(self.scale, sources))

    def column_sums(self) -> tuple[Array, Numbers]:
        return self.columns, self.scale


class Product:
    """The entries of ``matrix @ x[columns]`` times ``scale``, added to ``rows`` or in order.

    ``columns`` has two axes.
    """

    def __init__(
        self, matrix: Any, columns: Array, scale: Numbers = 1.0, rows: Array | None = None
    ) -> None:
        self.matrix, self.columns, self.scale, self.rows = matrix, columns, scale, rows
        self.shape = matrix.shape[0], columns.shape[1]

    @cached_property
    def entries(self) -> Entries:
        i, j, values = entries_of(self.matrix)
        if (width := self.shape[1]) > 1:
            i = (i[:, None] * width + np.arange(width)).ravel()
            values = values.repeat(width)
        values = times(values, picked(self.scale, i))
        return Entries(i if self.rows is None else self.rows[i], self.columns[j].ravel(), values)

    def scaled(self, factor: Numbers) -> "Product":
        factor = factor if self.rows is None else picked(factor, self.rows)
        return Product(self.matrix, self.columns, times(self.scale, factor), self.rows)

    def moved(self, targets: Array) -> "Product":
        rows = targets if self.rows is None else targets[self.rows]
        return Product(self.matrix, self.columns, self.scale, rows)

    def shifted(self, start: int) -> "Product":
        rows = np.arange(self.shape[0] * self.shape[1]) if self.rows is None else self.rows
        return Product(self.matrix, self.columns, self.scale, rows + start)

    def taken(self, sources: Array) -> "Product | Entries":
        if self.rows is None and self.shape[1] == 1 and type(self.matrix) is np.ndarray:
            return Product(self.matrix[sources], self.columns, picked(self.scale, sources))
        return self.entries.taken(sources)

    def column_sums(self) -> tuple[Array, Numbers]:
        scale = filled(self.scale, self.shape)
        return self.columns.ravel(), lifted(lambda M, v: (M.T @ v).ravel(), self.matrix, scale)

    def with_scale_inside(self) -> Any:
        """Return the matrix times the scale, which must be alike along each row of the product."""
        if is_single(self.scale):
            return times(self.scale, self.matrix)
        if sparse.issparse(self.matrix):
            return lifted(_scaled_rows(sparse.csr_array(self.matrix)), self.scale)
        return self.scale.reshape(-1, 1) * self.matrix


Part = Entries | Selection | Product


def _scaled_rows(M: Any) -> Any:
    """Return a function that scales the rows of a sparse matrix, and keeps its pattern."""
    counts = np.diff(M.indptr)
    return lambda v: sparse.csr_array((M.data * v.repeat(counts), M.indices, M.indptr), M.shape)


def entries_of(M: Any) -> tuple[Array, Array, Numbers]:
    """Return the rows, the columns and the values of the entries that may be nonzero."""
    if type(M) is np.ndarray:
        i, j = M.nonzero()
        return i, j, M[i, j]
    if sparse.issparse(first_value(M)):
        own = first_value(M).tocoo()
        values = lifted(lambda one: one.tocoo().data, M)
        return own.row.astype(np.intp), own.col.astype(np.intp), values
    i, j = np.divmod(np.arange(M.size), M.shape[1])
    return i, j, M.reshape(-1)
