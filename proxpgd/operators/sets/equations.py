"""Factorised linear equations, for the sets that are flat or have flat faces."""

from collections.abc import Callable
from math import prod
from typing import Any, cast

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from proxpgd import _validate
from proxpgd._arrays import (
    EPS,
    Array,
    Tensor,
    detached,
    directions,
    headroom,
    library,
    like,
    namespace,
    norm,
    norms,
    peak,
    restored,
)
from proxpgd._validate import Matrix
from proxpgd.operators.calculus.spectral import check_matrix
from proxpgd.operators.repetition import repeat

# Sparse equations with up to this many entries get the SVD, which takes any condition number.
_LARGEST_DENSIFIED = 1 << 20
# Redundant equations may disagree by this much, relatively, for the rounding in their data.
_CONSISTENT = 1e-11
# Sums of entries above this might overflow.
_HUGE = 2.0**950
# A pass that cancels gains some 50 bits, and doubles span 2,100.
_MOST_PASSES = 64

EMPTY = "the set is empty"


def unit_rows(A: Matrix, b: Array) -> tuple[Matrix, Array]:
    """Scale each non-zero row of A to length 1, and its entry of b with it."""
    with np.errstate(all="ignore"):
        if sparse.issparse(A):
            A = sparse.csr_array(A, copy=True)
            row = np.repeat(np.arange(len(b)), np.diff(A.indptr))
            tops = np.zeros(len(b))
            np.maximum.at(tops, row, np.abs(A.data))
            A.data /= np.where(tops > 0, tops, 1.0)[row]
            lengths = np.sqrt(np.bincount(row, np.abs(A.data) ** 2, len(b)))
            A.data /= np.where(tops > 0, lengths, 1.0)[row]
        elif len(b) > 0:
            tops = np.abs(A).max(axis=1)
            lengths = norms(A / np.where(tops > 0, tops, 1.0)[:, None])
            A = directions(A)
        else:
            return A, b
        tops, lengths = (np.where(tops > 0, sizes, 1.0) for sizes in (tops, lengths))
        # One order keeps a tiny b from underflow, and the other a huge one from overflow.
        b = np.where(np.abs(b) < 1e-200, b / tops / lengths, b / lengths / tops)
    if not np.isfinite(b).all():
        raise ValueError("b is so large beside its row that the boundary overflows; rescale them")
    return A, b


def upper_bound(name: str, value: object) -> float:
    """Return the right side of an inequality, which is infinite if there is no bound."""
    if (bound := _validate.number(name, value, allow_inf=True)) == -np.inf:
        raise ValueError(f"{EMPTY}: no number is below the bound {name} = -inf")
    return bound


def refined(project: Callable[[Array, Any], Array], v: Array) -> Array:
    """Project a stack, and again while that cancels digits.

    A projection errs in proportion to its input. If the result is much smaller, that error leaves
    it outside the set at its own scale. ``project(v, scale)`` projects onto the set times scale.
    """
    if library(v):
        return cast(Array, _refined_tensor(project, v))
    for _ in range(_MOST_PASSES):
        scale = 1.0 if peak(v) < _HUGE else 2.0**-64
        x = project(v, 1.0) if scale == 1.0 else project(v * scale, scale) / scale
        if not (4 * norms(x) < norms(v)).any():
            break
        v = x
    return x


def _refined_tensor(project: Callable[[Tensor, Tensor], Tensor], v: Tensor) -> Tensor:
    """Refine a tensor. Later passes only remove rounding, so the first gives the derivatives."""
    scale = headroom(v)

    def advance(before: Tensor) -> tuple[Tensor, Tensor]:
        after = project(before, scale)
        return after, 4 * norms(detached(after)) < norms(detached(before))

    first, again = advance(v * scale)
    last = repeat(advance, detached(first), again, _MOST_PASSES)
    return restored(again[:, None], last, first) / scale


class Equations:
    """The equations ``Ax = b``, factorised once. Rows may be redundant, but must agree."""

    def __init__(self, A: Matrix, b: Array) -> None:
        if sparse.issparse(A) and prod(A.shape) <= _LARGEST_DENSIFIED:
            A = A.toarray()
        A, b = unit_rows(A, b)
        if (b[np.asarray(abs(A).sum(axis=1)) == 0] != 0).any():
            raise ValueError(f"{EMPTY}: a row of zeros cannot give a non-zero right-hand side")
        size = peak(b) or 1.0
        factors = _Gram(A) if sparse.issparse(A) else _Basis(A)
        self.row_part = factors.row_part
        self.dense = isinstance(factors, _Basis)
        nearest = factors.solve(b / size)
        rounding = _CONSISTENT * norm(b / size) if len(b) else 0.0
        rounding += 16 * max(A.shape) * EPS * norm(nearest)
        if len(b) and not norm(A @ nearest - b / size) <= rounding:
            raise ValueError(f"{EMPTY}: the equations are inconsistent")
        self.nearest: Array = nearest * size  # The solution of least norm.
        self.unique = factors.rank == A.shape[1]

    def project(self, v: Array) -> Array:
        """Return the nearest solution to each row of ``v``."""
        nearest = like(self.nearest, v)
        if self.unique:
            return cast(Array, namespace(v).zeros_like(v) + nearest)
        return refined(lambda x, scale: x - (self.row_part(x) - scale * nearest), v)

    def support(self, y: Array) -> Array:
        """Return the support function, which is finite only on the row space."""
        unit = directions(y)
        level = norms(unit - self.row_part(unit)) <= _CONSISTENT
        return np.where(level, np.vecdot(y, self.nearest).real, np.inf)


class _Basis:
    """An orthonormal basis of the row space, from the SVD."""

    def __init__(self, A: Array) -> None:
        check_matrix("a dense constraint matrix", A.shape, square=False)
        U, sigma, Vh = linalg.svd(A, full_matrices=False, lapack_driver="gesvd")
        self.rank = r = int((sigma > 4 * max(A.shape) * EPS * sigma.max(initial=0.0)).sum())
        self._left, self._basis = U[:, :r] / sigma[:r], Vh[:r]

    def solve(self, b: Array) -> Array:
        return np.asarray((b @ self._left.conj()) @ self._basis.conj())

    def row_part(self, x: Array) -> Array:
        basis = like(self._basis, x)
        return cast(Array, (x @ basis.T) @ basis.conj())


class _Gram:
    """A sparse factorisation of ``AAᴴ + δI``. Iterative refinement removes the bias of δ."""

    rank = None

    def __init__(self, A: Matrix) -> None:
        self._A, self._adjoint = A, A.conj().T
        gram = A @ self._adjoint
        shift = 64 * EPS * max(float(abs(gram).sum(axis=1).max()), 1.0)
        self._lu = splu(
            sparse.csc_array(gram + shift * sparse.eye_array(A.shape[0])),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        probe = np.random.default_rng(0).standard_normal((1, A.shape[1]))
        if norms(A @ (probe - self.row_part(probe)).T).max() > 256 * EPS:
            raise ValueError(
                "the rows are too close to dependent for a sparse factorisation, which takes "
                "condition numbers up to about 1e6; pass a dense array"
            )

    def solve(self, b: Array) -> Array:
        if b.dtype.kind == "c" and self._A.dtype.kind != "c":
            return self.solve(b.real) + 1j * self.solve(b.imag)
        x = np.zeros((self._A.shape[1], *b.shape[1:]), self._A.dtype)
        residual = b
        for _ in range(_MOST_PASSES):
            x += self._adjoint @ self._lu.solve(residual)
            before, residual = residual, b - self._A @ x
            if not (2 * norms(np.atleast_2d(residual.T)) < norms(np.atleast_2d(before.T))).any():
                break
        return x

    def row_part(self, x: Array) -> Array:
        return self.solve(self._A @ x.T).T
