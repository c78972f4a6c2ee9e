"""The logarithm of a sum of exponentials, which is a smooth maximum."""

from math import inf, prod
from typing import TYPE_CHECKING

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, flat, norms
from proxpgd._imports import special
from proxpgd.kernels import Lazy
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model, Step
from proxpgd.operators.compiled import Compiled
from proxpgd.operators.derivatives import jacobians, partials
from proxpgd.operators.derivatives.linearized import Linearized, Product
from proxpgd.operators.registry import register
from proxpgd.operators.rounding import allowance, rounding

if TYPE_CHECKING:
    from proxpgd.kernels.prox import log_sum_exp
else:
    log_sum_exp = Lazy("prox.log_sum_exp")


@register("log_sum_exp")
class LogSumExp(Compiled):
    """The function ``weight·log Σ exp(xᵢ)``, with a finite weight.

    :Algorithm: a bracketed Newton iteration in one variable, on Wright's ω function
    :Cost: O(d)

    Examples
    --------
    >>> LogSumExp(2.0).prox([1.0, 1.0, -100.0]).round(12)
    array([   0.,    0., -100.])
    """

    _symmetry = "permutation"
    _partials = {"weight": partials.factor}

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = _validate.non_negative("weight", weight)

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        return log_sum_exp.prox(v, out, prod(shape), float(step) * self.weight)

    def _value(self, x: Array) -> Array:
        tops = x.max(axis=1)
        rest = np.exp(x - tops[:, None])
        rest[np.arange(len(x)), x.argmax(axis=1)] = 0.0
        return np.asarray(self.weight * (tops + np.log1p(rest.sum(axis=1))))

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        """This is the negative entropy, on the simplex whose total is the weight."""
        kept = np.maximum(y := flat(y), 0.0)
        miss = np.abs(y.sum(axis=1) - self.weight) / y.shape[1] ** 0.5
        inside = np.hypot(miss, norms(y - kept)) <= allowance(y, slack)
        entropy = special.rel_entr(kept, self.weight).sum(axis=1) if self.weight else 0.0
        return np.where(inside, entropy, inf)

    def _dual_scale(self, y: Array) -> float:
        total = float(flat(y).sum(axis=1).max())
        y = y * (scale := self.weight / total if total > self.weight else 1.0)
        return scale if self._conjugate_stack(y, rounding(y)).sum() < inf else 0.0

    def _conic_form(self, shape: Shape) -> conic.Form | None:
        """The function is the least ``t + Σ exp(xᵢ − t) − 1``."""
        if not (w := self.weight):
            return []
        index = conic.entries(shape)
        rows = conic.Block(index, B=-np.ones((len(index), 1)), kind=conic.GROWTH, weight=w)
        return [conic.cost(w), rows._replace(constant=-w)]

    def _jacobian_stack(self, at: Linearized) -> Product:
        """The Hessian is diagonal less rank one, so Sherman and Morrison's formula inverts."""
        amounts = np.maximum(flat(at.v - at.x), 0.0)
        slopes = 1 / (1 + amounts)
        totals = (rates := amounts * slopes).sum(axis=1, keepdims=True)
        rates = rates / np.sqrt(np.where(totals > 0, totals, inf))
        return jacobians.on_rows(lambda u: slopes * u + np.vecdot(rates, u)[:, None] * rates)

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        return self.weight * cp.log_sum_exp(x) if self.weight else cp.Constant(0.0), []
