"""The cones and the curves among the rows of a matrix, and the matrices that scale such rows."""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from math import isqrt
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from proxpgd._arrays import Array
from proxpgd._imports import sparse
from proxpgd.kernels import Lazy

if TYPE_CHECKING:
    from proxpgd.kernels.solve.cones import low_rank
else:
    low_rank = Lazy("solve.cones.low_rank")

SECOND_ORDER, EXPONENTIAL, POWER, SEMIDEFINITE = range(4)
# The rows of an exponential cone come in the order of cvxpy, and the method takes its first last.
_TURNED = [1, 2, 0]
_NO_ROWS = np.zeros(0, int)


class Stack(NamedTuple):
    """Cones of one kind and size, with a row of ``rows`` and one of the ``parameters`` for each.

    That is the exponent of a power cone, the weight of a semidefinite one's log-determinant, and 1
    for a second-order cone that has been turned from a rotated one.
    """

    kind: int
    rows: Array
    parameters: Array

    @property
    def key(self) -> tuple[int, bool, int]:
        is_weighted = self.kind == SEMIDEFINITE and bool(self.parameters[0])
        return self.kind, is_weighted, self.rows.shape[1]


class Curves(NamedTuple):
    """Rows with a smooth value, as `program.curves` describes them."""

    rows: Array = _NO_ROWS
    orders: Array = _NO_ROWS
    scales: Array = _NO_ROWS
    units: Array = _NO_ROWS


class Cones:
    """Some stacks, in the order of the method. The semidefinite ones are ``stacks`` of matrices.

    The others have scalings of low rank. There are ``count`` of them, whose ``rows`` begin at
    ``starts``. The ``matrix_rows`` follow those in ``all_rows``, which begin at ``all_starts``.
    """

    def __init__(self, stacks: Sequence[Stack] = (), curves: Curves = Curves()) -> None:  # noqa: B008
        self._given, self.curves = stacks, curves
        self.stacks, self.counts, self.degree = list[Stack](), [0, 0, 0, 0], 0
        rows, sizes, exponents = [_NO_ROWS], [np.zeros(1, int)], [np.zeros(0)]
        self.turned = _NO_ROWS
        for (kind, is_weighted, size), alike in groupby(sorted(stacks, key=_key), _key):
            own, parameters = (
                np.concatenate(field) for field in list(zip(*alike, strict=True))[1:]
            )
            rows.append((own[:, _TURNED] if kind == EXPONENTIAL else own).ravel())
            sizes.append(np.full(len(own), size))
            self.counts[kind] += len(own)
            if kind == SEMIDEFINITE:
                self.stacks.append(Stack(kind, own.reshape(-1, *[isqrt(size)] * 2), parameters))
            elif kind == SECOND_ORDER:
                self.turned = np.concatenate((self.turned, parameters == 1))
            else:
                exponents.append(parameters if kind == POWER else np.ones(len(own)))
            self.degree += len(own) * (1, 3, 3, 0 if is_weighted else isqrt(size))[kind]
        self.all_rows, self.all_starts = np.concatenate(rows), np.concatenate(sizes).cumsum()
        self.count, self.exponents = sum(self.counts[:SEMIDEFINITE]), np.concatenate(exponents)
        self.starts = self.all_starts[: self.count + 1]
        self.rows, self.matrix_rows = (
            self.all_rows[: self.starts[-1]],
            self.all_rows[self.starts[-1] :],
        )

    @property
    def inside(self) -> Array:
        """The rows that have no projection in closed form, and so stay on the central path."""
        first = self.all_starts[self.counts[SECOND_ORDER]]
        return np.concatenate([self.all_rows[first:], self.curves.rows])

    @cached_property
    def labels(self) -> Array:
        """The number of the cone of each of ``rows``."""
        return np.repeat(np.arange(self.count), np.diff(self.starts))

    @cached_property
    def mirrors(self) -> Array:
        """For each of ``matrix_rows``, the row of the entry across the diagonal."""
        return np.concatenate([stack.rows.mT.ravel() for stack in self.stacks])

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """For the entries of the two vectors of each scaling: the vector's number, and the row."""
        return np.append(self.labels, self.labels + self.count), np.tile(self.rows, 2)

    def renumbered(self, numbers: Array) -> "Cones":
        """Return the cones and the curves, once each row has a new number."""
        stacks = [stack._replace(rows=numbers[stack.rows]) for stack in self._given]
        return Cones(stacks, self.curves._replace(rows=numbers[self.curves.rows]))

    def of_low_rank(self, kept: Array) -> "Cones":
        """Return the cones of low rank, once only some rising rows are kept."""
        own = (stack for stack in self._given if stack.kind != SEMIDEFINITE)
        return Cones([stack._replace(rows=np.searchsorted(kept, stack.rows)) for stack in own])


def _key(stack: Stack) -> tuple[int, bool, int]:
    return stack.key


def labelled(rows: Array, labels: Array, kinds: Array, parameters: Array) -> list[Stack]:
    """Return the cones that some rows form, in their order, if those with one label form one."""
    order = np.argsort(labels, kind="stable")
    heads = np.flatnonzero(np.diff(labels[order], prepend=-1))
    sizes, kinds, parameters = (
        np.diff(heads, append=len(rows)),
        kinds[order[heads]],
        parameters[order[heads]],
    )
    keys, stacks = (sizes * 2 + (parameters > 0)) * 4 + kinds, []
    for key in np.unique(keys):
        own = np.flatnonzero(keys == key)
        members = order[heads[own, None] + np.arange(sizes[own[0]])]
        stacks.append(Stack(int(kinds[own[0]]), rows[members], parameters[own]))
    return stacks


class RowScaling(NamedTuple):
    """A positive definite matrix that is diagonal, but in each cone.

    In one of low rank it has the eigenvalues ``values[:2]`` along the two ``vectors``. The others,
    ``values[2]``, stand in ``diagonal`` too. Each stack of ``matrices`` has a scaling of its own,
    which only `matrix_systems` reads. It may be asked for a slower, ``careful`` factorisation.
    """

    diagonal: Array
    cones: Cones
    vectors: Array
    values: Array
    matrices: Sequence[Any] = ()
    careful: bool = False

    def apply(self, v: Array) -> Array:
        product: Array = self.diagonal * v
        if (cones := self.cones).count:
            low_rank.times(cones.starts, self.vectors, self.values, own := v[cones.rows])
            product[cones.rows] = own
        return product

    def inverse(self) -> "RowScaling":
        return self._replace(diagonal=1 / self.diagonal, values=1 / self.values)

    @property
    def corrections(self) -> Array:
        """The matrix is its diagonal plus ``Qᵀ·diag(corrections)·Q``, for the eigenvectors Q."""
        return np.ravel(self.values[:2] - self.values[2])

    def eigenvectors(self, *, dense: bool) -> Any:
        places, shape = self.cones.pairs, (2 * self.cones.count, len(self.diagonal))
        if not dense:
            return sparse.csr_array((self.vectors.ravel(), places), shape)
        Q = np.zeros(shape)
        Q[places] = self.vectors.ravel()
        return Q


NO_CONES = Cones()
