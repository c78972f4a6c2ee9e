"""The constraint that ``b − Ax`` is in a product of cones, as a few terms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import proxpgd as pp
from proxpgd._arrays import Array, Shape


class Cones(NamedTuple):
    """The cones, in the order of their rows.

    Second-order cones are given by size, semidefinite ones by order and power cones by exponent.
    The rows of a semidefinite cone are its upper triangle by columns, with the entries off the
    diagonal multiplied by √2.
    """

    zero: int
    nonneg: int
    soc: Sequence[int]
    psd: Sequence[int]
    exp: int
    power: Sequence[float]


class Rows(NamedTuple):
    """The rows ``Ax = b``, or ``Ax <= b``. A bound may be infinite."""

    rows: slice
    is_equation: bool

    def matrix(self, A: Any) -> Any:
        return A[self.rows]

    def vector(self, b: Array) -> Array:
        return b[self.rows]

    def term(self, matrix: Any, vector: Any) -> pp.Composed:
        return pp.Composed(pp.Point(vector) if self.is_equation else pp.Box(upper=vector), matrix)

    def add_dual(self, multiplier: Array, dual: Array) -> None:
        dual[self.rows] += multiplier

    def __str__(self) -> str:
        kind = "equations" if self.is_equation else "inequalities"
        return f"{self.rows.stop - self.rows.start} {kind}"


class Stack(NamedTuple):
    """Cones of one kind and size, along the first axis of ``weights * (b − Ax)[rows]``."""

    cone: pp.Operator
    shape: Shape
    rows: Array
    weights: Array

    def matrix(self, A: Any) -> Any:
        K = A[self.rows]
        K.data *= -np.repeat(self.weights, np.diff(K.indptr))
        return K

    def vector(self, b: Array) -> Array:
        return self.weights * b[self.rows]

    def term(self, matrix: Any, vector: Any) -> pp.Composed:
        each = pp.Along(self.cone, 1 if len(self.shape) == 2 else (1, 2))
        return pp.Composed(each, matrix, vector, self.shape)

    def add_dual(self, multiplier: Array, dual: Array) -> None:
        np.subtract.at(dual, self.rows, self.weights * multiplier.ravel())

    def __str__(self) -> str:
        return f"{self.shape[0]} × {type(self.cone).__name__} of shape {self.shape[1:]}"


def groups(cones: Cones) -> list[Rows | Stack]:
    """Return the groups of rows that make one term each. They take ``A`` as a CSR array."""
    start = cones.zero + cones.nonneg
    plain = Rows(slice(0, cones.zero), True), Rows(slice(cones.zero, start), False)
    found: list[Rows | Stack] = [one for one in plain if one.rows.start < one.rows.stop]
    sizes, orders = np.asarray(cones.soc, int), np.asarray(cones.psd, int)
    lengths = [sizes, orders * (orders + 1) // 2, np.full(cones.exp + len(cones.power), 3)]
    firsts = np.cumsum(np.concatenate([[start], *lengths]))
    soc, psd, exp, power = np.split(firsts[:-1], np.cumsum([len(sizes), len(orders), cones.exp]))
    for size in np.unique(sizes):
        found.append(_stack(pp.SecondOrderCone(), soc[sizes == size], np.arange(size)))
    for order in np.unique(orders):
        i, j = np.sort(np.indices((order, order)), axis=0)
        entries, weights = j * (j + 1) // 2 + i, np.where(i == j, 1.0, 0.5**0.5)
        found.append(_stack(pp.PSDCone(), psd[orders == order], entries, weights))
    if len(exp):
        found.append(_stack(pp.ExponentialCone(), exp, np.arange(3)))
    if len(power):
        found.append(_stack(pp.PowerCone(np.reshape(cones.power, (-1, 1))), power, np.arange(3)))
    return found


def _stack(cone: pp.Operator, firsts: Array, entries: Array, weights: Any = 1.0) -> Stack:
    """Return the cones that begin at the rows ``firsts``, with ``entries`` counted from there."""
    rows = np.add.outer(firsts, entries)
    return Stack(cone, rows.shape, rows.ravel(), np.broadcast_to(weights, rows.shape).ravel())
