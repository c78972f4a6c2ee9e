"""Forward differences on a grid, as a linear map that needs its matrix only to be factorised."""

from functools import cached_property
from math import cos, pi, prod, sqrt
from typing import Any

import numpy as np

from proxpgd._arrays import Array, Shape
from proxpgd._imports import fft, sparse
from proxpgd.linalg.maps import LinearMap


class Differences(LinearMap):
    """Maps arrays of ``shape`` to their differences along each of ``axes``, one after the other.

    Each part has that shape too, with zeros for the differences across the border.
    """

    def __init__(self, shape: Shape, axes: tuple[int, ...]) -> None:
        self.shape, self.axes = shape, axes
        self.columns = prod(shape)
        self.rows = len(axes) * self.columns
        self.explicit, self.is_complex = True, False
        self.squared_norm = sum(2 - 2 * cos(pi - pi / shape[axis]) for axis in axes)
        self.squared_floor = 0.0
        # The rows of zeros count as the others, and the columns at the border as those inside.
        self.row_norms = np.broadcast_to(sqrt(2), self.rows)
        self.column_norms = np.broadcast_to(sqrt(2 * len(axes)), self.columns)

    @property
    def dims(self) -> Shape:
        return self.shape

    @cached_property
    def matrix(self) -> Any:
        def along(axis: int) -> Any:
            inside = 1.0 * (np.arange(n := self.shape[axis]) < n - 1)
            steps = sparse.diags_array([-inside, inside[:-1]], offsets=[0, 1], shape=(n, n))
            before, after = prod(self.shape[:axis]), prod(self.shape[axis + 1 :])
            return sparse.kron(
                sparse.kron(sparse.eye_array(before), steps, "csr"), sparse.eye_array(after), "csr"
            )

        matrix = sparse.vstack([along(axis) for axis in self.axes], "csr")
        matrix.eliminate_zeros()
        return matrix

    def apply(self, x: Array) -> Array:
        grid = x.reshape(self.shape + x.shape[1:])
        parts = np.empty((len(self.axes), *grid.shape), x.dtype)
        for part, axis in zip(parts, self.axes, strict=True):
            head, tail, last = _slices(axis)
            np.subtract(grid[tail], grid[head], out=part[head])
            part[last] = 0.0
        return parts.reshape(self.rows, *x.shape[1:])

    def adjoint(self, y: Array) -> Array:
        total = np.zeros(self.shape + y.shape[1:], y.dtype)
        for part, axis in zip(y.reshape(-1, *total.shape), self.axes, strict=True):
            head, tail, _ = _slices(axis)
            total[head] -= part[head]
            total[tail] += part[head]
        return total.reshape(self.columns, *y.shape[1:])

    def bound_adjoint(self, y: Array) -> Array:
        total = np.zeros(self.shape + y.shape[1:])
        for part, axis in zip(y.reshape(-1, *total.shape), self.axes, strict=True):
            head, tail, _ = _slices(axis)
            total[head] += (sizes := np.abs(part[head]))
            total[tail] += sizes
        return total.reshape(self.columns, *y.shape[1:])

    def preimage(self, x: Array) -> Array:
        """Return the shortest y whose adjoint is x less its means along the axes.

        That is a Poisson equation, which the cosine transform makes diagonal.
        """
        spectrum = fft.dctn(x.reshape(self.shape), axes=self.axes)
        eigenvalues = np.zeros((1,) * len(self.shape))
        for axis in self.axes:
            own = 4 * np.sin(np.arange(n := self.shape[axis]) * (pi / 2 / n)) ** 2
            eigenvalues = eigenvalues + own.reshape((-1,) + (1,) * (len(self.shape) - 1 - axis))
        eigenvalues.flat[0] = np.inf
        spectrum /= eigenvalues
        return self.apply(fft.idctn(spectrum, axes=self.axes, overwrite_x=True).ravel())


def _slices(axis: int) -> tuple[tuple[slice, ...], ...]:
    """Return the indices of all but the last along an axis, of all but the first, and the last."""
    parts = slice(-1), slice(1, None), slice(-1, None)
    return tuple((slice(None),) * axis + (part,) for part in parts)
