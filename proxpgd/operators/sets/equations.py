"""Factorised linear equations, for the sets that are flat or have flat faces."""

from collections.abc import Callable
from math import prod, sqrt
from typing import Any, NamedTuple, cast

import numpy as np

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
from proxpgd._imports import linalg, sparse
from proxpgd._validate import EmptySet, Matrix
from proxpgd.linalg import dense_cholesky, graded, routines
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
# A correction gains as many, unless the rows are nearly dependent in every choice of units.
_MOST_CORRECTIONS = 6
# The most entries that `are_plainly_solvable` reads, the largest square that it takes, and the
# least eigenvalue that it asks of the Gram matrix of the unit rows.
_LARGEST_SCREENED, _MODERATE, _INDEPENDENT = 1 << 16, 1e100, 1e-6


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


def are_plainly_solvable(A: Matrix, b: Array, *, at_zero: bool = False) -> bool:
    """Return whether a quick test shows that a set of these rows can be built without an error.

    The data must be small and real, and far from overflow. The rows must be clearly independent,
    unless the caller knows that 0 is in the set.
    """
    if not 0 < prod(A.shape) <= _LARGEST_SCREENED or "c" in (A.dtype.kind, b.dtype.kind):
        return False
    if not at_zero and A.shape[0] > A.shape[1]:
        return False
    A = A if isinstance(A, np.ndarray) else A.toarray()
    if not max(np.vdot(A, A), np.vdot(b, b)) < _MODERATE:
        return False
    squares = np.vecdot(A, A)
    if squares.item(squares.argmin()) < 1 / _MODERATE:
        return False
    return (
        at_zero or dense_cholesky.factorise(A @ A.T - np.diag(_INDEPENDENT * squares)) is not None
    )


def upper_bound(name: str, value: object) -> float:
    """Return the right side of an inequality, which is infinite if there is no bound."""
    if (bound := _validate.number(name, value, allow_inf=True)) == -np.inf:
        raise EmptySet(f"no number is below the bound {name} = -inf")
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
            raise EmptySet("a row of zeros cannot give a non-zero right-hand side")
        size = peak(b) or 1.0
        factors = _Gram(A) if sparse.issparse(A) else _Basis(A)
        self.row_part = factors.row_part
        self.dense = isinstance(factors, _Basis)
        self._factors, self._b = factors, b[factors.rows]
        nearest = factors.solve(self._b / size)
        if len(b) and not factors.consistent(b / size, nearest):
            raise EmptySet("the equations are inconsistent")
        self.nearest: Array = nearest * size  # The solution of least norm.
        self.unique = factors.rank == A.shape[1]
        if factors.mixed:
            self.nearest = self._by_residuals(self.nearest[None], 1.0)[0]

    def project(self, v: Array) -> Array:
        """Return the nearest solution to each row of ``v``."""
        nearest = like(self.nearest, v)
        if self.unique:
            return cast(Array, namespace(v).zeros_like(v) + nearest)
        if self._factors.mixed and not library(v):
            return refined(self._by_residuals, v)
        return refined(lambda x, scale: x - (self.row_part(x) - scale * nearest), v)

    def _by_residuals(self, x: Array, scale: float) -> Array:
        """Correct a stack until each equation holds to the rounding of its own terms.

        An orthonormal basis errs in proportion to the norm of x, which in mixed units can be far
        more than the entries that count most.
        """
        A = self._factors.equations
        magnitudes, b = abs(A), scale * self._b[:, None]
        for _ in range(_MOST_CORRECTIONS):
            residuals = A @ x.T - b
            off = np.abs(residuals) > 2 * EPS * sqrt(A.shape[1]) * (magnitudes @ np.abs(x.T))
            if not off.any():
                break
            x = x - self._factors.solve(residuals * off).T
        return x

    def support(self, y: Array) -> Array:
        """Return the support function, which is finite only on the row space."""
        unit = directions(y)
        level = norms(unit - self.row_part(unit)) <= _CONSISTENT
        return np.where(level, np.vecdot(y, self.nearest).real, np.inf)


def _is_rounding(residual: Array, b: Array, arithmetic: float) -> bool:
    """Return whether rounding accounts for the residual of a least-squares solution.

    The residual is a combination of rows that adds up to 0, so it is held against those rows'
    right-hand sides. A large one in another row excuses nothing.
    """
    shares = np.abs(directions(residual[None])[0])
    return bool(norm(residual) <= _CONSISTENT * (shares @ np.abs(b)) + arithmetic)


class _Range(NamedTuple):
    """The range of a matrix whose rows have been scaled to length 1 in some units.

    ``balance`` is the least singular value that counts, over the largest.
    """

    rank: int
    balance: float
    row_scales: Array
    basis: Array


def _range(A: Array, units: Array | float) -> _Range:
    lengths = norms(scaled := A / units) if len(A) else np.ones(0)
    scales = 1 / np.where(lengths > 0, lengths, 1.0)
    U, sigma, _ = routines.svd_by_qr(scales[:, None] * scaled)
    rank = int((sigma > 4 * max(A.shape) * EPS * sigma.max(initial=0.0)).sum())
    return _Range(rank, sigma[rank - 1] / sigma[0] if rank else 1.0, scales, U[:, :rank])


class _Basis:
    """Independent ``rows``, and an orthonormal basis of them that is accurate in any units."""

    def __init__(self, A: Array) -> None:
        check_matrix("a dense constraint matrix", A.shape, square=False)
        found, units = _range(A, 1.0), graded.column_units(A)
        self.mixed = not graded.alike(units)
        if self.mixed:  # Scaling changes no rank, so the scaling that shows most of it is right.
            found = max(_range(A, units), found, key=lambda each: (each.rank, each.balance))
        self.rank, self._range, rows = found.rank, found, np.arange(len(A))
        if found.rank < len(A):
            rows = routines.pivoted_qr(found.basis.T, mode="r")[1][: found.rank]
        Q, self._R, pivots = graded.sorted_qr(A[rows].conj().T * found.row_scales[rows])
        self._basis, self.rows = Q.conj().T, rows[pivots]
        self.equations = A[self.rows]

    def consistent(self, b: Array, x: Array) -> bool:
        """Say whether the right side of all the equations is in their range."""
        _, _, scales, U = self._range
        b = scales * b
        # U spans the range of a matrix within rounding of A, and that rounding meets each term.
        terms = norm(scales[self.rows] * (np.abs(self.equations) @ np.abs(x)))
        arithmetic = 16 * max(len(b), len(x)) * EPS * terms
        return _is_rounding(b - U @ (b @ U.conj()), b, arithmetic)

    def solve(self, b: Array) -> Array:
        """Return the shortest solution of the independent rows, for each column of b."""
        scaled = (b.T * self._range.row_scales[self.rows]).T
        along = linalg.solve_triangular(self._R, scaled, trans="C", check_finite=False)
        return np.asarray(self._basis.conj().T @ along)

    def row_part(self, x: Array) -> Array:
        basis = like(self._basis, x)
        return cast(Array, (x @ basis.T) @ basis.conj())


class _Gram:
    """A sparse factorisation of ``AAᴴ + δI``. Iterative refinement removes the bias of δ."""

    rank, rows = None, slice(None)

    def __init__(self, A: Matrix) -> None:
        self.equations, self._adjoint = A, A.conj().T
        gram = A @ self._adjoint
        shift = 64 * EPS * max(float(abs(gram).sum(axis=1).max()), 1.0)
        self._lu = routines.splu(
            sparse.csc_array(gram + shift * sparse.eye_array(A.shape[0])),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        probe = np.random.default_rng(0).standard_normal((1, A.shape[1]))
        inaccurate = norms(A @ (probe - self.row_part(probe)).T).max() > 256 * EPS
        # Rows may differ only in columns of small units, which that probe cannot see.
        self.mixed = not graded.alike(units := graded.column_units(A))
        if self.mixed and not inaccurate:
            b = A @ (x := probe[0] / units)
            terms = abs(A) @ (np.abs(x) + np.abs(nearest := self.solve(b)))
            inaccurate = (np.abs(A @ nearest - b) > sqrt(EPS) * terms).any()
        if inaccurate:
            raise ValueError(
                "the rows are too close to dependent for a sparse factorisation, which takes "
                "condition numbers up to about 1e6; pass a dense array"
            )

    def consistent(self, b: Array, x: Array) -> bool:
        """Say whether the least-squares solution x meets the equations."""
        A = self.equations
        return _is_rounding(A @ x - b, b, 16 * max(A.shape) * EPS * norm(x))

    def solve(self, b: Array) -> Array:
        if b.dtype.kind == "c" and self.equations.dtype.kind != "c":
            return self.solve(b.real) + 1j * self.solve(b.imag)
        x = np.zeros((self.equations.shape[1], *b.shape[1:]), self.equations.dtype)
        residual = b
        for _ in range(_MOST_PASSES):
            x += self._adjoint @ self._lu.solve(residual)
            before, residual = residual, b - self.equations @ x
            if not (2 * norms(np.atleast_2d(residual.T)) < norms(np.atleast_2d(before.T))).any():
                break
        return x

    def row_part(self, x: Array) -> Array:
        return self.solve(self.equations @ x.T).T
