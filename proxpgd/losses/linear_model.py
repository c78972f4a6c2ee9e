"""Losses of the form ``Σ φ(aᵢ·x, targetᵢ)``."""

from math import sqrt

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, norm
from proxpgd._linear_map import LinearMap
from proxpgd._validate import Matrix
from proxpgd.losses.base import Loss


class LinearModel(Loss):
    """A function of the predictions ``Ax``. A subclass writes ``_fit``."""

    _floor = 0.0
    # Whether the loss adds up its rows, so that a sample of them estimates it.
    _is_sum = True

    def __init__(self, A: Matrix, name: str, target: ArrayLike, *, columns: bool = False) -> None:
        self._map = LinearMap("A", A, allow_complex=self.accepts_complex)
        self._target = _validate.parameter(name, target, allow_complex=self.accepts_complex)
        _validate.require_rows(name, self._target, self._map.rows, columns=columns)
        self._is_complex = self._map.is_complex or self._target.dtype.kind == "c"
        self._rows = self._map.rows if self._is_sum and self._map.explicit else None

    @property
    def shape(self) -> Shape:
        """The shape of ``x``."""
        return (self._map.columns, *self._target.shape[1:])

    def _fit(self, z: Array, target: Array) -> tuple[float, Array]:
        """Return the loss of some rows' predictions, and its derivative in each prediction."""
        raise NotImplementedError

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        value, slopes = self._fit(self._map.apply(x), self._target)
        return value, self._map.adjoint(slopes)

    def _loss(self, x: Array) -> float:
        return self._fit(self._map.apply(x), self._target)[0]

    def _sample_gradient(self, x: Array, size: int, rng: np.random.Generator) -> Array:
        if self._rows is None or size >= self._rows:
            return self._evaluate(x)[1]
        chosen = rng.choice(self._rows, size, replace=False, shuffle=False)
        block = self._map.by_rows[chosen]
        slopes = self._fit(block @ x, self._target[chosen])[1]
        return np.asarray(self._rows / size * (block.T @ slopes.conj()).conj())

    @property
    def _unit_slope_bound(self) -> float:
        """A bound on ``‖Aᵀs‖`` for slopes in [−1, 1]."""
        bound, lengths = sqrt(self._map.rows * self._map.squared_norm), self._map.row_norms
        return bound if lengths is None else min(bound, float(lengths.sum()))

    def _gradient_noise(self) -> float:
        # Under random signs, a sum is about as large as the norm of its terms.
        slopes = self._fit(np.zeros_like(self._target), self._target)[1]
        signs = np.random.default_rng(0).standard_normal(slopes.shape)
        return norm(self._map.adjoint(slopes * signs)) * sqrt(len(slopes))


def signed_labels(y: ArrayLike) -> Array:
    """Return labels as ±1, from ±1 or from 0 and 1."""
    labels = _validate.finite_array("y", y)
    if not (np.isin(labels, (-1, 1)).all() or np.isin(labels, (0, 1)).all()):
        raise ValueError(f"the labels y must be ±1, or 0 and 1, got {np.unique(labels)[:6]}")
    return np.where(labels > 0, 1.0, -1.0)
