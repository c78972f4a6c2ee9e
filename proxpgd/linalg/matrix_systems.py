"""The systems of `kkt` with semidefinite cones among their rows, which are eliminated first.

Such a cone has a row for each entry of its matrix. There D is ``Y ↦ W·Y·W`` on the symmetric part,
and 0 on the rest, which makes the matrix symmetric.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd._imports import sparse
from proxpgd.kernels.solve.allowances import PERTURBATION
from proxpgd.linalg import kkt
from proxpgd.linalg.cones import NO_CONES, Cones, RowScaling
from proxpgd.linalg.matrix_rows import MatrixRows, stacked
from proxpgd.linalg.stacked import Stacked

# The share of its proximal term that a variable in a cone keeps. The cone makes it definite, with
# eigenvalues that the whole term would hide.
_FAINT = 1e-12


def cheapest(P: Any, K: Stacked, cones: Cones, offset: Array, curved: Array) -> kkt.System:
    """Return the elimination that costs least. ``curved`` marks the variables with a Hessian."""
    M, rows = K.take(np.arange(K.rows)) if len(K.dense) else K.rest, cones.matrix_rows
    above = rows < cones.mirrors
    pairs = np.array([rows[above], cones.mirrors[above]])
    if (twins := _twins(K, pairs)).size:
        return _Merged(P, M, cones, offset, curved, pairs, twins)
    return _eliminated(P, M, cones, offset, curved, pairs)


def _twins(K: Stacked, pairs: Array) -> Array:
    """Return the pairs of rows that only say that two variables are equal, with none in two."""
    (rows, columns, values), column, value = K.singletons, np.full(K.rows, -1), np.zeros(K.rows)
    column[rows], value[rows] = columns, values
    (a, b), (first, second) = column[pairs], value[pairs]
    found = np.flatnonzero((first == second) & (first != 0) & (a != b))
    if not len(found):
        return pairs[:, :0]
    # Each variable goes with the first pair that names it.
    owner = np.full(K.columns, len(a))
    np.minimum.at(owner, column[pairs[:, found]], np.array([found, found]))
    return np.asarray(pairs[:, found[(owner[a[found]] == found) & (owner[b[found]] == found)]])


def _eliminated(
    P: Any, M: Any, cones: Cones, offset: Array, curved: Array, pairs: Array
) -> kkt.System:
    A, uneven = _symmetric_part(M, cones, offset, pairs)
    A.eliminate_zeros()
    uses, others = np.bincount(A.indices, minlength=A.shape[1]), M.shape[0] - A.shape[0]
    inside = np.count_nonzero(uses)
    are_variables = (np.diff(A.indptr) == 1).all() and inside == A.shape[0] - pairs.shape[1]
    if (
        are_variables
        and P is None
        and not (uneven.size or curved[uses > 0].any())
        and 0 < others < inside
    ):
        return _OnRows(M, A, cones)
    return _OnVariables(P, M, A, cones, uneven, (uses > 0) & ~curved)


def _symmetric_part(M: Any, cones: Cones, offset: Array, pairs: Array) -> tuple[Any, Array]:
    """Return that of the cones' rows, and the pairs of rows that are not equal for every x."""
    A, mirrored, (first, second) = M[cones.matrix_rows], M[cones.mirrors], offset[pairs]
    is_uneven = np.abs(first - second) > PERTURBATION * (np.abs(first) + np.abs(second))
    parts = "indptr", "indices", "data"
    if not all(np.array_equal(getattr(A, part), getattr(mirrored, part)) for part in parts):
        excess = abs(A - mirrored) - PERTURBATION * (abs(A) + abs(mirrored))
        is_uneven |= ((excess > 0).sum(axis=1) > 0)[cones.matrix_rows < cones.mirrors]
        A = (A + mirrored) / 2
    A.sum_duplicates()
    return A, pairs[:, is_uneven]


def _differences(pairs: Array, size: int) -> Any:
    count = pairs.shape[1]
    signs, starts = np.tile([1.0, -1.0], count), np.arange(0, 2 * count + 1, 2)
    return sparse.csr_array((signs, pairs.T.ravel(), starts), (count, size))


def _stacks(cones: Cones) -> list[tuple[int, int]]:
    return [stack.rows.shape[:2] for stack in cones.stacks]


class _OnVariables:
    """Add ``Aᵀ·D⁻¹·A`` to P, for the symmetric part A of the cones' rows.

    That serves linear matrix inequalities in few variables. ``uneven`` has the pairs of
    mirrored rows that are not equal for every x. The variables that are ``faint`` lie in a cone,
    and have no Hessian beside their proximal terms.
    """

    def __init__(self, P: Any, M: Any, A: Any, cones: Cones, uneven: Array, faint: Array) -> None:
        self._rows, self._others = (
            cones.matrix_rows,
            np.delete(np.arange(M.shape[0]), cones.matrix_rows),
        )
        self._cones, self._uneven, K = cones.of_low_rank(self._others), None, M[self._others]
        self._proximal, self._kept = (
            np.where(faint, _FAINT, 1.0),
            np.append(self._others, uneven[0]),
        )
        if uneven.size:
            self._uneven = _differences(uneven, M.shape[0])
            K = sparse.vstack([K, self._uneven @ M], "csr")
        self._inner = MatrixRows(P, K, self._cones, A, _stacks(cones))
        self.cost = self._inner.cost

    def factorise(self, P: Any, d: Array, D: RowScaling) -> None:
        roots = [scaling.root(inverse=True) for scaling in D.matrices]
        rest = RowScaling(D.diagonal[self._kept], self._cones, D.vectors, D.values)
        self._inner.factorise(P, d * self._proximal, rest, roots, D.careful)

    def solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        rest, count, y = b[self._others], len(self._others), np.empty(len(b))
        if (uneven := self._uneven) is not None:
            rest = np.concatenate([rest, uneven @ b])
        x, rest, y[self._rows] = self._inner.solve(a, rest, b[self._rows])
        y[self._others] = rest[:count]
        return x, y if uneven is None else y + rest[count:] @ uneven


class _OnRows:
    """Eliminate the variables that the cones consist of. That serves few constraints on matrices.

    The multipliers of the other rows then play the part of variables, and the other variables that
    of rows. The variables in the cones need no proximal term, and get none.
    """

    def __init__(self, M: Any, A: Any, cones: Cones) -> None:
        self._rows, self._others = (
            cones.matrix_rows,
            np.delete(np.arange(M.shape[0]), cones.matrix_rows),
        )
        squares = np.bincount(A.indices, A.data**2, A.shape[1])
        self._free, self._columns = np.flatnonzero(squares == 0), A.indices
        # These turn a slope on the variables into a matrix. Their transpose undoes A.
        self._shares, K = A.data / squares[A.indices], M[self._others]
        B = sparse.csr_array(sparse.csr_array((self._shares, A.indices, A.indptr), A.shape) @ K.T)
        self._cones, border = cones.of_low_rank(self._others), sparse.csr_array(-K[:, self._free].T)
        self._inner = MatrixRows(None, border, NO_CONES, B, _stacks(cones))
        self.cost = self._inner.cost

    def factorise(self, P: Any, d: Array, D: RowScaling) -> None:
        rest = RowScaling(D.diagonal[self._others], self._cones, D.vectors, D.values)
        if self._cones.count:
            Q = rest.eigenvectors(dense=False)
            P = Q.T @ (Q * rest.corrections[:, None]) + sparse.diags_array(rest.diagonal)
        roots, free = (
            [one.root(inverse=False) for one in D.matrices],
            kkt.without_cones(d[self._free]),
        )
        self._inner.factorise(P, rest.diagonal * (P is None), free, roots, D.careful)

    def solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        own, slopes, y = b[self._rows], self._shares * a[self._columns], np.empty(len(b))
        side = self._inner.A.adjoint(own) - b[self._others]
        rest, free, change = self._inner.solve(side, -a[self._free], slopes)
        y[self._others], y[self._rows] = rest, slopes - self._inner.A.apply(rest)
        x = np.bincount(self._columns, self._shares * (own - change), len(a))
        x[self._free] = free
        return x, y


class _Merged:
    """Make one variable of two that are mirrored entries of a cone, as in a cone on x itself."""

    def __init__(
        self, P: Any, M: Any, cones: Cones, offset: Array, curved: Array, pairs: Array, twins: Array
    ) -> None:
        self._M, self._twins, n = stacked(M), twins, M.shape[1]
        self._columns, self._values = M.indices[M.indptr[twins]], M.data[M.indptr[twins[0]]]
        source = np.arange(n)
        source[self._columns[1]] = self._columns[0]
        self._target = np.unique(source, return_inverse=True)[1]
        self._T = sparse.csr_array((np.ones(n), self._target, np.arange(n + 1)))
        merged = sparse.csr_array(M @ self._T)
        merged.eliminate_zeros()
        # The twins meet their own offsets, so those are no reason for an equation.
        offset = offset - M @ self._apart(offset)
        self._inner = _eliminated(
            self._folded(P), merged, cones, offset, curved @ self._T > 0, pairs
        )
        self.cost = self._inner.cost

    def _apart(self, b: Array) -> Array:
        """Return the least x that gives the twins the differences that b has."""
        x, half = np.zeros(len(self._target)), (b[self._twins[0]] - b[self._twins[1]]) / 2
        x[self._columns] = half / self._values, -half / self._values
        return x

    def _folded(self, P: Any) -> Any:
        return None if P is None else (T := self._T[: P.shape[0]]).T @ (P @ T)

    def factorise(self, P: Any, d: Array, D: RowScaling) -> None:
        self._P, self._d = P, d
        self._inner.factorise(self._folded(P), np.bincount(self._target, d), D)

    def _hessian_times(self, x: Array) -> Array:
        product: Array = self._d * x
        if (P := self._P) is not None:
            product[: P.shape[0]] += P @ x[: P.shape[0]]
        return product

    def solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        x, side = self._apart(b), a
        if x.any():
            side, b = a - self._hessian_times(x), b - self._M.apply(x)
        u, y = self._inner.solve(np.bincount(self._target, side), b)
        x += u[self._target]
        left = (a - self._hessian_times(x) - self._M.adjoint(y))[self._columns]
        y[self._twins] += np.outer([0.5, -0.5], (left[0] - left[1]) / self._values)
        return x, y


def work_of_cones(stacks: Sequence[Any]) -> float:
    """Return that of one eigendecomposition of each matrix."""
    return (
        sum(5.0 * k * (n + 20) * n * n for k, n, _ in (stack.rows.shape for stack in stacks))
        / kkt.BLAS_SPEEDUP
    )
