"""Spectral functions whose prox lowers the spectrum by a threshold, and drops what falls under 0.

Only the part of the spectrum above the threshold is needed. Given Ritz vectors for that part, split
``v = top + coupling + tail``, where the tail is orthogonal to them on both sides. If no value of
the tail is above the threshold, which a Cholesky factor proves, then thresholding the top gives the
exact prox of ``v − coupling``. So the subgradient is exact, and the coupling bounds the error.
"""

from math import hypot, inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from proxpgd._arrays import Array, rough_norm, squared_norm
from proxpgd.linalg import low_rank, routines
from proxpgd.linalg.low_rank import FIRST_BLOCK, OVERSAMPLING, Ritz
from proxpgd.operators.base import Step
from proxpgd.operators.calculus.spectral import (
    OnEigenvalues,
    OnSingularValues,
    _Lifted,
    hermitian_part,
)
from proxpgd.operators.inexact import InexactProx

# A whole decomposition takes about as long as this many steps on the widest block.
_BUDGET = 3.5
# Each proof about the tail takes this share of that time.
_PROOF = 0.1
# The shares of the error that the two may take. They are orthogonal, so their squares add.
_COUPLING, _TAIL = 0.8, 0.6


class _Start(NamedTuple):
    """The leading right vectors of a call, unless there were too many."""

    basis: Array | None


class _Thresholding(_Lifted, abstract=True):
    """A subclass whose threshold does not show in its largest value refines `_threshold`."""

    def _threshold(self, values: Array, moved: Array, step: float) -> float:
        """Return the amount by which the prox lowers the values that it keeps."""
        return float(values[0] - moved[0])

    def _inexact_prox(
        self, v: Array, step: float, accuracy: float | None, warm: Any
    ) -> InexactProx | None:
        if v.ndim != 2 or min(v.shape) < low_rank.SMALLEST_ORDER:
            return None
        if not low_rank.is_worth_trying(v):
            x = super()._prox_stack(v[None], step)[0]
            return InexactProx(x, (v - x) / step, 0.0, None)
        A, error, found = self._matrix(v), sqrt(2 * step * (accuracy or 0.0)), None
        if not isinstance(warm, _Start):
            found = self._partial(A, step, error, None)
        elif (basis := warm.basis) is not None:
            fits = (len(basis), basis.dtype) == (v.shape[1], v.dtype)
            fits = fits and basis.shape[1] <= self._widest * min(A.shape)
            found = self._partial(A, step, error, basis if fits else None)
        found = found or self._whole(A, step)
        # Off the Hermitian matrices a function of eigenvalues is infinite, so any slope is right.
        return found if A is v else found._replace(subgradient=found.subgradient + (v - A) / step)

    def _whole(self, A: Array, step: float) -> InexactProx:
        left, values, right = self._decomposition(A)
        moved = self._inner._prox_stack(values[None], step)[0]
        r = int(np.count_nonzero(moved))
        x = self._matrix(routines.matmul(left[:, :r] * moved[:r], right[:, :r].conj().T))
        basis = right[:, : _block(r)].copy() if _block(r) <= self._widest * len(values) else None
        return InexactProx(x, (A - x) / step, 0.0, _Start(basis))

    def _partial(
        self, A: Array, step: float, error: float, basis: Array | None
    ) -> InexactProx | None:
        """Return the prox to within a distance, or None if the whole decomposition is quicker."""
        n, size = min(A.shape), rough_norm(A)
        widest = min(low_rank.widest_block(A), int(self._widest * n))
        whole = _BUDGET * self._widest * n
        error = max(error, low_rank.ROUNDING * size)
        basis = low_rank.gaussian(A.shape[1], 0, FIRST_BLOCK) if basis is None else basis
        product, direction, budget, before = A @ basis, None, whole, inf
        while budget > 0:
            ritz = self._step(A, basis, product, direction)
            _, values, basis, product, direction = ritz
            moved = self._inner._prox_stack(values[None], step)[0]
            threshold, k = self._threshold(values, moved, step), len(values)
            r, budget = int(np.count_nonzero(moved)), budget - k
            coupling = self._sides * rough_norm(ritz.residual(r)) if r else 0.0
            # To drop the tail needs no proof. The whole of it then counts as error. If the block is
            # too narrow, a norm is thresholded at its last value. That is continuation (Toh and
            # Yun, 2010): it has the same subgradient, and keeps out directions that are only noise.
            lowered = float(moved[-1]) if self._homogeneous else 0.0
            tail = self._dropped(size, values[:r], threshold, n)
            dropped = hypot(tail, sqrt(k) * lowered) <= error
            full = r + OVERSAMPLING // 2 > k
            if dropped or (coupling <= _COUPLING * error and not full):
                slack = inf if dropped else _TAIL * error
                if found := self._assembled(A, ritz, moved[:r] - lowered, threshold, slack, step):
                    return InexactProx(*found, 0.0, _Start(basis[:, : _block(r)].copy()))
                budget -= _PROOF * whole
            if full:
                if k >= widest or self._least_rank(size, values, threshold, n) > widest:
                    return None
                more = low_rank.gaussian(A.shape[1], k, min(2 * k, widest))
                basis, product = np.hstack([basis, more]), np.hstack([product, A @ more])
                direction, coupling = None, inf
            elif coupling * min(coupling / before, 1.0) ** max(budget / k, 0.0) > error:
                return None  # At this rate, the budget will not suffice.
            before = coupling or inf
        return None

    # What singular values and eigenvalues do differently.

    # The norm of the coupling, over that of the residual.
    _sides: float
    # The share of the order up to which one step on so many vectors saves most of the time.
    _widest: float

    def _matrix(self, v: Array) -> Array:
        """Return the part of ``v`` that has the spectrum."""
        raise NotImplementedError

    def _decomposition(self, A: Array) -> tuple[Array, Array, Array]:
        """Return the left vectors, the falling values and the right vectors."""
        raise NotImplementedError

    def _step(self, A: Array, basis: Array, product: Array, direction: Array | None) -> Ritz:
        raise NotImplementedError

    def _dropped(self, size: float, top: Array, threshold: float, order: int) -> float:
        """Bound the error of dropping the tail, given the norm of the matrix."""
        return inf

    def _least_rank(self, size: float, values: Array, threshold: float, order: int) -> float:
        """Estimate from below how many values are above the threshold."""
        return 0.0

    def _assembled(
        self, A: Array, ritz: Ritz, moved: Array, threshold: float, slack: float, step: float
    ) -> tuple[Array, Array] | None:
        """Return the prox and its subgradient, if the tail is proved to be low.

        The tail may be lowered, by a distance of ``slack``, to get it under the threshold.
        """
        raise NotImplementedError


def _block(rank: int) -> int:
    return rank + max(OVERSAMPLING, rank // 4)


class SingularValueThresholding(_Thresholding, OnSingularValues, abstract=True):
    """Singular values by subspace iteration."""

    _sides, _widest = 1.0, 0.45

    def _prox_stack(self, v: Array, step: Step) -> Array:
        worth = len(v) == 1 and isinstance(step, float) and low_rank.is_worth_trying(v[0])
        worth = worth and low_rank.is_concentrated(v[0])
        if worth and (found := self._partial(v[0], float(step), 0.0, None)):
            return found.x[None]
        return super()._prox_stack(v, step)

    def _matrix(self, v: Array) -> Array:
        return v

    def _decomposition(self, A: Array) -> tuple[Array, Array, Array]:
        U, values, Vh = routines.svd(A, full_matrices=False)
        return U, values, Vh.conj().T

    def _step(self, A: Array, basis: Array, product: Array, direction: Array | None) -> Ritz:
        return low_rank.singular_step(A, product)

    def _dropped(self, size: float, top: Array, threshold: float, order: int) -> float:
        return sqrt(abs(size * size - squared_norm(top)) + low_rank.ROUNDING * size * size)

    def _least_rank(self, size: float, values: Array, threshold: float, order: int) -> float:
        rest = size * size - squared_norm(values) - order * threshold * threshold
        return len(values) + rest / max(float(values[-1]) ** 2, low_rank.ROUNDING * size * size) / 4

    def _assembled(
        self, A: Array, ritz: Ritz, moved: Array, threshold: float, slack: float, step: float
    ) -> tuple[Array, Array] | None:
        r = len(moved)
        U, Vh = ritz.left[:, :r], ritz.right[:, :r].conj().T
        slope = (U * (threshold / step)) @ Vh
        if slack < inf:
            tail = ritz.product[:, :r] @ Vh
            np.subtract(A, tail, out=tail)
            tail *= 1 - slack / max(rough_norm(tail), slack)
            if not low_rank.singular_values_are_under(tail, threshold):
                return None
            slope += tail / step
        return (U * moved) @ Vh, slope


class EigenvalueThresholding(_Thresholding, OnEigenvalues, abstract=True):
    """Eigenvalues by LOBPCG, since the negative ones may be the largest in size.

    That beats a whole decomposition only from a warm start, so the plain prox does not try it.
    """

    _sides, _widest = sqrt(2), 0.12

    def _matrix(self, v: Array) -> Array:
        return hermitian_part(v)

    def _decomposition(self, A: Array) -> tuple[Array, Array, Array]:
        values, U = routines.eigh(A)
        U = np.ascontiguousarray(U[:, ::-1])
        return U, values[::-1].copy(), U

    def _step(self, A: Array, basis: Array, product: Array, direction: Array | None) -> Ritz:
        return low_rank.hermitian_step(A, basis, product, direction)

    def _assembled(
        self, A: Array, ritz: Ritz, moved: Array, threshold: float, slack: float, step: float
    ) -> tuple[Array, Array] | None:
        r, n = len(moved), len(A)
        U, shift = ritz.left[:, :r], slack / sqrt(n)
        Uh = U.conj().T
        if slack == inf:
            return hermitian_part((U * moved) @ Uh), threshold / step * np.eye(n, dtype=A.dtype)
        # This has the threshold for its eigenvalue along U, and is the lowered tail elsewhere.
        slope = A - hermitian_part((2 * ritz.residual(r) + U * (moved - shift)) @ Uh)
        slope.flat[:: n + 1] -= shift
        if not low_rank.eigenvalues_are_under(slope - (U * rough_norm(A)) @ Uh, threshold):
            return None
        return hermitian_part((U * moved) @ Uh), slope / step
