"""Losses with kinks."""

from dataclasses import replace
from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array
from proxpgd._validate import Matrix
from proxpgd.losses import intercepts
from proxpgd.losses.linear_model import LinearModel, signed_labels
from proxpgd.losses.oracles import LinearForm
from proxpgd.losses.piecewise_linear import BestShift, LargestExcess, PiecewiseLinear
from proxpgd.operators.base import Operator


class _Kinked(LinearModel):
    """A sum over rows of functions with one kink each, and slopes in [−1, 1]."""

    _largest_slope = 1.0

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

    def _form(self) -> LinearForm:
        return replace(super()._form(), operator=self._operator(self._less_offset(self._target)))

    def _operator(self, kinks: Array) -> Operator:
        (first, rise), w = self._slopes(), self._row_weights
        return (BestShift if self._centred else PiecewiseLinear)(
            kinks, w * first, w * (first + rise)
        )

    def _best_shift(self, z: Array) -> Array:
        return self._balance(z)[0]

    def _at_best_shift(self, z: Array) -> tuple[float, Array]:
        shift, slopes = self._balance(z)
        return self._total(z + shift)[0], slopes


class Hinge(_Kinked):
    """The loss ``Σ max(0, 1 − yᵢ·aᵢ·x)``, with labels ±1, or 0 and 1.

    For the cost and the parameters, see `Logistic`.

    Examples
    --------
    >>> Hinge([[1.0], [-4.0]], [1, -1]).value_and_grad([0.5])
    (0.5, array([-1.]))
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
        super().__init__(A, "y", signed_labels(y), weights, intercept, offset)
        self._require_both_signs()

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        violation = np.maximum(1 - target * z, 0.0)
        return violation, np.where(violation > 0, -target, 0.0)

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

    _of_residuals = True

    def __init__(
        self,
        A: Matrix | None,
        b: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        intercept: bool = False,
        offset: ArrayLike | None = None,
    ) -> None:
        super().__init__(A, "b", b, weights, intercept, offset)

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        residual = z - target
        return np.abs(residual), np.sign(residual)

    def _slopes(self) -> tuple[Array | float, float]:
        return -1.0, 2.0


class Quantile(_Kinked):
    """The pinball loss ``Σ max(q·rᵢ, (q − 1)·rᵢ)`` with ``r = b − Ax``, for ``0 < q < 1``.

    It fits the q-th quantile of b (Koenker and Bassett, 1978). For the cost and the other
    parameters, see `LeastSquares`.

    Examples
    --------
    >>> Quantile([[1.0], [2.0]], [3.0, 0.0], 0.75).value_and_grad([1.0])
    (2.0, array([-0.25]))
    """

    _of_residuals = True

    def __init__(
        self,
        A: Matrix | None,
        b: ArrayLike,
        q: float,
        *,
        weights: ArrayLike | None = None,
        intercept: bool = False,
        offset: ArrayLike | None = None,
    ) -> None:
        super().__init__(A, "b", b, weights, intercept, offset)
        self._q = _validate.number("q", q)
        if not 0 < self._q < 1:
            raise ValueError(f"q must lie strictly between 0 and 1, got {q!r}")

    def _arguments(self) -> tuple[Any, ...]:
        return *super()._arguments(), self._q

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        slopes = (z > target) - self._q * (z != target)
        return slopes * (z - target), slopes

    def _slopes(self) -> tuple[Array | float, float]:
        return -self._q, 1.0


class MaxViolation(_Kinked):
    """The loss ``max(0, maxᵢ(aᵢ·x − bᵢ))``, which is zero exactly where ``Ax <= b``.

    A subgradient costs one product with ``A`` and one with its transpose.

    Examples
    --------
    >>> MaxViolation([[1.0, 0.0], [1.0, 1.0]], [0.0, 1.0]).value_and_grad([1.0, 3.0])
    (3.0, array([1., 1.]))
    """

    _is_sum = False

    def __init__(self, A: Matrix | None, b: ArrayLike, *, offset: ArrayLike | None = None) -> None:
        super().__init__(A, "b", b, offset=offset)

    @cached_property
    def lipschitz(self) -> float:
        """The largest norm of a row or, for a LinearOperator, ``‖A‖₂``."""
        lengths = self._map.row_norms
        return sqrt(self._map.squared_norm) if lengths is None else float(lengths.max())

    def _operator(self, kinks: Array) -> Operator:
        return LargestExcess(kinks)

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        excess = z - target
        worst, slopes = excess.argmax(), np.zeros(len(z))
        slopes[worst] = excess[worst] > 0
        return np.maximum(excess[worst], 0.0), slopes
