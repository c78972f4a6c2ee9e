"""The logarithmic barrier."""

from math import inf, prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd._arrays import Array, Shape, Tensor, like, namespace
from proxpgd._formula import maximum, minimum, sqrt, where
from proxpgd._imports import special
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model, Step
from proxpgd.operators.compiled import Entrywise, for_kernel, loops
from proxpgd.operators.derivatives import partials
from proxpgd.operators.penalties.separable import sums, weights
from proxpgd.operators.registry import register

_SMALLEST = {4: 2.0**-126, 8: 2.0**-1022}  # The least normal number, by the bytes of an entry.
# From this ratio on, √(1 + ratio²) rounds to the ratio.
_DOMINANT = 1e9


@register("log_barrier")
class LogBarrier(Entrywise):
    """The function ``−Σ wᵢ·log xᵢ`` on ``x > 0``.

    Weights are finite, and a zero one leaves the constraint ``xᵢ >= 0``. Under a positive weight,
    a result that would underflow is raised to the least normal number, where the value is finite.

    :Algorithm: the positive root of a quadratic
    :Cost: O(d)

    Examples
    --------
    >>> LogBarrier(4.0).prox([3.0, 0.0, -3.0])
    array([4., 2., 1.])
    """

    _symmetry = "permutation"
    _entrywise = ("weight",)
    _cost = 4
    _partials = {"weight": partials.factor}

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = weights("weight", weight, allow_inf=False)

    @staticmethod
    def _formula(v: Any, step: Any, weight: Any, floor: Any = _SMALLEST[8]) -> Any:
        # The roots of x² − v·x − unit² have the product −unit², which gives the smaller in size
        # without cancellation.
        unit = sqrt(step) * sqrt(where(weight > 0, weight, 1.0))
        half = where(v > 0, v, -v) / 2
        ratio = minimum(half * (1 / unit), _DOMINANT)
        larger = half + where(ratio < _DOMINANT, unit * sqrt(1 + ratio * ratio), half)
        x = where(v > 0, larger, unit * (unit / larger))
        return where(weight > 0, maximum(x, floor), maximum(v, 0.0))

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        parameters = for_kernel(step, shape), for_kernel(self.weight, shape), _SMALLEST[v.itemsize]
        return loops.entrywise(LogBarrier._formula, self._cost)(v, out, prod(shape), *parameters)

    def _prox_tensor(self, v: Tensor, step: Tensor) -> Tensor:
        return self._formula(v, step, like(self.weight, v), _SMALLEST[v.itemsize])

    def _narrowed(self, x: Tensor) -> Tensor:
        least = _SMALLEST[4] if x.itemsize == 4 else float(namespace(x).finfo(x.dtype).tiny)
        return where((like(self.weight > 0, x) > 0) & (x < least), least, x)

    def _value_stack(self, x: Array, slack: Array) -> Array:
        logs = special.xlogy(self.weight, np.maximum(x, 0.0))
        return sums(np.where(x >= -slack, -logs, inf))

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        w = self.weight
        return sums(np.where(y <= slack, special.rel_entr(w, np.maximum(-y, 0.0)) - w, inf))

    def _conic_form(self, shape: Shape) -> conic.Form | None:
        return conic.on_positives(conic.LOGARITHM, conic.spread(self.weight, shape))

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        from proxpgd.operators.cvxpy_terms import entries, vector

        w, x = entries(self.weight, x), vector(x)
        return -w[w > 0] @ cp.log(x[w > 0]) if w.any() else cp.Constant(0.0), [x >= 0]
