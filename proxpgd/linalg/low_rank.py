"""The top of a spectrum without the whole decomposition, and proofs about what lies under it.

Squares of the entries must neither overflow nor underflow: see `is_worth_trying`. Only NumPy's
LAPACK is used, as SciPy's has a thread pool of its own.
"""

from functools import lru_cache
from math import inf
from typing import NamedTuple

import numpy as np

from proxpgd._arrays import EPS, Array, rough_norm, squared_norm
from proxpgd.linalg import routines

# Under this order, a whole decomposition takes less time than the calls of a partial one.
SMALLEST_ORDER = 100
# The vectors that a block begins with, and the least that it holds beyond the rank.
FIRST_BLOCK, OVERSAMPLING = 16, 6
# The distance from a matrix, relative to its norm, that a dense decomposition would leave too.
ROUNDING = 32 * EPS
# A pivot of a submatrix under this share of the largest suggests that its rank has run out.
_DEPENDENT = 1e-11
_PROBES = 4


class Ritz(NamedTuple):
    """Falling ``values``, with orthonormal columns such that ``leftᴴ·A·right`` is their diagonal.

    ``product`` is ``A·right``. ``direction`` is the last change of ``right``, if A is Hermitian.
    """

    left: Array
    values: Array
    right: Array
    product: Array
    direction: Array | None = None

    def residual(self, rank: int) -> Array:
        """Return ``A·right − left·values`` for the first columns."""
        return np.asarray(self.product[:, :rank] - self.left[:, :rank] * self.values[:rank])


def is_worth_trying(A: Array) -> bool:
    """Return whether a matrix is large enough for this module, and safely scaled."""
    return min(A.shape) >= SMALLEST_ORDER and 1e-200 < squared_norm(A) < 1e200


def widest_block(A: Array) -> int:
    """Return the most vectors for which a few steps cost less than a whole decomposition."""
    return int(min(A.shape)) // 4


def is_concentrated(A: Array) -> bool:
    """Return whether a few singular values stand out, by an estimate of ``(Σσ²)² / Σσ⁴``."""
    probes = gaussian(A.shape[1], 0, FIRST_BLOCK)[:, :_PROBES]
    product = A @ probes / rough_norm(A)
    ratio = rough_norm(product.conj().T @ A) / rough_norm(A)
    return ratio * ratio * widest_block(A) >= squared_norm(product)


@lru_cache(maxsize=4)
def gaussian(rows: int, start: int, stop: int) -> Array:
    """Return random columns, the same on every call, and unrelated for another ``start``."""
    block = np.random.default_rng(start).standard_normal((rows, stop - start))
    block.flags.writeable = False
    return block


def singular_step(A: Array, product: Array) -> Ritz:
    """Take a step of subspace iteration from ``A·basis`` (Halko, Martinsson and Tropp, 2011)."""
    Q = routines.qr(product)[0]
    right, values, rotation = routines.svd(
        routines.matmul(Q.conj().T, A).conj().T, full_matrices=False
    )
    return Ritz(Q @ rotation.conj().T, values, right, routines.matmul(A, right))


def hermitian_step(A: Array, basis: Array, product: Array, direction: Array | None) -> Ritz:
    """Take a step of LOBPCG (Knyazev, 2001) towards the largest eigenvalues, of either sign."""
    k = basis.shape[1]
    blocks = [basis, product] if direction is None else [basis, product, direction]
    Q = routines.qr(np.hstack(blocks))[0]
    values, vectors = routines.eigh(Q.conj().T @ (AQ := routines.matmul(A, Q)))
    values, vectors = values[: -k - 1 : -1], np.ascontiguousarray(vectors[:, : -k - 1 : -1])
    return Ritz(U := Q @ vectors, values, U, AQ @ vectors, Q[:, k:] @ vectors[k:])


def eigenvalues_are_under(H: Array, bound: float) -> bool:
    """Prove by Cholesky that no eigenvalue is over a bound, to rounding. It destroys H."""
    H *= -1
    H.flat[:: len(H) + 1] += bound
    try:
        routines.cholesky(H.T)  # In LAPACK's own order, the copy is quicker.
    except np.linalg.LinAlgError:
        return False
    return True


def singular_values_are_under(A: Array, bound: float) -> bool:
    """Prove that no singular value is over a bound, to rounding."""
    if rough_norm(A) <= bound:
        return True
    return bound * bound < inf and eigenvalues_are_under(_gram(A), bound * bound)


def largest_singular_value(A: Array) -> float:
    """Return the spectral norm, which unlike the small singular values survives squaring."""
    return float(np.sqrt(routines.eigvalsh(_gram(A))[-1]))


def _gram(A: Array) -> Array:
    tall, adjoint = len(A) >= A.shape[1], A.conj().T
    return np.asarray(routines.matmul(adjoint, A) if tall else routines.matmul(A, adjoint))


def singular_values(A: Array) -> Array | None:
    """Return all the singular values of a matrix that has low rank to rounding, and else None."""
    k = _least_rank(A) + OVERSAMPLING
    while k <= widest_block(A):
        Q = routines.qr(A @ gaussian(A.shape[1], 0, k))[0]
        rest = Q @ (B := Q.conj().T @ A)
        rest -= A
        if rough_norm(rest) <= ROUNDING * rough_norm(B):
            values = np.zeros(min(A.shape))
            values[:k] = routines.svd(B.T, compute_uv=False)
            return values
        k *= 2
    return None


def _least_rank(A: Array) -> int:
    """Estimate the rank from below, by that of ever larger submatrices."""
    k = 2 * FIRST_BLOCK
    while True:
        part = A[:: len(A) // k, :: A.shape[1] // k][:k, :k]
        pivots = np.abs(np.diagonal(routines.qr(part, mode="r")))
        rank = int(np.count_nonzero(pivots > _DEPENDENT * pivots.max()))
        if rank < k or k >= widest_block(A):
            return rank
        k = min(2 * k, widest_block(A))
