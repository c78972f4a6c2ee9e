"""Losses of the form ``Σ wᵢ·φ(aᵢ·x + intercept, targetᵢ)``."""

from math import prod, sqrt
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import EPS, Array, Shape, inner, norm
from proxpgd._validate import Matrix
from proxpgd.linalg.hessians import Gram, Hessian
from proxpgd.linalg.maps import LinearMap
from proxpgd.losses import intercepts
from proxpgd.losses.base import Loss


class LinearModel(Loss):
    """A function of the predictions ``Ax``. A subclass writes ``_fit`` and, if smooth, ``_bend``.

    An intercept is not a part of ``x``: the loss is its least value over all intercepts. So no
    operator touches it, and it centres the columns without changing the data.
    """

    _floor = 0.0
    # Whether the loss adds up its rows, so that a sample of them estimates it.
    _is_sum: ClassVar[bool] = True
    # Bounds on the first and second derivative of one row's loss, where there are any.
    _steepest: float | None = None
    _most_bent: float | None = None

    def __new__(cls, *args: Any, **options: Any) -> Any:
        A = args[0] if args else options.get("A")
        if not type(A).__module__.startswith("dask.array"):
            return super().__new__(cls)
        from proxpgd.losses.row_blocks import BlockLoss

        options.pop("A", None)
        return BlockLoss(cls, A, *args[1:], **options)

    def __init__(
        self,
        A: Matrix,
        name: str,
        target: ArrayLike,
        weights: ArrayLike | None = None,
        intercept: bool = False,
        *,
        columns: bool = False,
    ) -> None:
        checked = isinstance(A, LinearMap)
        self._map: LinearMap = (
            A if checked else LinearMap("A", A, allow_complex=self.accepts_complex)
        )
        self._target = _validate.parameter(name, target, allow_complex=self.accepts_complex)
        _validate.require_rows(name, self._target, self._map.rows, columns=columns)
        self._is_complex = self._map.is_complex or self._target.dtype.kind == "c"
        self._weights = None
        if weights is not None:
            self._weights = _validate.parameter("weights", weights, non_negative=True)
            _validate.require_rows("weights", self._weights, self._map.rows)
            if not self._weights.any():
                raise ValueError("weights must not all be zero")
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError(f"intercept must be True or False, got {intercept!r}")
        self._centred, self._means = bool(intercept), None
        movable = intercept and self._map.explicit
        if movable and (found := intercepts.centre(self._map.matrix, self._row_weights > 0)):
            self._map, self._means = LinearMap("A", found[0], allow_complex=True), found[1]
        if self._is_sum and self._map.explicit and not intercept:
            self._rows = self._map.rows
        self._constant_hessian: Hessian | None = None

    @property
    def shape(self) -> Shape:
        """The shape of ``x``."""
        return (self._map.columns, *self._target.shape[1:])

    @property
    def smoothness(self) -> float | None:
        """``‖A‖₂²``, or a little more, times the largest weight and curvature of a row."""
        if self._most_bent is None:
            return None
        return self._most_bent * float(self._row_weights.max()) * self._map.squared_norm

    @property
    def lipschitz(self) -> float | None:
        """For unit slopes, ``‖w‖·‖A‖₂`` or, if less, the weighted sum of the rows' norms."""
        if self._steepest is None:
            return None
        weights, lengths = self._row_weights, self._map.row_norms
        bound = norm(weights) * sqrt(self._map.squared_norm)
        return self._steepest * (bound if lengths is None else min(bound, inner(weights, lengths)))

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        """Return the loss of each of some rows, and its derivative in each prediction."""
        raise NotImplementedError

    def _bend(self, z: Array, target: Array) -> Array:
        """Return each row's second derivative: a number, or a matrix over its predictions."""
        raise NotImplementedError

    def _best_shift(self, z: Array) -> Array:
        """Return the intercept that minimises the loss of the predictions ``z``."""
        return intercepts.by_newton(z, self._total, self._weighted_bend, self._row_weights)

    @property
    def _row_weights(self) -> Array:
        return np.ones(self._map.rows) if self._weights is None else self._weights

    def _require_both_signs(self) -> None:
        if self._centred and len(np.unique(self._target[self._row_weights > 0])) < 2:
            raise ValueError("an intercept needs both labels among the rows with a positive weight")

    def _total(self, z: Array, rows: Array | slice = slice(None)) -> tuple[float, Array]:
        values, slopes = self._fit(z, self._target[rows])
        if self._weights is not None:
            values, slopes = (
                _weigh(self._weights[rows], values),
                _weigh(self._weights[rows], slopes),
            )
        return float(values.sum()), slopes

    def _weighted_bend(self, z: Array, damping: float = 0.0) -> Array:
        bends = self._bend(z, self._target)
        bends = bends + damping * (1.0 if bends.ndim == 1 else np.eye(bends.shape[1]))
        return bends if self._weights is None else _weigh(self._weights, bends)

    def _image(self, x: Array) -> Array:
        return self._map.apply(x)

    def _intercept(self, x: Array, image: Array) -> Array | None:
        if not self._centred:
            return None
        return np.asarray(
            self._best_shift(image) - (0.0 if self._means is None else self._means @ x)
        )

    def _score(self, x: Array, image: Array) -> tuple[float, Array]:
        if not self._centred:
            return self._total(image)
        if not np.isfinite(image).all():
            return np.inf, image
        value, slopes = self._total(image + self._best_shift(image))
        # The slopes sum to 0 but for rounding, which a column with a large mean would magnify.
        shares = np.abs(slopes) / (np.abs(slopes).sum(axis=0) + 1e-300)
        return value, slopes - shares * slopes.sum(axis=0)

    def _minorant_error(self, image: Array) -> float:
        if not (self._centred and self.smooth):
            return 0.0
        # Among huge predictions, no double is the best intercept. `_score` then rescales the slopes
        # by more than rounding, which tilts the tangent by the same share of the loss.
        value, slopes = self._total(image + self._best_shift(image))
        shares = np.abs(slopes.sum(axis=0)) / (np.abs(slopes).sum(axis=0) + 1e-300)
        return 8 * float(np.max(shares)) * (value - self._floor)

    def _pull_back(self, dual: Array) -> Array:
        return self._map.adjoint(dual)

    def _pairing(self, dual: Array, x: Array, image: Array) -> float:
        return inner(dual, image)

    def _loss(self, x: Array) -> float:
        return self._score(x, self._image(x))[0]

    def _hessian(self, dual: Array, image: Array, damping: float) -> Hessian | None:
        if not (self.smooth and self._map.explicit) or image.dtype.kind == "c":
            return None
        if self._constant_hessian is not None:
            return self._constant_hessian
        z = image + self._best_shift(image) if self._centred else image
        bends = self._weighted_bend(z, 0.0 if self._is_quadratic else damping)
        hessian = Gram(self._map.matrix, bends, prod(self.shape[1:]), self._centred)
        self._constant_hessian = hessian if self._is_quadratic else None
        return hessian

    def _column_norms(self) -> Array:
        return self._map.column_norms

    def _slope_error(self, x: Array, dual: Array) -> Array:
        sizes = np.multiply.outer(self._map.column_norms, np.linalg.norm(dual, axis=0))
        return np.asarray((32 + 4 * sqrt(len(dual))) * EPS * sizes)

    def _sample_gradient(self, x: Array, size: int, rng: np.random.Generator) -> Array:
        if self._rows is None or size >= self._rows:
            return self._evaluate(x)[1]
        chosen = rng.choice(self._rows, size, replace=False, shuffle=False)
        block = self._map.by_rows[chosen]
        slopes = self._total(block @ x, chosen)[1]
        return np.asarray(self._rows / size * (block.T @ slopes.conj()).conj())

    def _gradient_noise(self) -> float:
        # Under random signs, a sum is about as large as the norm of its terms.
        slopes = self._total(np.zeros_like(self._target))[1]
        signs = np.random.default_rng(0).standard_normal(slopes.shape)
        return norm(self._map.adjoint(slopes * signs)) * sqrt(len(slopes))


def _weigh(weights: Array, rows: Array) -> Array:
    """Scale each row. One of weight 0 counts for nothing, even if it has overflowed."""
    return np.where(weights > 0, rows.T, 0.0).T * weights.reshape((-1,) + (1,) * (rows.ndim - 1))


def signed_labels(y: ArrayLike) -> Array:
    """Return labels as ±1, from ±1 or from 0 and 1."""
    labels = _validate.finite_array("y", y)
    if not (np.isin(labels, (-1, 1)).all() or np.isin(labels, (0, 1)).all()):
        raise ValueError(f"the labels y must be ±1, or 0 and 1, got {np.unique(labels)[:6]}")
    return np.where(labels > 0, 1.0, -1.0)
