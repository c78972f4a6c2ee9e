"""The logistic loss, for two classes or several."""

from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array
from proxpgd._formula import exp, log1p, minimum, where
from proxpgd._validate import Matrix
from proxpgd.linalg.maps import Identity
from proxpgd.losses import intercepts
from proxpgd.losses.elementary import evaluate
from proxpgd.losses.linear_model import LinearModel, signed_labels
from proxpgd.losses.margins import Margins


def _odds(z: Any) -> Any:
    """Return the odds of the less likely label, which cannot overflow."""
    return exp(-abs(z))


def _value(z: Any, y: Any, odds: Any) -> Any:
    return log1p(odds) - minimum(y * z, 0.0)


def _slope(z: Any, y: Any, odds: Any) -> Any:
    return -y * where(y * z > 0, odds, 1.0) / (1 + odds)


class Logistic(LinearModel):
    """The loss ``Σ log(1 + exp(−yᵢ·aᵢ·x))``, which does not overflow at any margin.

    A gradient costs one product with ``A`` and one with its transpose.

    Parameters
    ----------
    A
        An array, a sparse matrix or a LinearOperator. It is not copied, so do not change it later.
        None is the identity.
    y
        Labels: ±1, or 0 and 1.
    weights
        One for each row, not negative.
    intercept
        Whether to add the best constant to the predictions. It is not a part of ``x``, so it is
        never penalised; `Result.intercept` has it.
    offset
        Added to ``Ax``: a number, or one for each row or each prediction.

    Examples
    --------
    >>> Logistic([[1.0], [-3.0]], [1, 0]).grad([0.0])
    array([-2.])
    """

    _largest_slope, _largest_curvature = 1.0, 0.25
    _has_margins = True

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
        odds = evaluate(_odds, z)
        return evaluate(_value, z, target, odds), evaluate(_slope, z, target, odds)

    def _curvature(self, z: Array, target: Array) -> Array:
        odds = evaluate(_odds, z)
        return np.asarray(odds / (1 + odds) ** 2)

    def _margins(self) -> Margins:
        rows = np.flatnonzero(weights := self._row_weights)
        return Margins(rows, self._target[rows], weights[rows], np.zeros(len(rows), bool))

    def _best_shift(self, z: Array) -> Array:
        found = intercepts.by_odds(z, self._target, self._row_weights)
        return super()._best_shift(z) if found is None else found[0]

    def _derivative(self, z: Array) -> Array:
        if self._centred:
            found = intercepts.by_odds(z, self._target, self._row_weights)
            return super()._derivative(z) if found is None else found[1]
        slopes = evaluate(_slope, z, self._target, evaluate(_odds, z))
        return slopes if self._weights is None else self._weights * slopes


class Multinomial(LinearModel):
    """The loss ``Σ log Σₖ exp(aᵢ·xₖ) − aᵢ·x_{yᵢ}``, where ``x`` has a column for each class.

    A gradient costs one product with ``A`` and one with its transpose.

    Parameters
    ----------
    A
        An array, a sparse matrix or a LinearOperator. It is not copied, so do not change it later.
        None is the identity.
    y
        Classes, numbered from 0. There are at least two, and the largest number sets how many.
    weights
        One for each row, not negative.
    intercept
        Whether to add the best constant to the predictions. It is not a part of ``x``, so it is
        never penalised; `Result.intercept` has it.
    offset
        Added to ``Ax``: a number, or one for each row or each prediction.

    Examples
    --------
    >>> Multinomial([[2.0]], [1]).grad([[0.0, 0.0]])
    array([[ 1., -1.]])
    """

    _largest_slope, _largest_curvature = sqrt(2), 0.5
    _has_margins = True

    def __init__(
        self,
        A: Matrix | None,
        y: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        intercept: bool = False,
        offset: ArrayLike | None = None,
    ) -> None:
        labels = _validate.finite_array("y", y)
        if labels.ndim != 1 or ((labels < 0) | (labels % 1 != 0)).any():
            raise ValueError("the classes y must be a vector of whole numbers, from 0 up")
        if (classes := int(labels.max(initial=1)) + 1) > max(2 * len(labels), 1000):
            raise ValueError(f"y has {classes} classes for {len(labels)} rows; number them from 0")
        A = Identity(len(labels)) if A is None else A
        super().__init__(
            A, "y", labels[:, None] == np.arange(classes), weights, intercept, offset, columns=True
        )
        if intercept and not (self._row_weights @ self._target).all():
            raise ValueError("an intercept needs every class among the rows with a positive weight")

    def _arguments(self) -> tuple[Array, ...]:
        return (self._target.argmax(axis=1),)

    def _margins(self) -> Margins:
        """Each is the lead of a row's own class over another."""
        weights, classes = self._row_weights, self._target.shape[1]
        rivals = np.flatnonzero((self._target == 0) & (weights > 0)[:, None])
        rows, count = rivals // classes, len(rivals)
        own = classes * rows + self._target.argmax(axis=1)[rows]
        return Margins(own, np.ones(count), weights[rows], np.zeros(count, bool), rivals)

    def _best_shift(self, z: Array) -> Array:
        """The loss is flat in a shift of all classes, so that is set to centre the scores."""
        shift, weights = super()._best_shift(z), self._row_weights
        return np.asarray(shift - np.mean(shift + weights @ z / weights.sum()))

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        # Summing the other classes alone keeps the digits of a confident, right prediction.
        leads = z - (z * target).sum(axis=1, keepdims=True)
        top = leads.max(axis=1, keepdims=True)
        others = np.exp(leads - top) * (1 - target)
        rest = others.sum(axis=1, keepdims=True)
        values = top + np.log1p(np.expm1(-top) + rest)
        return values, (others - target * rest) / (np.exp(-top) + rest)

    def _curvature(self, z: Array, target: Array) -> Array:
        odds = np.exp(z - z.max(axis=1, keepdims=True))
        p, diagonal = odds / odds.sum(axis=1, keepdims=True), np.eye(z.shape[1])
        pairs = p[:, :, None] * p[:, None, :] * (1 - diagonal)
        return np.asarray(pairs.sum(axis=2, keepdims=True) * diagonal - pairs)
