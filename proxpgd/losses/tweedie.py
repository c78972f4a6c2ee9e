"""The Tweedie deviances, between Poisson's and the Gamma distribution's."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array
from proxpgd._validate import Matrix
from proxpgd.losses.linear_model import LinearModel, log_sum_exp
from proxpgd.losses.margins import Margins, of_zeros


class Tweedie(LinearModel):
    """Half the Tweedie deviance of ``y`` from the means ``μ = exp(Ax)``, for a variance ∝ μᵖ.

    A row adds ``μ²⁻ᵖ/(2 − p) + y·μ¹⁻ᵖ/(p − 1) − y²⁻ᵖ/((p − 1)(2 − p))``, which is 0 at ``μ = y``.
    At ``p = 2`` that is the Gamma loss ``y/μ − log(y/μ) − 1``. It has no smoothness constant. For
    the cost and the other parameters, see `LeastSquares`.

    Parameters
    ----------
    y
        Amounts that are not negative. At ``power=2`` they must be positive.
    power
        The p above: more than 1, which is `Poisson`, and at most 2.

    Examples
    --------
    >>> Tweedie([[1.0]], [4.0], power=1.5).value_and_grad([0.0])
    (2.0, array([-3.]))
    """

    _has_margins = True
    # A target, with its logarithms and powers.
    _known: tuple[Array, Array, Array | float] | None = None

    def __init__(
        self,
        A: Matrix | None,
        y: ArrayLike,
        power: float,
        *,
        weights: ArrayLike | None = None,
        intercept: bool = False,
        offset: ArrayLike | None = None,
    ) -> None:
        self._power = _validate.number("power", power)
        if not 1 < self._power <= 2:
            raise ValueError(
                f"power must be above 1 and at most 2, got {power}; for 1, use Poisson, "
                "and for 0, LeastSquares"
            )
        amounts = _validate.parameter("y", y, non_negative=True)
        super().__init__(A, "y", amounts, weights, intercept, offset)
        counted = self._target[self._row_weights > 0]
        if self._power == 2 and not counted.all():
            raise ValueError("y must be positive at power=2, got 0; zeros need a power under 2")
        if intercept and not counted.any():
            raise ValueError("an intercept needs a positive y in a row with a positive weight")

    def _arguments(self) -> tuple[Any, ...]:
        return *super()._arguments(), self._power

    def _transformed(self, target: Array) -> tuple[Array, Array | float]:
        """Return ``log y`` and ``y²⁻ᵖ``. Those of the whole target are computed only once."""
        if len(target) != len(self._target) or not np.may_share_memory(target, self._target):
            return _log_and_power(target, 2 - self._power)
        if (known := self._known) is None or known[0] is not self._target:
            self._known = known = self._target, *_log_and_power(target, 2 - self._power)
        return known[1:]

    def _fit(self, z: Array, target: Array) -> tuple[Array, Array]:
        # In log(μ/y) and by expm1, nothing large cancels near a fit, or for a power near 1 or 2.
        up, down = 2 - self._power, self._power - 1
        logs, sizes = self._transformed(target)
        with np.errstate(all="ignore"):
            ratios = z - logs
            falls = np.expm1(-down * ratios)
            if up == 0:
                return ratios + falls, -falls
            rises = np.expm1(up * ratios)
            values, slopes = sizes * (rises / up + falls / down), sizes * (rises - falls)
            if (zeros := (rises == np.inf).nonzero()[0]).size:  # There y is 0, or nothing beside μ.
                slopes[zeros] = np.exp(up * z[zeros])
                values[zeros] = slopes[zeros] / up
        return values, slopes

    def _curvature(self, z: Array, target: Array) -> Array:
        up, down = 2 - self._power, self._power - 1
        falls = down * np.exp(self._transformed(target)[0] - down * z)
        return np.asarray(falls + up * np.exp(up * z) if up else falls)

    def _margins(self) -> Margins:
        return of_zeros(self._target, self._row_weights, 2 - self._power)

    def _best_shift(self, z: Array) -> Array:
        up, down, w = 2 - self._power, self._power - 1, self._row_weights
        total = log_sum_exp(up * z, w) if up else np.log(w.sum())
        return np.asarray(log_sum_exp(-down * z, w * self._target) - total)


def _log_and_power(y: Array, power: float) -> tuple[Array, Array | float]:
    with np.errstate(divide="ignore"):
        return np.log(y), y**power if power else 1.0
