"""The correlation matrices."""

from math import ceil, log10, sqrt
from typing import Any

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import EPS, Array, Shape, inner, norm, norms, peak
from proxpgd.linalg import routines
from proxpgd.linalg.conjugate_gradients import conjugate_gradients
from proxpgd.operators import conic
from proxpgd.operators.base import Expression
from proxpgd.operators.calculus.spectral import check_matrix, hermitian_part
from proxpgd.operators.complex_forms import complex_too
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.derivatives import jacobians
from proxpgd.operators.derivatives.linearized import Map
from proxpgd.operators.derivatives.spectral import on_eigenvalues
from proxpgd.operators.inexact import InexactProx, fits, for_each_point, snapshot
from proxpgd.operators.registry import register
from proxpgd.operators.rounding import allowance
from proxpgd.operators.sets.box import NonNegative
from proxpgd.operators.sets.dual_newton import improved, warn_unfinished

# Input so large that any point of the set would meet the tolerance is scaled down to this.
_LARGEST_RESOLVED = 1e6
# The residual of each diagonal entry at which a scaled-down problem has given its warm start.
_WARM = 0.05
# The gap, relative to the data, at which the support function is final.
_SUPPORT_GAP = 1e-11
_MOST_INTERIOR_STEPS = 100
# A warm start is used if no diagonal entry is off by more than this.
_NEAR = 0.5
# A warm start that takes this many steps is given up for a cold one.
_PATIENCE = 20


@register("correlation_matrices")
class CorrelationMatrices(ConvexSet):
    """The set of Hermitian positive semidefinite matrices with a unit diagonal, real or complex.

    The result is in the set to rounding, even if the iteration stops early. The support function
    solves a semidefinite programme, and errs upwards.

    :Algorithm: semismooth Newton on the dual (Qi and Sun, 2006)
    :Cost: O(n³) a step

    Parameters
    ----------
    tol
        The distance allowed from the projection, relative to the Frobenius norm of the input's
        Hermitian part with its diagonal set to 1.
    max_iter
        The most Newton steps.

    Examples
    --------
    >>> CorrelationMatrices().project([[1, 1, 0], [1, 1, 1], [0, 1, 1]]).round(4)
    array([[1.    , 0.7607, 0.1573],
           [0.7607, 1.    , 0.7607],
           [0.1573, 0.7607, 1.    ]])
    """

    exact = False
    accepts_complex = True
    _ndim = 2

    def __init__(self, *, tol: float = 1e-9, max_iter: int = 200) -> None:
        self.tol = _validate.positive("tol", tol)
        self.max_iter = _validate.integer("max_iter", max_iter, 1)

    def _check_point(self, shape: Shape) -> None:
        check_matrix(type(self).__name__, shape, square=True)

    def _project(self, v: Array) -> Array:
        G = _off_diagonal(hermitian_part(v))
        G = G / _reduction(G, self.tol)
        goal = self.tol * _size(G)
        point, steps = self._solve(G, goal, None)
        if not (bound := min(point.error(), 2.0 * len(v))) <= goal:
            warn_unfinished(type(self).__name__, bound, goal, steps)
        return point.feasible()

    def _inexact_prox(
        self, v: Array, step: float, accuracy: float | None, warm: Any
    ) -> InexactProx | None:
        return for_each_point(
            self._bounded_projection, self._stack(v), v.shape, step, accuracy, warm
        )

    def _bounded_projection(
        self, v: Array, step: float, accuracy: float | None, warm: Any
    ) -> InexactProx:
        """Take a normal ``skew + diagonal − Z`` with Z semidefinite, whose excess is ``<Z, x>``."""
        H = hermitian_part(v)
        G = _off_diagonal(H.copy())
        tol = self.tol if accuracy is None else 8 * EPS * sqrt(len(v))
        G = G / (reduction := _reduction(G, tol))
        goal = max(tol * _size(G), sqrt(2 * step * (accuracy or 0.0)) / reduction)
        point, _ = self._solve(G, goal, warm if fits(warm, (len(v),)) else None)
        x, negative = point.feasible(), point.negative_factor()
        Z = reduction * hermitian_part(negative @ negative.conj().T)
        normal = v - H - Z
        np.fill_diagonal(normal, v.diagonal() - 1)
        excess = reduction * point.complementarity() / step
        return InexactProx(x, normal / step, excess, snapshot(point.shift))

    def _solve(self, G: Array, goal: float, warm: Array | None) -> tuple["_Dual", int]:
        """Return a dual point within the goal, if it can be reached, and the steps taken."""
        left = self.max_iter
        if warm is not None and peak((point := _Dual(G, warm)).residual) <= _NEAR:
            point, steps = _newton(point, goal, min(left, _PATIENCE))
            left -= steps
            if steps < _PATIENCE or not left:
                return point, steps
        # Newton's method crawls on large input, so that is reached through tenfold steps.
        shift = np.ones(len(G))
        for stage in reversed(range(ceil(log10(max(peak(G), 10.0))))):
            point, steps = _newton(_Dual(G / 10.0**stage, shift), None if stage else goal, left)
            left -= steps
            # The new matrix has the same positive part, and ten times the negative part.
            shift = 10 * point.shift - 9 * (point.residual + 1)
        return point, self.max_iter - left

    def _contains(self, x: Array, slack: Array) -> Array:
        H, allowed = hermitian_part(x), allowance(x, slack)
        near = (norms(x - H) <= allowed) & (norms(H.diagonal(0, 1, 2) - 1) <= allowed)
        near &= np.abs(H).max(axis=(1, 2)) <= 2
        return np.asarray(near & (routines.eigvalsh(H * near[:, None, None])[:, 0] >= -allowed))

    def _support(self, y: Array) -> float:
        C = hermitian_part(y)
        trace = float(C.trace().real)
        np.fill_diagonal(C, 0.0)
        size = peak(C)
        return trace + size * _highest(C / size) if size else trace

    def _diameter(self, shape: Shape) -> float:
        # Each has a norm of at most n, and their inner product is not negative.
        return sqrt(2) * shape[0] if shape[0] > 1 else 0.0

    def _jacobian(self, v: Array, step: float) -> Any:
        """Take that of the semidefinite cone at the shifted matrix, with the diagonal held."""
        G = _off_diagonal(hermitian_part(v))
        G = G / (reduction := _reduction(G, self.tol))
        point, _ = self._solve(G, self.tol * _size(G), None)
        cone = jacobians.chained(
            [on_eigenvalues((G + np.diag(point.shift))[None], 1.0, NonNegative())]
        )
        held = jacobians.restricted(lambda u: cone(u[None])[0], Map(np.diag, np.diag), len(v))
        return jacobians.as_operator(lambda u: held(u) / reduction, v.shape)

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        diagonal = conic.parts(shape) * (shape[0] + 1) * np.arange(shape[0])
        return [*conic.positive_semidefinite(shape), conic.Block(diagonal, 1.0)]

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        import cvxpy as cp

        from proxpgd.operators.cvxpy_terms import positive_semidefinite

        real = cp.real(x) if x.is_complex() else x
        return [*positive_semidefinite(x), real[np.diag_indices(x.shape[0])] == 1]


def _off_diagonal(H: Array) -> Array:
    np.fill_diagonal(H, 0.0)
    return H


def _size(G: Array) -> float:
    """Return the norm of a matrix with a zero diagonal, once that is set to 1."""
    return float(np.hypot(norm(G), sqrt(len(G))))


def _reduction(G: Array, tol: float) -> float:
    """Return the factor by which input may shrink if any point of the set meets the tolerance."""
    return max(peak(G) / _LARGEST_RESOLVED, 1.0) if tol * norm(G) > 2 * len(G) else 1.0


def _newton(point: "_Dual", goal: float | None, most: int) -> tuple["_Dual", int]:
    """Take steps until the error meets the goal or, without one, the point is a warm start."""
    record = norm(point.residual)
    for steps in range(most):
        if peak(point.residual) <= _WARM if goal is None else point.error() <= goal:
            return point, steps
        if (better := improved(point.moved, point, point.newton(), record)) is None:
            return point, steps
        point, record = better, min(record, norm(better.residual))
    return point, most


class _Dual:
    """The positive part ``X = BBᴴ`` of ``G + diag(shift)``, whose diagonal is to become 1."""

    def __init__(self, G: Array, shift: Array) -> None:
        self.G, self.shift = G, shift
        self.values, self.P = routines.eigh(G + np.diag(shift))
        self.positive = self.values > 0
        self.B = self.P[:, self.positive] * np.sqrt(self.values[self.positive])
        self.diagonal: Array = np.vecdot(self.B, self.B).real
        self.residual: Array = self.diagonal - 1

    def moved(self, change: Array) -> "_Dual":
        return _Dual(self.G, self.shift + change)

    def newton(self) -> Array:
        """Return the Newton direction. Products take the smaller side of the spectrum."""
        direct = 2 * self.positive.sum() <= len(self.P)
        side = self.positive if direct else ~self.positive
        P, part, own = self.P, self.P[:, side], self.values[side, None]
        weights = np.where(side, 1.0, 2 * own / np.where(side, 1.0, own - self.values))
        diagonal = np.vecdot(routines.matmul(np.abs(part) ** 2, weights), np.abs(P) ** 2)
        size = min(norm(self.residual), 0.1)
        damping = 1e-3 * size / max(peak(self.values), 1.0)

        def apply(h: Array) -> Array:
            rotated = routines.matmul(part.conj().T * h, P)
            product = np.vecdot(P, routines.matmul(part, weights * rotated)).real
            return np.asarray((product if direct else h - product) + damping * h)

        diagonal = np.maximum(diagonal if direct else 1 - diagonal, 0.0) + damping
        return conjugate_gradients(apply, diagonal, -self.residual, max(size, 1e-8))

    def error(self) -> float:
        """Bound the distance from `feasible` to the projection, by the root of twice the gap.

        `feasible` is ``(I + E)X(I + E)``. With Z the negative part, ``ZX = 0``, so twice the gap
        is ``‖EX + XE + EXE‖² + 2<Z, EXE>``, in which nothing cancels.
        """
        if not self.diagonal.min() > 0.25:
            return np.inf
        EB = (1 / np.sqrt(self.diagonal) - 1)[:, None] * self.B
        half = routines.matmul(EB, (self.B + EB / 2).conj().T)
        across = routines.matmul(self.negative_factor().conj().T, EB)
        return sqrt(norm(half + half.conj().T) ** 2 + 2 * inner(across, across))

    def negative_factor(self) -> Array:
        """Return N such that the negative part is ``Z = NNᴴ``."""
        return np.asarray(self.P[:, ~self.positive] * np.sqrt(-self.values[~self.positive]))

    def complementarity(self) -> float:
        """Return ``<Z, feasible()>`` as a sum of squares. A zero row of X gets a 1 of its own."""
        N, empty = self.negative_factor(), self.diagonal <= 0
        B = self.B / np.sqrt(np.where(empty, 1.0, self.diagonal))[:, None]
        across = routines.matmul(N.conj().T, B)
        return inner(across, across) + inner(N[empty], N[empty])

    def feasible(self) -> Array:
        """Scale X to a unit diagonal."""
        B = self.B / np.sqrt(np.where(self.diagonal > 0, self.diagonal, 1.0))[:, None]
        X = hermitian_part(routines.matmul(B, B.conj().T))
        np.fill_diagonal(X, 1.0)
        return X


def _highest(C: Array) -> float:
    """Bound ``max <C, X>`` by ``Σ y`` with ``diag(y) − C`` positive definite.

    This is the interior-point method of Helmberg, Rendl, Vanderbei and Wolkowicz (1996).
    """
    n = len(C)
    X, y, centring = np.eye(n, dtype=C.dtype), 1.1 * np.abs(C).sum(axis=1) + 0.1, 0.5
    for _ in range(_MOST_INTERIOR_STEPS):
        Z = np.diag(y) - C
        if (gap := inner(Z, X)) <= _SUPPORT_GAP * y.sum():
            break
        mu = centring * gap / n
        try:
            inverse = hermitian_part(routines.inv(Z))
            dy = routines.solve((inverse * X.T).real, mu * inverse.diagonal().real - 1)
            dX = hermitian_part(mu * inverse - X - routines.matmul(inverse * dy, X))
            primal, dual = _step(X, dX), _step(Z, np.diag(dy))
        except np.linalg.LinAlgError:  # Rounding has reached the boundary.
            break
        X, y = X + primal * dX, y + dual * dy
        centring = 0.1 if min(primal, dual) > 0.7 else 0.5
    return float(y.sum() - n * routines.eigvalsh(np.diag(y) - C)[0])


def _step(M: Array, change: Array) -> float:
    """Return a step of at most 1 that keeps a matrix well inside the positive definite cone."""
    root = routines.inv(routines.cholesky(M))
    whitened = routines.matmul(routines.matmul(root, change), root.conj().T)
    return 0.9 / max(-float(routines.eigvalsh(whitened)[0]), 0.9)
