"""The Poisson loss."""

from functools import cached_property
from math import inf
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import EPS, Array, peak
from proxpgd._imports import special
from proxpgd._validate import Matrix
from proxpgd.losses.linear_model import LinearModel, log_sum_exp
from proxpgd.losses.margins import Margins, of_zeros

# A rate counts as 0 down to this share of the largest, as a product by FFT rounds zeros that far.
_ROUNDED_ZERO = 256 * EPS


class Poisson(LinearModel):
    """The loss ``Σ μᵢ − yᵢ·log μᵢ``, for counts or rates ``y >= 0``.

    It has no smoothness constant. For the cost and the other parameters, see `LeastSquares`.

    Parameters
    ----------
    link
        With ``"log"`` the means are ``μ = exp(Ax + offset)``, so the offset is the log of an
        exposure. With ``"identity"``, as for photon counts, they are ``Ax + offset``, so it is a
        background. The loss is then infinite where a mean is negative, or 0 under a positive count.
        It takes no intercept, and `minimize` starts by default at the best constant ``x``.

    Examples
    --------
    >>> Poisson([[1.0]], [3.0]).value_and_grad([0.0])
    (1.0, array([-2.]))
    >>> Poisson([[1.0]], [3.0], link="identity", offset=0.5).value_and_grad([0.5])
    (1.0, array([-2.]))
    """

    _has_margins = True

    def __init__(
        self,
        A: Matrix | None,
        y: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        intercept: bool = False,
        offset: ArrayLike | None = None,
        link: Literal["log", "identity"] = "log",
    ) -> None:
        _validate.choice("link", link, ("log", "identity"))
        self._link = link
        if link == "identity" and intercept:
            raise ValueError(
                'link="identity" takes no intercept; pass a known background as offset, '
                "or append a column of ones to A"
            )
        counts = _validate.parameter("y", y, non_negative=True)
        super().__init__(A, "y", counts, weights, intercept, offset)
        if intercept and self._count == 0:
            raise ValueError("an intercept needs a positive count in a row with a positive weight")

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "link": self._link}

    @cached_property
    def _count(self) -> float:
        return float(self._row_weights @ self._target)

    @cached_property
    def _floor(self) -> float:  # type: ignore[override]
        y = self._target
        return float(self._row_weights @ (y - special.xlogy(y, y)))

    @cached_property
    def _level(self) -> float:  # type: ignore[override]
        if self._link == "log":
            return 0.0
        response = float(self._map.adjoint(self._row_weights).sum())
        return float(self._count / response if response > 0 else 0.0) or 1.0

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            if self._link == "log":
                rates = np.exp(z)
                return rates - target * z, rates - target
            rates = np.where(target > 0, z, 1.0)
            inside = (rates > 0) & (z >= -_ROUNDED_ZERO * peak(z))
            return np.where(inside, z - target * np.log(rates), inf), 1 - target / rates

    def _curvature(self, z: Array, target: Array) -> Array:
        if self._link == "log":
            return np.asarray(np.exp(z))
        rates = np.where(target > 0, z, 1.0)
        return np.asarray(target / rates / rates)

    def _margins(self) -> Margins:
        if self._link == "log":
            return of_zeros(self._target, self._row_weights)
        rows = np.flatnonzero(weights := self._row_weights)
        gains, held = (weights * self._target)[rows], np.zeros(len(rows), bool)
        return Margins(rows, np.ones(len(rows)), gains, held, costs=weights[rows])

    def _best_shift(self, z: Array) -> Array:
        return np.asarray(np.log(self._count) - log_sum_exp(z, self._row_weights))
