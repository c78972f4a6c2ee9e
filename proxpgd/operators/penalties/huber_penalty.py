"""Huber's function as a penalty."""

from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd._arrays import Array, Shape, times
from proxpgd._formula import soft, weighted, where
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model
from proxpgd.operators.compiled import Entrywise, by_formula
from proxpgd.operators.complex_forms import by_moduli
from proxpgd.operators.conic import Block
from proxpgd.operators.penalties.separable import (
    above,
    largest_scale,
    require_broadcast,
    sums,
    weights,
)
from proxpgd.operators.registry import register


@register("huber_penalty")
class HuberPenalty(Entrywise):
    """The function ``Σ wᵢ·h(|xᵢ|)``, where ``h(t)`` is ``t²/2`` up to δ and ``δ·(t − δ/2)`` beyond.

    ``delta`` is positive and finite. An infinite weight pins its entry to 0.

    :Algorithm: rescaling near 0, soft threshold beyond (the function is from Huber, 1964)
    :Cost: O(d)

    Examples
    --------
    >>> HuberPenalty(1.0).prox([1.0, -5.0])
    array([ 0.5, -4. ])
    """

    accepts_complex = True
    _symmetry = "signed"
    _entrywise = ("delta", "weight")
    _partials = {"delta": by_formula, "weight": by_formula}

    def __init__(self, delta: ArrayLike = 1.0, weight: ArrayLike = 1.0) -> None:
        self.delta, self.weight = above("delta", delta, 0), weights("weight", weight)
        require_broadcast(delta=self.delta, weight=self.weight)

    @staticmethod
    def _formula(v: Any, step: Any, delta: Any, weight: Any) -> Any:
        near = v * (1 / (1 + weighted(step, weight)))
        return where(abs(near) <= delta, near, soft(v, weighted(delta, weighted(step, weight))))

    def _value(self, x: Array) -> Array:
        sizes = np.abs(x)
        slopes = np.minimum(sizes, self.delta)
        return sums(times(self.weight, slopes) * (sizes - slopes / 2))

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        sizes, limits = np.abs(y), self.weight * self.delta
        inside = np.minimum(sizes, limits)
        terms = times(0.5 / self.weight, inside) * inside
        return sums(np.where(sizes <= limits + slack, terms, inf))

    def _dual_scale(self, y: Array) -> float:
        return largest_scale(np.abs(y), self.weight * self.delta)

    @by_moduli
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        weight, index = conic.spread(self.weight, shape), conic.entries(shape)
        slope, live = weight * conic.spread(self.delta, shape), weight > 0
        return [Block(index[live], 0.0, -slope[live], slope[live], 1 / weight[live])]

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        from proxpgd.operators.cvxpy_terms import entries, vector

        w, delta, x = entries(self.weight, x), entries(self.delta, x), vector(x)
        pinned = np.isinf(w)
        scaled = cp.multiply(1 / delta, x)
        terms = cp.huber(cp.abs(scaled) if x.is_complex() else scaled)
        value = (np.where(pinned, 0.0, w) * delta**2 / 2) @ terms
        return value, [x[pinned] == 0] if pinned.any() else []
