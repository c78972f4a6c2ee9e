"""Second-order cones among the rows of a matrix, and the matrices that scale such rows."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from proxpgd._arrays import Array
from proxpgd.kernels import Lazy

if TYPE_CHECKING:
    from proxpgd.kernels.solve.cones import second_order
else:
    second_order = Lazy("solve.cones.second_order")


class Cones:
    """Some rows, sorted by their labels. The first with each label is the head of a cone."""

    def __init__(self, rows: Array, labels: Array) -> None:
        order = np.argsort(labels, kind="stable")
        is_head = np.diff(labels[order], prepend=-1) > 0
        self.rows, self.labels = rows[order], np.cumsum(is_head) - 1
        self.starts = np.append(np.flatnonzero(is_head), len(rows))
        self.count, self.heads = len(self.starts) - 1, self.starts[:-1]

    def eigenvalues(self, v: Array) -> tuple[Array, Array, Array]:
        """Return the head plus and minus the norm of the tail, and 1 with the unit tail."""
        axis = v.copy()
        axis[self.heads] = 0.0
        lengths = np.sqrt(np.bincount(self.labels, axis * axis))
        axis /= np.where(lengths > 0, lengths, 1.0)[self.labels]
        axis[self.heads] = 1.0
        return v[self.heads] + lengths, v[self.heads] - lengths, axis

    def compose(self, plus: Array, minus: Array, axis: Array) -> Array:
        """Undo `eigenvalues`."""
        v = np.asarray(((plus - minus) / 2)[self.labels] * axis)
        v[self.heads] = (plus + minus) / 2
        return v

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array]:
        """For two vectors in each cone: the number, the row and the factor of the axis."""
        mirror = np.full(len(self.rows), -1.0)
        mirror[self.heads] = 1.0
        numbers = np.append(self.labels, self.labels + self.count)
        return numbers, np.tile(self.rows, 2), np.array([abs(mirror), mirror]) / np.sqrt(2)


class RowScaling(NamedTuple):
    """A positive definite matrix that is diagonal, but for rank 2 in each cone.

    There it has the eigenvalues ``values[:2]`` along ``(1, ±axis)``. The others, ``values[2]``,
    stand in ``diagonal`` too.
    """

    diagonal: Array
    cones: Cones
    axis: Array
    values: Array

    @classmethod
    def from_diagonal(cls, diagonal: Array, cones: Cones) -> "RowScaling":
        """Wrap a diagonal that is constant in each cone."""
        values = np.tile(diagonal[cones.rows[cones.heads]], (3, 1))
        return cls(diagonal, cones, np.zeros(len(cones.rows)), values)

    def apply(self, v: Array) -> Array:
        product: Array = self.diagonal * v
        if (cones := self.cones).count:
            values = np.ascontiguousarray(self.values)
            second_order.times(cones.starts, self.axis, values, own := v[cones.rows])
            product[cones.rows] = own
        return product

    def plus(self, shift: Array) -> "RowScaling":
        """Add a diagonal that is constant in each cone."""
        diagonal, cones, axis, values = self
        if cones.count:
            values = values + shift[cones.rows[cones.heads]]
        return RowScaling(diagonal + shift, cones, axis, values)

    def inverse(self) -> "RowScaling":
        return RowScaling(1 / self.diagonal, self.cones, self.axis, 1 / self.values)

    @property
    def corrections(self) -> Array:
        """The matrix is its diagonal plus ``Qᵀ·diag(corrections)·Q``, for the eigenvectors Q."""
        return np.ravel(self.values[:2] - self.values[2])

    @property
    def entries(self) -> Array:
        """The non-zeros of Q, in the order of `Cones.pairs`."""
        return np.ravel(self.cones.pairs[2] * self.axis)

    def eigenvectors(self, *, dense: bool) -> Any:
        places, shape = self.cones.pairs[:2], (2 * self.cones.count, len(self.diagonal))
        if not dense:
            return sparse.csr_array((self.entries, places), shape)
        Q = np.zeros(shape)
        Q[places] = self.entries
        return Q


NO_CONES = Cones(np.zeros(0, int), np.zeros(0, int))
