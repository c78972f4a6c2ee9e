"""The logistic loss, for two classes or several."""

from functools import cached_property
from math import sqrt

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array
from proxpgd._validate import Matrix
from proxpgd.linalg.maps import Identity
from proxpgd.losses import intercepts
from proxpgd.losses.linear_model import LinearModel, signed_labels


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
        margins = target * z
        small = np.exp(-np.abs(margins))
        values = np.log1p(small) - np.minimum(margins, 0.0)
        return values, -target * np.maximum(small, margins <= 0) / (1 + small)

    def _curvature(self, z: Array, target: Array) -> Array:
        small = np.exp(-np.abs(z))
        return np.asarray(small / (1 + small) ** 2)

    @cached_property
    def _classes(self) -> tuple[list[Array], list[Array]]:
        """The rows that count, of each label, and their weights as shares of the largest."""
        weights = self._row_weights / self._row_weights.max()
        rows = [np.flatnonzero((self._target == y) & (self._row_weights > 0)) for y in (1, -1)]
        return rows, [weights[own] for own in rows]

    def _best_shift(self, z: Array) -> Array:
        rows, weights = self._classes
        found = intercepts.by_odds([z[own] for own in rows], weights)
        return super()._best_shift(z) if found is None else found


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
