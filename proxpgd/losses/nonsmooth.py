"""Losses with kinks, for the subgradient methods."""

from functools import cached_property
from math import sqrt

import numpy as np
from numpy.typing import ArrayLike

from proxpgd._arrays import Array, Shape
from proxpgd._validate import Matrix
from proxpgd.linalg.hessians import Hessian, Ridge
from proxpgd.losses import intercepts
from proxpgd.losses.base import Kinks, Loss
from proxpgd.losses.linear_model import LinearModel, signed_labels


class _Flat(Loss):
    """The loss 0."""

    _floor, _is_quadratic = 0.0, True

    def __init__(self, shape: Shape) -> None:
        self._shape = shape

    @property
    def shape(self) -> Shape:
        return self._shape

    @property
    def smoothness(self) -> float:
        return 0.0

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        return 0.0, np.zeros_like(x)

    def _hessian(self, dual: Array, image: object, damping: float) -> Hessian:
        return Ridge(np.zeros(dual.size))


class _Kinked(LinearModel):
    """A sum over rows of functions with one kink each, and slopes in [−1, 1]."""

    _steepest = 1.0

    @property
    def smooth(self) -> bool:
        """False."""
        return False

    def _slopes(self) -> tuple[Array | float, float]:
        """Return each row's slope under its kink, which lies at the target, and its rise there."""
        raise NotImplementedError

    def _balance(self, z: Array) -> tuple[Array, Array]:
        """Return the best intercept, and the subgradient there whose entries sum to 0."""
        (first, rise), w = self._slopes(), self._row_weights
        shift, shares = intercepts.by_quantile(self._target - z, rise * w, -np.sum(w * first))
        return shift, w * (first + rise * shares)

    def _separated(self) -> tuple[Loss, list[Kinks]] | None:
        if self._centred or not self._is_sum:
            return None
        (first, rise), w = self._slopes(), self._row_weights
        return _Flat(self.shape), [
            Kinks(self._map.matrix, self._target, w * first, w * (first + rise))
        ]

    def _best_shift(self, z: Array) -> Array:
        return self._balance(z)[0]

    def _score(self, x: Array, image: Array) -> tuple[float, Array]:
        if not self._centred:
            return self._total(image)
        shift, slopes = self._balance(image)
        return self._total(image + shift)[0], slopes


class Hinge(_Kinked):
    """The loss ``Σ max(0, 1 − yᵢ·aᵢ·x)``, with labels ±1, or 0 and 1.

    For the cost and the parameters, see `Logistic`.

    Examples
    --------
    >>> Hinge([[1.0], [-4.0]], [1, -1]).value_and_grad([0.5])
    (0.5, array([-1.]))
    """

    def __init__(
        self, A: Matrix, y: ArrayLike, *, weights: ArrayLike | None = None, intercept: bool = False
    ) -> None:
        super().__init__(A, "y", signed_labels(y), weights, intercept)
        self._require_both_signs()

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        shortfall = np.maximum(1 - target * z, 0.0)
        return shortfall, np.where(shortfall > 0, -target, 0.0)

    def _slopes(self) -> tuple[Array | float, float]:
        return np.minimum(-self._target, 0.0), 1.0


class AbsoluteDeviation(_Kinked):
    """The loss ``‖Ax − b‖₁``.

    For the cost and the parameters, see `LeastSquares`.

    Examples
    --------
    >>> AbsoluteDeviation([[1.0], [2.0]], [3.0, 0.0]).value_and_grad([1.0])
    (4.0, array([1.]))
    """

    def __init__(
        self, A: Matrix, b: ArrayLike, *, weights: ArrayLike | None = None, intercept: bool = False
    ) -> None:
        super().__init__(A, "b", b, weights, intercept)

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        residual = z - target
        return np.abs(residual), np.sign(residual)

    def _slopes(self) -> tuple[Array | float, float]:
        return -1.0, 2.0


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

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        excess = z - target
        worst, slopes = excess.argmax(), np.zeros(len(z))
        slopes[worst] = excess[worst] > 0
        return np.maximum(excess[worst], 0.0), slopes
