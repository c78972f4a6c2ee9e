"""The ℓ1 ball, with weights and a centre."""

from math import frexp, inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, flat, peak, signs, times
from proxpgd.kernels.threshold import linear
from proxpgd.operators.base import Expression, Step
from proxpgd.operators.registry import register
from proxpgd.operators.sets.ball import Ball
from proxpgd.operators.sets.thresholding import METHODS, threshold

# The kernels square the weights, after dividing them by the largest.
_WIDEST_WEIGHTS = 1e150
# Weighted data are scaled so that neither |v| / w nor the radius passes this exponent.
_TOP_EXPONENT = 1020


@register("l1_ball")
class L1Ball(Ball):
    """The set ``Σ wᵢ·|xᵢ − centerᵢ| <= radius``.

    The projection is a soft threshold. For real input without weights or a centre, each entry is
    within ``16·eps·radius`` of the exact answer, at any scale.

    Parameters
    ----------
    radius
        Not negative.
    weights
        Not negative; 1 by default. Zero leaves an entry free, and infinity pins it to the centre.
        The others must lie within a factor of 1e150 of one another.
    center
        The origin by default.
    method
        ``"linear"`` is compiled and O(d) in the worst case, ``"sort"`` is NumPy and O(d log d),
        and ``"auto"`` is ``"linear"``.

    Examples
    --------
    >>> L1Ball(2.0).project([3.0, -2.0, 0.5])
    array([ 1.5, -0.5,  0. ])
    """

    _entrywise = ("weights", "center")

    weights: Array | None
    method: str

    def __init__(
        self,
        radius: float = 1.0,
        *,
        weights: ArrayLike | None = None,
        center: ArrayLike | None = None,
        method: str = "auto",
    ) -> None:
        state = self.__dict__  # For short vectors, setting attributes would outlast the projection.
        state["method"] = (
            method if method == "auto" else _validate.choice("method", method, METHODS)
        )
        if center is None:
            state["radius"], state["center"] = _validate.radius("radius", radius), None
        else:
            super().__init__(radius, center=center)
        if weights is None:
            state["weights"] = None
            return

        w = state["weights"] = _validate.parameter(
            "weights", weights, allow_inf=True, non_negative=True
        )
        self._regular = (w > 0) & (w < inf)
        regular = w if self._regular.all() else w[self._regular]
        self._heaviest = float(regular.max()) if regular.size else 1.0
        self._lightest = float(regular.min()) if regular.size else 1.0
        if self._heaviest > _WIDEST_WEIGHTS * self._lightest:
            raise ValueError(
                f"weights run from {self._lightest} to {self._heaviest}, but must lie within a "
                f"factor of {_WIDEST_WEIGHTS}; use 0 to free an entry and inf to pin it"
            )
        self._relative = w / self._heaviest
        # Whether the kernel can take the weights and the radius without further scaling.
        self._direct = regular is w and 1e-100 < self.radius / self._heaviest < 1e100

    def _prox_vector(self, v: Array, step: float) -> Array | None:
        if self.weights is None and self.center is None and self.method != "sort":
            return linear.project_vector(v, False, self.radius)
        return None

    def _prox_raw(self, v: Array, step: Step, out: Array | None) -> Array:
        x = None
        if self.center is None and v.dtype.kind == "f":
            if self.weights is None:
                x = threshold(self.method, v, None, False, self.radius, out)
            elif self._direct and v.dtype == np.float64:
                w = _spread(self._relative, v)
                x = threshold(self.method, v, w, False, self.radius / self._heaviest)
        return super()._prox_raw(v, step, out) if x is None else x

    def _shrink(self, y: Array, radius: float) -> Array:
        if y.dtype.kind == "c":
            sizes = np.abs(y)
            shrunk = self._shrink(sizes, radius)
            return np.where(shrunk == sizes, y, shrunk * signs(y))
        if self.weights is None:
            return self._threshold(y, None, radius)

        x = np.where(self.weights == 0, y, 0.0)
        regular = _spread(self._regular, y)
        if regular.any():
            entries = flat(y)[:, regular]
            (top, up), (bottom, down) = frexp(radius), frexp(self._heaviest)
            highest = frexp(peak(entries))[1] - frexp(self._lightest / self._heaviest)[1]
            shift = _TOP_EXPONENT - max(highest, up - down)
            scaled_radius = float(np.ldexp(top / bottom, up - down + shift))
            scaled = np.ldexp(entries, shift)
            shrunk = self._threshold(scaled, _spread(self._relative, y)[regular], scaled_radius)
            x = flat(x)
            x[:, regular] = np.where(shrunk == scaled, entries, np.ldexp(shrunk, -shift))
        return x.reshape(y.shape)

    def _threshold(self, y: Array, w: Array | None, radius: float) -> Array:
        x = threshold(self.method, y, w, False, radius)
        if x is None:
            _validate.reject_non_finite("v", y)
        return x

    def _dual_norms(self, y: Array) -> Array:
        sizes = np.abs(y) if self.weights is None else times(1 / self.weights, np.abs(y))
        return np.asarray(flat(sizes).max(axis=1))

    def _support(self, y: Array) -> Array:
        if self.weights is None:
            return super()._support(y)
        # A free entry is unbounded even at radius 0.
        return np.where(flat((self.weights == 0) & (y != 0)).any(axis=1), inf, super()._support(y))

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        from proxpgd.operators.cvxpy_terms import weighted_abs_sum

        weights = 1.0 if self.weights is None else self.weights
        length, pins = weighted_abs_sum(weights, self._cvxpy_offset(x))
        return [length <= self.radius, *pins] if self.radius < inf else pins


def _spread(values: Array, stack: Array) -> Array:
    """Return a contiguous vector with a value for each entry of a point."""
    shape = stack.shape[1:]
    return (values if values.shape == shape else np.broadcast_to(values, shape).copy()).ravel()
