"""The squared error."""

from numpy.typing import ArrayLike

from proxpgd._arrays import Array, inner
from proxpgd._validate import Matrix
from proxpgd.losses.linear_model import LinearModel


class LeastSquares(LinearModel):
    """The loss ``½‖Ax − b‖²``, real or complex.

    A gradient costs one product with ``A`` and one with its adjoint.

    Parameters
    ----------
    A
        An array, a sparse matrix or a LinearOperator. It is not copied, so do not change it later.
    b
        A vector, or a matrix, in which case ``x`` has as many columns.

    Examples
    --------
    >>> LeastSquares([[2.0, 0.0], [0.0, 1.0]], [2.0, 2.0]).value_and_grad([0.0, 0.0])
    (4.0, array([-4., -2.]))
    """

    accepts_complex = True

    def __init__(self, A: Matrix, b: ArrayLike) -> None:
        super().__init__(A, "b", b, columns=True)

    @property
    def smoothness(self) -> float:
        """``‖A‖₂²``, or a little more."""
        return self._map.squared_norm

    @property
    def strong_convexity(self) -> float:
        """The smallest eigenvalue of ``AᴴA``, or 0 where that would be costly to find."""
        return self._map.squared_floor

    def _fit(self, z: Array, target: Array) -> tuple[float, Array]:
        residual = z - target
        return 0.5 * inner(residual, residual), residual
