"""Exact steps for an operator that offers `Pieces`: its optimality conditions and its faces."""

from math import inf, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np

from proxpgd._arrays import EPS, Array
from proxpgd.kernels import Lazy
from proxpgd.linalg.hessians import Hessian

if TYPE_CHECKING:
    from proxpgd.kernels import active_set, cholesky
else:
    active_set, cholesky = Lazy("active_set"), Lazy("cholesky")

# The multiplications in one kernel call, which must leave Python time to see Ctrl-C.
_BUDGET = 2_000_000_000
# From this many variables up, coordinate descent guesses the face.
_MANY = 64
# The curvature that a singular face is given, for each of its variables. It outweighs rounding.
_DAMPING = 16 * EPS
# A unit column this near the span of the others lies in it, to rounding.
_DEPENDENT = 1e-13


def inside(pieces: Any, x: Array) -> Array:
    """Return which entries are at no bound and no kink."""
    p = pieces.map(_compact)
    return np.asarray((x > p.lower) & (x < p.upper) & ((x != p.kink) | ~p.kinked))


def row_residuals(pieces: Any, x: Array) -> tuple[Array, Array]:
    """Return how far each row is under its bound, and the rounding error of that."""
    terms = [row.a * x + row.c * np.abs(x - pieces.kink) for row in pieces.rows]
    pairs = list(zip(pieces.rows, terms, strict=True))
    sizes = np.array([abs(row.b) + np.abs(own).sum(axis=-1) for row, own in pairs])
    return np.array([row.b - own.sum(axis=-1) for row, own in pairs]), 16 * EPS * sizes


def descents(pieces: Any, x: Array, gradient: Array, multipliers: Array) -> Array:
    """Return the steepest fall of the Lagrangian along each entry; at most 0 at the optimum."""
    least, most = _subdifferential(pieces, x, multipliers)
    return np.asarray(np.maximum(least + gradient, -gradient - most))


def nearest_subgradient(pieces: Any, x: Array, gradient: Array, multipliers: Array) -> Array:
    """Return the subgradient that is nearest to ``−gradient``."""
    return np.asarray(np.clip(-gradient, *_subdifferential(pieces, x, multipliers)))


def _subdifferential(pieces: Any, x: Array, multipliers: Array) -> tuple[Array, Array]:
    """Return the least and the greatest slope of each entry, given the multipliers of the rows."""
    p = pieces.map(_compact)
    slope, jump = p.slope + p.ridge * x if np.any(p.ridge) else p.slope, p.l1
    for row, multiplier in zip(p.rows, multipliers, strict=True):
        slope, jump = slope + multiplier * row.a, jump + multiplier * row.c
    under, above = slope - jump, slope + jump
    least, most = np.where(x > p.kink, above, under), np.where(x >= p.kink, above, under)
    least[x <= p.lower], most[x >= p.upper] = -inf, inf
    return least, most


def _compact(field: Array) -> Any:
    """Return the number that a field repeats, with which NumPy is quicker, or else the field."""
    return field if field.strides[0] else field[0]


class ActiveSet:
    """Minimises models that share a Hessian. It keeps that scaled, and the factor of the last face.

    Variables are scaled to unit curvature, and each inequality gains a slack variable. If
    ``by_qr``, the first face is factorised by QR, which keeps twice the digits.
    """

    def __init__(self, hessian: Hessian, by_qr: bool = False) -> None:
        self._hessian, self._by_qr = hessian, by_qr
        self._ridge, self._face = np.empty(0), np.empty(0, np.intp)
        self._M = self._factor = np.empty((0, 0))

    def _prepare(self, ridge: Array, size: int) -> None:
        if size == len(self._M) and np.array_equal(ridge, self._ridge):
            return
        H, n = self._hessian.dense(), len(ridge)
        diagonal = H.diagonal() + ridge
        self.scale = scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
        # As one block, these stay with the allocator between solves, which saves faulting them in.
        M, self._factor = np.empty((2, size, size))
        M[n:] = M[:, n:] = 0.0
        active_set.rescale(np.ascontiguousarray(H), scale, M)
        M.flat[: n * (size + 1) : size + 1] = diagonal * scale * scale
        room = size * size // 10 if size > _MANY else 0
        listed = np.empty(size + 1, np.uintp), np.empty(room, np.uintp), np.empty(room)
        if room and not active_set.list_non_zeros(M, listed):
            listed = listed[0], listed[1][:0], listed[2]
        self._M, self._listed, self._ridge, self._face = M, listed, ridge, self._face[:0]

    def solve(
        self, pieces: Any, x: Array, gradient: Array, error: Any, rows: tuple[Array, Array]
    ) -> tuple[Array, Array, Array]:
        """Minimise the model at ``x`` plus the pieces, given the rows' `row_residuals`.

        Return the new point, the step to it (which keeps digits that the point cannot) and the
        rows' multipliers. ``error`` bounds the rounding of the gradient. For a subclass that
        solves several models at once, x may have a row for each.
        """
        n, inequality = x.shape[-1], np.array([not row.equation for row in pieces.rows], bool)
        size = n + int(inequality.sum())
        self._prepare(pieces.ridge if x.ndim == 1 else pieces.ridge[0], size)
        scale, shape = self.scale, (*x.shape[:-1], size)
        table = np.zeros((4, *shape))
        kinks = np.where(pieces.kinked, pieces.kink, np.nan)
        table[..., :n] = (
            (pieces.lower - x) / scale,
            (pieces.upper - x) / scale,
            pieces.l1 * scale,
            (kinks - x) / scale,
        )
        q, noise, d = np.zeros((3, *shape))
        q[..., :n] = (gradient + pieces.slope + pieces.ridge * x) * scale
        noise[..., :n] = error * scale / 4
        A, C = np.zeros((2, len(inequality), *shape))
        if not pieces.rows:
            multipliers = self._descend(q, table, A, C, np.empty(0), noise, d)
        else:
            for r, row in enumerate(pieces.rows):
                A[r, ..., :n], C[r, ..., :n] = row.a * scale, row.c * scale
            lengths = (np.abs(A) + C).max(axis=-1)
            lengths[lengths == 0] = 1.0
            A, C = A / lengths[..., None], C / lengths[..., None]
            A[inequality, ..., range(n, size)] = 1.0
            slack = np.where((inequality & (rows[0] > rows[1]).T).T, rows[0], 0.0)
            table[0, ..., n:] = -(slack / lengths)[inequality].T
            table[1, ..., n:], table[3, ..., n:] = inf, np.nan
            residuals = (rows[0] - slack) / lengths
            multipliers = self._descend(q, table, A, C, residuals, noise, d) / lengths
            multipliers[inequality] = np.where(
                (d > table[0])[..., n:].T, 0.0, np.maximum(multipliers[inequality], 0.0)
            )

        step = scale * d[..., :n]
        new = np.minimum(np.maximum(x + step, pieces.lower), pieces.upper)
        for end, place in (pieces.lower, table[0]), (pieces.upper, table[1]), (kinks, table[3]):
            np.copyto(new, end, where=(d == place)[..., :n])
        return new, step, multipliers

    def damp_if_singular(self) -> None:
        """Make every face safe to factorise."""
        _factorise(self._M, np.arange(len(self._ridge)), self._factor)

    def _descend(
        self, q: Array, table: Array, A: Array, C: Array, residuals: Array, noise: Array, d: Array
    ) -> Array:
        M, listed, factor, n = self._M, self._listed, self._factor, len(q)
        root = self._hessian.root() if self._by_qr and len(A) == 0 else None
        known, chosen = len(self._face), _within(table, d)
        if known and np.count_nonzero(chosen) == known and chosen[self._face].all():
            face = self._face
        else:
            if n > _MANY and len(A) == 0 and root is None:
                # Spend about as long as on a factorisation.
                active_set.sweep(M, listed, q, table, d, min(n**3 // 30, _BUDGET))
            face = np.flatnonzero(_within(table, d))
            if listed[1].size:  # Short rows first keep the factor sparse.
                face = face[np.argsort(np.diff(listed[0])[face], kind="stable")]
            if root is not None:
                root = np.vstack([root, np.diag(np.sqrt(self._ridge))]) * self.scale
                known = _factorise_root(root[:, face], factor)
            else:
                known = _factorise(M, face, factor)
                known = 0 if len(A) else known  # The kernel's factor includes the rows.
        free, multipliers = np.zeros(n, np.intp), np.zeros(len(A))
        free[: len(face)] = face
        arrays = M, listed, q, table, A, C, residuals, noise, d, multipliers, factor, free
        known = active_set.descend(*arrays, len(face), known, min(_BUDGET, 400 * n**3 + 100_000))
        self._face = free[: 0 if len(A) else known]
        return multipliers


def _within(table: Array, d: Array) -> Array:
    return np.asarray((d > table[0]) & (d < table[1]) & (d != table[3]))


def _factorise_root(B: Array, factor: Array) -> int:
    known, R = B.shape[1], np.asarray(np.linalg.qr(B, mode="r"))
    if (dependent := np.abs(R.diagonal()) < _DEPENDENT).any():
        floors = sqrt(active_set.PIVOT_FLOOR) * np.eye(known)[dependent]
        R = np.asarray(np.linalg.qr(np.vstack([R, floors]), mode="r"))
    factor[:known, :known] = R
    return int(known)


def _factorise(M: Array, chosen: Array, factor: Array) -> int:
    """Factorise a face as far as it is definite, after damping ``M`` if it is far from that.

    One pivot of rounding errors is harmless. Several compound, and throw x along the null space.
    """
    known = cholesky.factorise(M, chosen, 100 * active_set.PIVOT_FLOOR, factor)
    if known < len(chosen) - 1:
        M[chosen, chosen] += _DAMPING * len(chosen)
        known = cholesky.factorise(M, chosen, active_set.PIVOT_FLOOR, factor)
    return known
