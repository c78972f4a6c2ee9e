"""Least-norm solutions of a few linear equations, which may be dependent or inconsistent."""

from math import inf
from typing import Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd._imports import sparse
from proxpgd.linalg import kkt, routines
from proxpgd.linalg.cones import NO_CONES
from proxpgd.linalg.stacked import Stacked, dense

# Up to so many multiplications, the pseudo-inverse is formed.
_SMALL = 2e6
# The regularisation of unit rows, which the refinements then take out again.
_SHIFT, _REFINEMENTS = 1e-12, 3


class RowSpace:
    """The rows of a real matrix M. LinAlgError is raised if their factors would cost too much."""

    def __init__(self, M: Any, most_work: float = inf) -> None:
        rows, columns = M.shape
        small = rows * columns * min(rows, columns) <= _SMALL
        M = dense(M) if small else M
        lengths = np.sqrt(np.asarray((M * M).sum(axis=1)))
        self._scales = 1 / np.where(lengths > 0, lengths, inf)
        self._M = M = scaled(M, self._scales, None)
        self._inverse = routines.pinv(M, 1e-14) if small else None
        if small:
            return
        top, rest = (np.zeros((0, 0)), M) if sparse.issparse(M) else (M, None)
        K = Stacked(top, rest, columns)
        self._system = kkt.cheapest(None, K, NO_CONES)
        if not self._system.cost < most_work:
            raise np.linalg.LinAlgError("the rows are too many to factorise")
        shifts = kkt.without_cones(np.full(rows, _SHIFT))
        self._system.factorise(None, np.ones(columns), shifts)

    def shortest(self, b: Array) -> Array:
        """Return the shortest x with ``Mx = b``, or that comes nearest."""
        x, b = np.zeros(self._M.shape[1]), self._scales * b
        for _ in range(_REFINEMENTS):
            r = b - self._M @ x
            x = x + (
                self._system.solve(0 * x, r)[0] if self._inverse is None else self._inverse @ r
            )
        return x

    def combination(self, y: Array) -> Array:
        """Return the weights of the rows whose sum is nearest to y."""
        w = np.zeros(self._M.shape[0])
        for _ in range(_REFINEMENTS):
            r = y - w @ self._M
            w = w + (
                self._system.solve(r, 0 * w)[1] if self._inverse is None else r @ self._inverse
            )
        return np.asarray(self._scales * w)


def scaled(M: Any, rows: Array | None, columns: Array | None) -> Any:
    """Multiply the rows or the columns of a dense or a CSR matrix."""
    if not sparse.issparse(M):
        M = M if rows is None else M * rows[:, None]
        return M if columns is None else M * columns
    M = sparse.csr_array(M)
    data = M.data if rows is None else M.data * np.repeat(rows, np.diff(M.indptr))
    data = data if columns is None else data * columns[M.indices]
    return sparse.csr_array((data, M.indices, M.indptr), M.shape)


def stacked(blocks: list[Any]) -> Any:
    """Put matrices above each other, sparsely if any of them is sparse."""
    if any(map(sparse.issparse, blocks)):
        return sparse.vstack([sparse.csr_array(block) for block in blocks], "csr")
    return np.concatenate(blocks)


def corrected(M: Any, v: Array, change: Array, weights: Array, most_work: float = inf) -> Array:
    """Move v so that ``Mv`` makes this change, each entry in proportion to its weight.

    With weights ``|v|`` that is the same in any units, and keeps zeros. An entry that the move all
    but cancels becomes 0, as an equation whose terms vanish holds only then.
    """
    moved = v + weights * RowSpace(scaled(M, None, weights), most_work).shortest(change)
    return np.where(np.abs(moved) <= 1e-6 * np.abs(v), 0.0, moved)
