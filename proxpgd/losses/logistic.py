"""The logistic loss."""

import numpy as np
from numpy.typing import ArrayLike

from proxpgd._arrays import Array
from proxpgd._validate import Matrix
from proxpgd.losses.linear_model import LinearModel, signed_labels


class Logistic(LinearModel):
    """The loss ``Σ log(1 + exp(−yᵢ·aᵢ·x))``, which does not overflow at any margin.

    A gradient costs one product with ``A`` and one with its transpose.

    Parameters
    ----------
    A
        An array, a sparse matrix or a LinearOperator. It is not copied, so do not change it later.
    y
        Labels: ±1, or 0 and 1.

    Examples
    --------
    >>> Logistic([[1.0], [-3.0]], [1, 0]).grad([0.0])
    array([-2.])
    """

    def __init__(self, A: Matrix, y: ArrayLike) -> None:
        super().__init__(A, "y", signed_labels(y))

    @property
    def smoothness(self) -> float:
        """``‖A‖₂² / 4``, or a little more."""
        return self._map.squared_norm / 4

    @property
    def lipschitz(self) -> float:
        """``√n·‖A‖₂`` for n rows or, if that is less, the sum of the rows' norms."""
        return self._unit_slope_bound

    def _fit(self, z: Array, target: Array) -> tuple[float, Array]:
        margins = target * z
        small = np.exp(-np.abs(margins))
        value = np.log1p(small).sum() - np.minimum(margins, 0.0).sum()
        return float(value), -target * np.where(margins > 0, small, 1.0) / (1 + small)
