"""Losses with kinks."""

from dataclasses import replace
from functools import cached_property
from math import sqrt

import numpy as np
from numpy.typing import ArrayLike

from proxpgd._arrays import Array
from proxpgd._validate import Matrix
from proxpgd.losses import intercepts
from proxpgd.losses.linear_model import LinearModel, signed_labels
from proxpgd.losses.oracles import LinearForm
from proxpgd.operators.base import Operator


class _PiecewiseLinear(Operator):
    """``Σ max(left·r, right·r)`` for ``r = z − kink``, where ``left <= 0 <= right``."""

    def __init__(self, kink: Array, left: Array, right: Array) -> None:
        self.kink, self.left, self.right = kink, left, right

    def _prox(self, v: Array, step: float) -> Array:
        return np.asarray(v - np.clip(v - self.kink, step * self.left, step * self.right))

    def _value(self, x: Array) -> float:
        return float(np.maximum(self.left * (x - self.kink), self.right * (x - self.kink)).sum())

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        inside = ((self.left - slack <= y) & (y <= self.right + slack)).all(axis=1)
        return np.where(inside, y @ self.kink, np.inf)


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
        form = super()._form()
        if self._centred or not self._is_sum:
            return form
        (first, rise), w = self._slopes(), self._row_weights
        kinks = self._less_offset(self._target)
        return replace(form, operator=_PiecewiseLinear(kinks, w * first, w * (first + rise)))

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

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        excess = z - target
        worst, slopes = excess.argmax(), np.zeros(len(z))
        slopes[worst] = excess[worst] > 0
        return np.maximum(excess[worst], 0.0), slopes
