"""The convex quadratic, as a penalty."""

from functools import cached_property, lru_cache, partial
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import EPS, Array, Shape, norms, peak
from proxpgd._imports import sparse
from proxpgd._validate import Matrix
from proxpgd.linalg import routines
from proxpgd.linalg.graded import eigensystem
from proxpgd.linalg.semidefinite import quadratic_form
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model, Operator
from proxpgd.operators.calculus.spectral import check_matrix
from proxpgd.operators.complex_forms import complex_too
from proxpgd.operators.conic import Block
from proxpgd.operators.derivatives import jacobians
from proxpgd.operators.derivatives.linearized import (
    Linearized,
    Map,
    Product,
    broadcasting,
    reshaping,
)
from proxpgd.operators.registry import register
from proxpgd.operators.rounding import allowance

# A sparse matrix up to this order is decomposed as a dense one, which serves every step.
_LARGEST_DENSIFIED = 500
# The diagonal of a sparse Q may have to rise by this share of itself, for the rounding in Q.
_SEMIDEFINITE = 1e-12
_REFINEMENTS = 3


def _by_c(at: Linearized, name: str) -> Map:
    shape = at.v.shape
    return at.along_slope(1.0) @ broadcasting(shape[1:], shape) @ reshaping(at.g._shape, shape[1:])


@register("quadratic_penalty")
class QuadraticPenalty(Operator):
    """The function ``½·xᵀQx + cᵀx``, or ``½·xᴴQx + Re cᴴx`` if anything is complex.

    ``Q`` must be Hermitian and positive semidefinite, to rounding, and its variables may be in any
    units. A dense ``Q`` is decomposed once for all steps. A sparse one above order 500 stays
    sparse: it is factorised for each new step, at a cost that depends on the fill-in, and the last
    two factors are kept.

    :Algorithm: one eigendecomposition, or a sparse factorisation of ``I + step·Q``
    :Cost: O(d²) after O(d³) once, if dense

    Examples
    --------
    >>> QuadraticPenalty([[1.0, 0.0], [0.0, 3.0]], [1.0, 0.0]).prox([5.0, 4.0])
    array([2., 1.])
    """

    accepts_complex = True
    _batched = True
    _partials = {"c": _by_c}

    def __init__(self, Q: Matrix, c: ArrayLike | None = None) -> None:
        given, Q = Q, _validate.matrix("Q", Q, allow_complex=True, copy=True)
        order = Q.shape[0]
        if Q.shape[1] != order:
            raise ValueError(f"Q must be square, got shape {Q.shape}")
        self.c = None if c is None else _validate.parameter("c", c, allow_complex=True)
        self._linear = np.zeros(order) if self.c is None else self.c
        _validate.require_rows("c", self._linear, order)
        self._shape = (order,)
        self._is_complex = "c" in (Q.dtype.kind, self._linear.dtype.kind)
        if not sparse.issparse(Q):
            check_matrix("a dense Q", Q.shape, square=True)
        self.Q = H = quadratic_form(Q, given)
        stays_sparse = sparse.issparse(H) and order > _LARGEST_DENSIFIED
        self._solver = _Sparse(H) if stays_sparse else _Dense(H)
        self._modulus = self._solver.floor

    def _prox(self, v: Array, step: float) -> Array:
        return self._solver.resolve(v if self.c is None else v - step * self.c, step)

    def _value(self, x: Array) -> Array:
        return np.asarray(np.vecdot(x, (self.Q @ x.T).T / 2 + self._linear).real)

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        y = y.reshape(len(y), -1)
        energy, outside = self._solver.invert(y - self._linear)
        return np.where(outside <= allowance(y, slack, peak(self._linear)), energy / 2, inf)

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        c = conic.in_parts(self._linear, conic.like(shape, self._linear.shape))
        squares = Block(conic.on_parts(self._solver.root(), shape), softness=1.0)
        return [Block(conic.entries(shape), least=c, most=c), squares]

    def _jacobian_stack(self, at: Linearized) -> Product:
        return jacobians.on_rows(lambda u: self._solver.resolve(u, at.step))

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        H, c = self.Q, self._linear
        if x.is_complex() or self._is_complex:
            x = cp.hstack([cp.real(x), cp.imag(x)] if x.is_complex() else [x, np.zeros(x.size)])
            H, c = sparse.csr_array(H), np.concatenate([c.real, c.imag])
            H = sparse.block_array([[H.real, -H.imag], [H.imag, H.real]], format="csc")
        return cp.quad_form(x, H, assume_PSD=True) / 2 + c @ x, []


class _Dense:
    """The eigendecomposition of Q."""

    def __init__(self, H: Matrix) -> None:
        dense = H.toarray() if sparse.issparse(H) else H
        self._values, self._vectors, self._null, self.floor = eigensystem(dense)

    def root(self) -> Array:
        """Return B with ``BᴴB = Q``."""
        return np.asarray((self._vectors * np.sqrt(self._values))[:, ~self._null].conj().T)

    def _coordinates(self, v: Array) -> Array:
        return np.asarray((v.conj() @ self._vectors).conj())

    def resolve(self, v: Array, step: float) -> Array:
        """Apply ``(I + step·Q)⁻¹`` to each row."""
        return np.asarray((self._coordinates(v) / (1 + step * self._values)) @ self._vectors.T)

    def invert(self, y: Array) -> tuple[Array, Array]:
        """Return ``yᴴQ⁺y`` for each row, and its distance from the range of Q."""
        z = self._coordinates(y)
        energy = norms(z * np.where(self._null, 0.0, self._values**-0.5)) ** 2
        return energy, norms(z * self._null)


class _Sparse:
    """Sparse factorisations of Q plus diagonal matrices."""

    floor = 0.0

    def __init__(self, H: Matrix) -> None:
        self._H = H = sparse.csc_array(H)
        sums, diagonal = abs(H).sum(axis=1), H.diagonal().real
        largest = float(sums.max()) or 1.0
        self._factor = lru_cache(maxsize=2)(partial(_resolvent, H, _SEMIDEFINITE * largest))
        noise = 4 * EPS * largest
        self._shifts = np.where(diagonal > 0, _SEMIDEFINITE * diagonal, noise)
        if (2 * diagonal + self._shifts >= sums).all() or self._shifted is not None:
            return
        # As for a dense Q, small entries may be no more than the rounding of the large ones.
        self._shifted = _factorised(H, 2 * (self._shifts + noise))
        if self._shifted is None:
            raise ValueError("Q must be positive semidefinite, but it has a negative eigenvalue")

    @cached_property
    def _shifted(self) -> Any:
        return _factorised(self._H, 2 * self._shifts)

    def root(self) -> Any:
        """Return a sparse B whose ``BᴴB`` is Q with its slightly raised diagonal."""
        U = self._shifted.U
        return (sparse.diags_array(U.diagonal().real ** -0.5) @ U[:, self._shifted.perm_c]).tocsr()

    def _solve(self, factor: Any, v: Array) -> Array:
        if v.dtype.kind == "c" and self._H.dtype.kind != "c":
            return self._solve(factor, v.real) + 1j * self._solve(factor, v.imag)
        return np.asarray(factor.solve(v.T).T)

    def resolve(self, v: Array, step: float) -> Array:
        """Apply ``(I + step·Q)⁻¹`` to each row."""
        if (factor := self._factor(step)) is None:
            raise ValueError(
                f"I + step·Q is singular to rounding at step {step}; take a smaller one"
            )
        return self._solve(factor, v)

    def invert(self, y: Array) -> tuple[Array, Array]:
        """Return ``yᴴQ⁺y`` for each row, and a bound on its distance from the range of Q."""
        z, residual = np.zeros_like(y), y
        for _ in range(_REFINEMENTS):  # These remove the bias of the shift.
            z = z + self._solve(self._shifted, residual)
            residual = y - (self._H @ z.T).T
        return np.vecdot(z, y + residual).real, norms(residual)


def _resolvent(H: Matrix, shift: float, step: float) -> Any:
    """Factorise ``I + step·H``, or return None if the rounding of H decides the result."""
    if step * shift > 1:
        lowered = H - _SEMIDEFINITE * sparse.diags_array(H.diagonal())
        if _factorised(step * lowered, 1.0) is None:
            return None
    return _factorised(step * H, 1.0)


def _factorised(H: Matrix, shift: Array | float) -> Any:
    """Factorise ``H + diag(shift)`` with diagonal pivots, or return None unless it is definite."""
    A = sparse.csc_array(H + sparse.diags_array(np.broadcast_to(shift, H.shape[0])))
    try:
        factor = routines.splu(
            A, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # A pivot is exactly zero.
        return None
    pivots = factor.U.diagonal().real
    definite = ((pivots > 0) & (pivots < inf)).all()
    return factor if definite and np.array_equal(factor.perm_r, factor.perm_c) else None
