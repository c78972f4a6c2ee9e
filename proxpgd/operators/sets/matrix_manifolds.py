"""Nonconvex sets of matrices, given by their singular values."""

import numpy as np

from proxpgd._arrays import Array, Shape, directions, flat
from proxpgd.linalg import routines
from proxpgd.operators.base import Step
from proxpgd.operators.calculus.spectral import OnSingularValues, check_matrix
from proxpgd.operators.derivatives.linearized import Linearized, Link
from proxpgd.operators.derivatives.spectral import on_singular_values
from proxpgd.operators.indicator import Indicator
from proxpgd.operators.registry import register
from proxpgd.operators.sets.point import Point
from proxpgd.operators.sets.sparse import L0Ball, count


def _decompose(v: Array) -> tuple[Array, Array, Array]:
    """Return the thin SVD of a stack. Its choice at a tie depends on the values of a matrix alone.

    LAPACK would also go by the type of the array, and by the signs of its zeros.
    """
    v = v + 0.0
    U, values, Vh = routines.svd(v, full_matrices=False)
    if v.dtype.kind == "c" and (real := ~flat(v.imag).any(axis=1)).any():
        U[real], values[real], Vh[real] = routines.svd(v.real[real], full_matrices=False)
    return U, values, Vh


@register("bounded_rank")
class BoundedRank(OnSingularValues, Indicator):
    """The set of matrices of rank at most ``rank``, real or complex.

    It is not convex. Among equal singular values, those that LAPACK lists first are kept.

    :Algorithm: truncated singular value decomposition (Eckart and Young, 1936)
    :Cost: O(m·n·min(m, n))

    Examples
    --------
    >>> BoundedRank(1).project([[3.0, 0.0], [0.0, 1.0]])
    array([[3., 0.],
           [0., 0.]])
    """

    convex = False
    _homogeneous = True

    def __init__(self, rank: int) -> None:
        self.rank = count("rank", rank)
        self._inner = L0Ball(self.rank)

    def _prox_stack(self, v: Array, step: Step) -> Array:
        if (r := self.rank) >= min(v.shape[1:]):
            return v.copy()
        U, values, Vh = _decompose(v)
        if not np.isfinite(values).all():
            raise ValueError("the spectrum of the matrix overflows; rescale the data")
        return np.asarray((U[:, :, :r] * values[:, None, :r]) @ Vh[:, :r])


@register("stiefel")
class Stiefel(Indicator):
    """The set of matrices with orthonormal columns, ``XᴴX = I``, real or complex.

    It is not convex. A matrix with dependent columns has many nearest points, and gets the one that
    LAPACK's singular vectors give. There must be no more columns than rows.

    :Algorithm: the polar factor, by singular value decomposition (Fan and Hoffman, 1955)
    :Cost: O(m·n²)

    Examples
    --------
    >>> Stiefel().project([[3.0], [4.0]])
    array([[0.6],
           [0.8]])
    """

    convex = False
    accepts_complex = True
    _ndim = 2
    _batched = True

    def _check_point(self, shape: Shape) -> None:
        check_matrix(type(self).__name__, shape, square=False)
        if shape[0] < shape[1]:
            raise ValueError(
                f"the set is empty: {shape[1]} columns of length {shape[0]} cannot be orthonormal; "
                "for orthonormal rows, project the transpose"
            )

    def _project(self, v: Array) -> Array:
        U, _, Vh = _decompose(directions(v))  # The scale does not matter, and could overflow.
        return np.asarray(U @ Vh)

    def _links(self, at: Linearized) -> list[Link]:
        return [on_singular_values(at.v, 1.0, Point(1.0), convex=False)]
