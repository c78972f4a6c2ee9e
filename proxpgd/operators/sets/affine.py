"""Affine sets and subspaces."""

from functools import cached_property
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import EPS, Array, Shape, directions, flat, norms
from proxpgd._imports import sparse
from proxpgd._validate import Matrix
from proxpgd.operators import conic
from proxpgd.operators.base import Expression
from proxpgd.operators.complex_forms import complex_too
from proxpgd.operators.conic import Block
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.derivatives import jacobians, partials
from proxpgd.operators.derivatives.linearized import Linearized, Map, Product
from proxpgd.operators.pieces import Pieces, Row, linear_rows
from proxpgd.operators.registry import register
from proxpgd.operators.sets.equations import Equations, are_plainly_solvable, refined
from proxpgd.operators.sets.planes import BetweenPlanes

_ARITHMETIC = 32 * EPS
# A unit vector with no more than this inside a subspace counts as orthogonal to it.
_ORTHOGONAL = 1e-11


def _by_level(at: Linearized, name: str) -> Map:
    return partials.right_side(at, at.g.A, np.ones((1, len(at.g.b)), bool))


@register("affine")
class Affine(ConvexSet):
    """The set ``Ax = b``.

    ``A`` is dense or sparse, and its rows may be redundant. A sparse ``A`` of over 2²⁰ entries
    stays sparse, and must have a condition number under about 1e6.

    :Algorithm: one SVD, or one sparse LU of AAᵀ with refinement
    :Cost: O(rank·d)

    Examples
    --------
    >>> Affine([[1, 1], [2, 2]], [1, 2]).project([0, 0])
    array([0.5, 0.5])
    """

    accepts_complex = True
    _any_array = True
    _batched = True
    _partials = {"b": _by_level}

    def __init__(self, A: Matrix, b: ArrayLike) -> None:
        self.A = _validate.matrix("A", A, allow_complex=True, copy=True)
        self.b = np.atleast_1d(_validate.parameter("b", b, allow_complex=True))
        _validate.require_rows("b", self.b, self.A.shape[0])
        self._shape = (self.A.shape[1],)
        self._is_complex = "c" in (self.A.dtype.kind, self.b.dtype.kind)
        # The factors can wait for their first use if they are dense, and can show no fault.
        self._any_array = are_plainly_solvable(self.A, self.b) or self._equations.dense

    @cached_property
    def _equations(self) -> Equations:
        return Equations(self.A, self.b)

    def _project(self, v: Array) -> Array:
        return self._equations.project(v)

    def _contains(self, x: Array, slack: Array) -> Array:
        # Rows that are nearly dependent may hold to rounding at a point far from its projection.
        X, magnitudes = flat(x).T, abs(self.A)
        terms = _ARITHMETIC * (magnitudes @ np.abs(X) + np.abs(self.b)[:, None])
        misses = np.abs(self.A @ X - self.b[:, None])
        holds = (misses <= terms).all(axis=0) & (terms < inf).all(axis=0)
        return np.asarray(holds if holds.all() else holds | super()._contains(x, slack))

    def _support(self, y: Array) -> Array:
        return self._equations.support(y)

    def _diameter(self, shape: Shape) -> float:
        return 0.0 if self._equations.unique else inf

    def _pieces(self, shape: Shape) -> Pieces | None:
        return linear_rows(self.A, self.b, equation=True)

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        levels = conic.in_parts(self.b, conic.like(shape, self.b.shape))
        return [Block(conic.on_parts(self.A, shape), levels)]

    def _jacobian_stack(self, at: Linearized) -> Product:
        return jacobians.on_rows(lambda u: u - self._equations.row_part(u))

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        from proxpgd.operators.cvxpy_terms import constant

        return [constant(self.A) @ x == constant(self.b)] if len(self.b) else []


@register("hyperplane")
class Hyperplane(BetweenPlanes):
    """The set ``Σ aᵢ·xᵢ = b``. A complex ``a`` is not conjugated, as in `Affine`.

    :Algorithm: a move along the normal
    :Cost: O(d)

    Examples
    --------
    >>> Hyperplane([1.0, 0.0], 1.0).project([3.0, 2.0])
    array([1., 2.])
    """

    accepts_complex = True

    def __init__(self, a: ArrayLike, b: complex) -> None:
        self.a = np.atleast_1d(_validate.parameter("a", a, allow_complex=True))
        level = _validate.parameter("b", b, allow_complex=True)
        if level.size != 1 or self.a.size == 0:
            raise ValueError(
                f"a must have entries and b must be one number, got shapes {self.a.shape} and "
                f"{level.shape}; for several equations use Affine"
            )
        self.b = level.item()
        self._place(self.a, self.b, self.b)

    def _pieces(self, shape: Shape) -> Pieces | None:
        return Pieces(rows=(Row(self.a, self.b, True),))

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        row = conic.on_parts(self.a.reshape(1, -1), shape)
        return [Block(row, conic.in_parts(self.b, conic.like(shape, (1,))))]

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        from proxpgd.operators.cvxpy_terms import constant

        return [constant(self.a.ravel()) @ x == constant(self.b)]


@register("span")
class Span(ConvexSet):
    """The set ``{Qz}``. The columns of ``Q`` need not be orthonormal or independent.

    A vector stands for a single column.

    :Algorithm: one factorisation, as for Affine
    :Cost: O(rank·d)

    Examples
    --------
    >>> Span([[1.0, 2.0], [1.0, 2.0]]).project([1.0, 3.0])
    array([2., 2.])
    """

    accepts_complex = True
    _any_array = True
    _batched = True

    def __init__(self, Q: Matrix) -> None:
        if not sparse.issparse(Q) and (Q := _validate.floating("Q", Q)).ndim == 1:
            Q = Q[:, None]
        self.Q = _validate.matrix("Q", Q, allow_complex=True, copy=True)
        if self.Q.shape[0] == 0:
            raise ValueError(f"Q must have at least one row, got shape {self.Q.shape}")
        self._shape = (self.Q.shape[0],)
        self._is_complex = self.Q.dtype.kind == "c"
        equations = Equations(self.Q.conj().T, np.zeros(self.Q.shape[1]))
        self._inside, self._any_array = equations.row_part, equations.dense

    def _project(self, v: Array) -> Array:
        return refined(lambda x, scale: self._inside(x), v)

    def _support(self, y: Array) -> Array:
        return np.where(norms(self._inside(directions(y))) <= _ORTHOGONAL, 0.0, inf)

    def _diameter(self, shape: Shape) -> float:
        return inf if abs(self.Q).sum() else 0.0

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        return [Block(conic.entries(shape), B=-conic.on_parts(self.Q, shape))]

    def _jacobian_stack(self, at: Linearized) -> Product:
        return jacobians.on_rows(self._inside)

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        import cvxpy as cp

        from proxpgd.operators.cvxpy_terms import constant

        z = cp.Variable(self.Q.shape[1], complex=x.is_complex() or self._is_complex)
        return [x == constant(self.Q) @ z]
