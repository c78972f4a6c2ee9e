"""The Poisson loss."""

from functools import cached_property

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
        self,
        A: Matrix | None,
        y: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        intercept: bool = False,
        offset: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            A, "y", _validate.parameter("y", y, non_negative=True), weights, intercept, offset
        )
        self._count = self._row_weights @ self._target
        if intercept and self._count == 0:
            raise ValueError("an intercept needs a positive count in a row with a positive weight")

    @cached_property
    def _floor(self) -> float:  # type: ignore[override]
        return float(self._row_weights @ (self._target - xlogy(self._target, self._target)))

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):
            rates = np.exp(z)
        return rates - target * z, rates - target

    def _curvature(self, z: Array, target: Array) -> Array:
        return np.asarray(np.exp(z))

    def _best_shift(self, z: Array) -> Array:
        return np.asarray(np.log(self._count) - logsumexp(z, b=self._weights))
