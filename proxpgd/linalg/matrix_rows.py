"""A system of `kkt` with further rows A, on which D⁻¹ is ``Y ↦ W·Y·W`` for stacks of matrices."""

from collections.abc import Sequence
from functools import cached_property
from math import inf, sqrt
from typing import Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd._imports import blas, sparse
from proxpgd.linalg import kkt, routines
from proxpgd.linalg.cones import Cones, RowScaling
from proxpgd.linalg.householder import Householder
from proxpgd.linalg.schur import Complement, Congruences
from proxpgd.linalg.stacked import Stacked, compact, dense

# Up to this many entries a matrix is dense, which saves the overhead of sparse products.
_SMALL = 20_000
# The most entries of a matrix that is factorised by QR.
_LARGEST_ORTHOGONAL = 4e7


def stacked(M: Any) -> Stacked:
    """Return a matrix in CSR form as it is quickest to multiply."""
    M = M.toarray() if M.shape[0] * M.shape[1] <= _SMALL else compact(M)
    if sparse.issparse(M):
        return Stacked(np.zeros((0, 0)), M.sorted_indices(), M.shape[1])
    return Stacked(M, None, M.shape[1])


def _added(H: Any, P: Any) -> Any:
    """Add a matrix on the first variables to a new one on all."""
    if P is None:
        return H
    if sparse.issparse(H):
        P = sparse.csr_array(P)
        P.resize(H.shape)
        return H + P
    H[: P.shape[0], : P.shape[0]] += dense(P)
    return H


class MatrixRows:
    """A and K are in CSR form, and ``stacks`` has the count and the order of each stack.

    As a rule, the Schur complement of A joins P. Its condition is the square of that of the scaled
    rows, which is too much near a degenerate solution. A ``careful`` factorisation takes those rows
    themselves, by QR.
    """

    def __init__(
        self, P: Any, K: Any, cones: Cones, A: Any, stacks: Sequence[tuple[int, int]]
    ) -> None:
        self._stated, self._stacks, self._schur = A, stacks, Complement(A, stacks)
        start, mirrors = 0, []
        for count, n in stacks:
            rows = np.arange(start, start := start + count * n * n)
            mirrors.append(rows.reshape(count, n, n).mT.ravel())
        self._mirrors = np.concatenate(mirrors)
        self.A, self._K, self.cost = stacked(A), stacked(K), self._schur.cost
        if self.cost < inf:
            pattern = self._schur.pattern
            pattern = pattern if self._schur.is_dense else _added(pattern, P)
            self._inner = kkt.cheapest(pattern, self._K, cones)
            self.cost += self._inner.cost
        self._fits = (A.shape[0] + K.shape[0] + 2 * A.shape[1]) * A.shape[1] <= _LARGEST_ORTHOGONAL

    def factorise(self, P: Any, d: Array, D: RowScaling, roots: list[Array], careful: bool) -> None:
        """``roots`` has a G for each stack, with ``W = GGᵀ``."""
        self._roots, self._transposes = roots, [G.mT for G in roots]
        self._is_careful = careful and self._fits
        if self._is_careful:
            self._orthogonalise(P, d, D)
        else:
            self._squares = [routines.matmul(G, G.mT) for G in roots]
            self._inner.factorise(_added(self._schur.form(roots, self._squares), P), d, D)

    def solve(self, a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
        """Return x and the multipliers of K and of A, whose right-hand sides are b and c."""
        if self._is_careful:
            return self._solve_carefully(a, b, c)
        # W itself is too badly conditioned for a right-hand side that holds the slack.
        own = _congruent(c, self._transposes, self._roots) if np.count_nonzero(c) else None
        x, y = self._inner.solve(a if own is None else a + self.A.adjoint(own), b)
        product = _congruent(self.A.apply(x), self._squares)
        return x, y, self._symmetric(product if own is None else product - own)

    def _symmetric(self, v: Array) -> Array:
        return np.asarray((v + v[self._mirrors]) / 2)

    @cached_property
    def _triangles(self) -> tuple[Array, Array, Array]:
        """The rows of the upper triangles, their mirrors, and the weights that keep the norm."""
        upper = np.flatnonzero(self._mirrors >= np.arange(len(self._mirrors)))
        lower = self._mirrors[upper]
        return upper, lower, np.where(upper == lower, 1.0, sqrt(2))

    @cached_property
    def _congruences(self) -> Congruences:
        return Congruences(self._stated, self._stacks)

    def _orthogonalise(self, P: Any, d: Array, D: RowScaling) -> None:
        (upper, _, weights), K, n = self._triangles, self._K, len(d)
        self._root = root = D._replace(diagonal=D.diagonal**-0.5, values=D.values**-0.5)
        self._end = end = len(upper) + K.rows
        self._height = end + (n if P is None else 2 * n)
        columns = np.zeros((n, self._height))
        self._congruences.write(self._roots, columns)
        columns[:, : len(upper)] *= weights
        rest = K.take_dense(np.arange(K.rows)) * root.diagonal[:, None]
        if D.cones.count:
            Q = D.eigenvectors(dense=False)
            rest += Q.T @ (root.corrections[:, None] * K.combine(Q))
        columns[:, len(upper) : end] = rest.T
        np.fill_diagonal(columns[:, end:], np.sqrt(d))
        if P is not None:
            values, vectors = routines.eigh(_added(np.zeros((n, n)), P))
            columns[:, -n:] = vectors * np.sqrt(np.maximum(values, 0.0))
        self._factors = Householder(columns.T)

    def _solve_carefully(self, a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
        (upper, lower, weights), matrices, factors = (
            self._triangles,
            np.empty(len(c)),
            self._factors,
        )
        side, own, rest = np.zeros(self._height), slice(len(upper)), slice(len(upper), self._end)
        side[own] = _congruent(self._symmetric(c), self._transposes)[upper] * weights
        side[rest] = self._root.apply(b)
        factors.apply(side, transposed=True)
        x = blas.dtrsv(factors.R, side[: len(a)] + (top := blas.dtrsv(factors.R, a, trans=1)))
        side[: len(a)] = -top
        factors.apply(side)
        matrices[upper] = matrices[lower] = side[own] / -weights
        return x, self._root.apply(-side[rest]), self._symmetric(_congruent(matrices, self._roots))


def _congruent(v: Array, *factors: list[Array]) -> Array:
    """Return ``G·V·Gᵀ`` for the matrices V in a vector, with each list of factors in turn."""
    products, start = [], 0
    for own in zip(*factors, strict=True):
        V = v[start : (start := start + own[0].size)].reshape(own[0].shape)
        for G in own:
            V = routines.matmul(G, routines.matmul(V, G.mT))
        products.append(V.ravel())
    joined: Array = np.concatenate(products) if len(products) > 1 else products[0]
    return joined
