"""The squared error."""

from math import isfinite

import numpy as np
from numpy.typing import ArrayLike

from proxpgd._arrays import Array, inner, squared_norm
from proxpgd._validate import Matrix
from proxpgd.losses.linear_model import LinearModel


class LeastSquares(LinearModel):
    """The loss ``½‖Ax − b‖²``, real or complex.

    A gradient costs one product with ``A`` and one with its adjoint.

    Parameters
    ----------
    A
        An array, a sparse matrix or a LinearOperator. It is not copied, so do not change it later.
        None is the identity: ``x`` then has the shape of ``b``, whatever that is, and an
        intercept is one number.
    b
        A vector, or a matrix, in which case ``x`` has as many columns.
    weights
        One for each row, not negative. If ``A`` is None, also one for each entry, such as a mask.
    intercept
        Whether to add the best constant to the predictions. It is not a part of ``x``, so it is
        never penalised; `Result.intercept` has it.
    offset
        Added to ``Ax``: a number, or one for each row or each prediction.

    Examples
    --------
    >>> LeastSquares([[2.0, 0.0], [0.0, 1.0]], [2.0, 2.0]).value_and_grad([0.0, 0.0])
    (4.0, array([-4., -2.]))
    """

    accepts_complex = True
    _is_quadratic = _of_residuals = True
    _largest_curvature = 1.0

    def __init__(
        self,
        A: Matrix | None,
        b: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        intercept: bool = False,
        offset: ArrayLike | None = None,
    ) -> None:
        super().__init__(A, "b", b, weights, intercept, offset, columns=True)

    @property
    def strong_convexity(self) -> float:
        """The smallest eigenvalue of ``AᴴA`` times the least weight; 0 if that is costly."""
        return 0.0 if self._centred else float(self._row_weights.min()) * self._map.squared_floor

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        residual = z - target
        return 0.5 * (residual * residual.conj()).real, residual

    def _total(self, z: Array, rows: Array | slice = slice(None)) -> tuple[float, Array]:
        residual = z - self._target[rows]
        if self._weights is None:
            return 0.5 * squared_norm(residual), residual
        slopes = (residual.T * self._weights[rows]).T
        if isfinite(value := 0.5 * inner(slopes, residual)):
            return value, slopes
        return super()._total(z, rows)  # A row of weight 0 may have overflowed.

    def _curvature(self, z: Array, target: Array) -> Array:
        return np.ones(len(z))

    def _best_shift(self, z: Array) -> Array:
        return np.asarray(np.average(self._target - z, 0, self._weights))
