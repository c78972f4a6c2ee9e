"""Smooth losses that grow more slowly than the square, or only on one side."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, times
from proxpgd._validate import Matrix
from proxpgd.losses.linear_model import LinearModel, signed_labels
from proxpgd.operators.conic import Block, Form
from proxpgd.operators.pieces import Entries


class _PiecewiseQuadratic(LinearModel):
    """A sum of squares of the residuals, whose slopes are clipped."""

    def _slope_range(self) -> tuple[Entries, Entries]:
        """Return the least and the greatest slope of each row."""
        raise NotImplementedError

    def _as_rows(self, shape: Shape) -> Form | None:
        if self._redefined or not self._map.explicit:
            return None
        w, kinks = self._row_weights, self._less_offset(self._target)
        least, most = (times(w, np.asarray(end)) for end in self._slope_range())
        softness = 1 / np.maximum(w * (self._largest_curvature or 1.0), 1e-150)
        shift = np.ones((len(w), 1)) if self._centred else None
        return [Block(self._map.by_rows, kinks, least, most, softness, shift)]


class Huber(_PiecewiseQuadratic):
    """The loss ``Σ h(aᵢ·x − bᵢ)``: ``h(r)`` is ``r²/2`` up to ``|r| = delta``, and linear beyond.

    For the cost and the other parameters, see `LeastSquares`.

    Examples
    --------
    >>> Huber([[1.0], [1.0]], [0.5, 10.0], delta=1.0).value_and_grad([0.0])
    (9.625, array([-1.5]))
    """

    _largest_curvature, _of_residuals = 1.0, True

    def __init__(
        self,
        A: Matrix | None,
        b: ArrayLike,
        delta: float = 1.0,
        *,
        weights: ArrayLike | None = None,
        intercept: bool = False,
        offset: ArrayLike | None = None,
    ) -> None:
        super().__init__(A, "b", b, weights, intercept, offset)
        self._delta = _validate.positive("delta", delta)

    @property
    def _largest_slope(self) -> float:  # type: ignore[override]
        return self._delta

    def _arguments(self) -> tuple[Any, ...]:
        return *super()._arguments(), self._delta

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        residuals = z - target
        slopes = np.minimum(np.maximum(residuals, -self._delta), self._delta)
        return slopes * (residuals - slopes / 2), slopes

    def _curvature(self, z: Array, target: Array) -> Array:
        return np.asarray(np.abs(z - target) <= self._delta, float)

    def _slope_range(self) -> tuple[Entries, Entries]:
        return -self._delta, self._delta


class SquaredHinge(_PiecewiseQuadratic):
    """The loss ``Σ max(0, 1 − yᵢ·aᵢ·x)²``.

    For the cost and the parameters, see `Logistic`.

    Examples
    --------
    >>> SquaredHinge([[1.0], [-4.0]], [1, -1]).value_and_grad([0.5])
    (0.25, array([-1.]))
    """

    _largest_curvature = 2.0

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
        return violation**2, -2 * target * violation

    def _curvature(self, z: Array, target: Array) -> Array:
        return np.where(target * z < 1, 2.0, 0.0)

    def _slope_range(self) -> tuple[Entries, Entries]:
        return np.where(self._target > 0, -np.inf, 0.0), np.where(self._target > 0, 0.0, np.inf)
