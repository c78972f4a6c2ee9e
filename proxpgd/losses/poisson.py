"""The Poisson loss."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, xlogy

from proxpgd import _validate
from proxpgd._arrays import Array
from proxpgd._validate import Matrix
from proxpgd.losses.linear_model import LinearModel


class Poisson(LinearModel):
    """The loss ``Σ exp(aᵢ·x) − yᵢ·aᵢ·x``, for counts or rates ``y >= 0``.

    It has no smoothness constant. For the cost and the other parameters, see `LeastSquares`.

    Examples
    --------
    >>> Poisson([[1.0]], [3.0]).value_and_grad([0.0])
    (1.0, array([-2.]))
    """

    def __init__(
        self, A: Matrix, y: ArrayLike, *, weights: ArrayLike | None = None, intercept: bool = False
    ) -> None:
        super().__init__(A, "y", _validate.parameter("y", y, non_negative=True), weights, intercept)
        y, w = self._target, self._row_weights
        self._floor, self._count = float(w @ (y - xlogy(y, y))), w @ y
        if intercept and self._count == 0:
            raise ValueError("an intercept needs a positive count in a row with a positive weight")

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):
            rates = np.exp(z)
        return rates - target * z, rates - target

    def _bend(self, z: Array, target: Array) -> Array:
        return np.asarray(np.exp(z))

    def _best_shift(self, z: Array) -> Array:
        return np.asarray(np.log(self._count) - logsumexp(z, b=self._weights))
