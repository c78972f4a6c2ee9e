"""Losses with kinks, for the subgradient methods."""

from functools import cached_property
from math import sqrt

import numpy as np
from numpy.typing import ArrayLike

from proxpgd._arrays import Array
from proxpgd._validate import Matrix
from proxpgd.losses.linear_model import LinearModel, signed_labels


class _Kinked(LinearModel):
    """A sum over rows of functions whose slopes lie in [−1, 1]."""

    @property
    def smooth(self) -> bool:
        """False."""
        return False

    @property
    def lipschitz(self) -> float:
        """``√n·‖A‖₂`` for n rows or, if that is less, the sum of the rows' norms."""
        return self._unit_slope_bound


class Hinge(_Kinked):
    """The loss ``Σ max(0, 1 − yᵢ·aᵢ·x)``, with labels ±1, or 0 and 1.

    A subgradient costs one product with ``A`` and one with its transpose.

    Examples
    --------
    >>> Hinge([[1.0], [-4.0]], [1, -1]).value_and_grad([0.5])
    (0.5, array([-1.]))
    """

    def __init__(self, A: Matrix, y: ArrayLike) -> None:
        super().__init__(A, "y", signed_labels(y))

    def _fit(self, z: Array, target: Array) -> tuple[float, Array]:
        shortfall = np.maximum(1 - target * z, 0.0)
        return float(shortfall.sum()), np.where(shortfall > 0, -target, 0.0)


class AbsoluteDeviation(_Kinked):
    """The loss ``‖Ax − b‖₁``.

    A subgradient costs one product with ``A`` and one with its transpose.

    Examples
    --------
    >>> AbsoluteDeviation([[1.0], [2.0]], [3.0, 0.0]).value_and_grad([1.0])
    (4.0, array([1.]))
    """

    def __init__(self, A: Matrix, b: ArrayLike) -> None:
        super().__init__(A, "b", b)

    def _fit(self, z: Array, target: Array) -> tuple[float, Array]:
        residual = z - target
        return float(np.abs(residual).sum()), np.sign(residual)


class MaxViolation(_Kinked):
    """The loss ``max(0, maxᵢ(aᵢ·x − bᵢ))``, which is zero exactly where ``Ax <= b``.

    A subgradient costs one product with ``A`` and one with its transpose.

    Examples
    --------
    >>> MaxViolation([[1.0, 0.0], [1.0, 1.0]], [0.0, 1.0]).value_and_grad([1.0, 3.0])
    (3.0, array([1., 1.]))
    """

    _is_sum = False

    def __init__(self, A: Matrix, b: ArrayLike) -> None:
        super().__init__(A, "b", b)

    @cached_property
    def lipschitz(self) -> float:
        """The largest norm of a row or, for a LinearOperator, ``‖A‖₂``."""
        lengths = self._map.row_norms
        return sqrt(self._map.squared_norm) if lengths is None else float(lengths.max())

    def _fit(self, z: Array, target: Array) -> tuple[float, Array]:
        excess = z - target
        worst, slopes = excess.argmax(), np.zeros(len(z))
        slopes[worst] = excess[worst] > 0
        return float(np.maximum(excess[worst], 0.0)), slopes
