"""The sorted ℓ1 norm."""

from functools import lru_cache
from math import inf, log2, prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, flat, times
from proxpgd._imports import sparse
from proxpgd.kernels import Lazy
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model, Step
from proxpgd.operators.compiled import Compiled
from proxpgd.operators.complex_forms import by_moduli
from proxpgd.operators.derivatives import jacobians
from proxpgd.operators.derivatives.linearized import (
    Linearized,
    Map,
    Product,
    broadcasting,
    gathering,
    reshaping,
)
from proxpgd.operators.registry import register

if TYPE_CHECKING:
    from proxpgd.kernels.prox import pooling
else:
    pooling = Lazy("prox.pooling")

# The conic form has at most so many rows.
_MOST_ROWS = 3e5
# The factor of a larger sorting network fills in so much that steps on the prox are quicker.
_LARGEST_NETWORK = 80


def _by_weights(at: Linearized, name: str) -> Map:
    v = flat(at.v)
    ranks = np.argsort(np.argsort(-np.abs(v)))
    weights = gathering(ranks, v.shape[1]) @ broadcasting(v.shape[1:], v.shape)
    return at.along_slope(np.sign(at.x)) @ reshaping(v.shape, at.v.shape) @ weights


@lru_cache(maxsize=4)
def _sorting_network(n: int) -> tuple[conic.Form, Any]:
    """Return the rows of a network that sorts n sizes, and the matrix of its outputs.

    Each comparison passes on the sum of its inputs, with a larger part that is at least either
    (Goemans, 2015). The network is the odd-even merge sort of Batcher (1968).
    """
    wires, width, i, stages = np.arange(n), n, np.arange(n), list[Array]()
    for merged in 2 ** np.arange((n - 1).bit_length()):
        for gap in merged >> np.arange(int(merged).bit_length()):
            is_first = (i >= gap % merged) & ((i - gap % merged) % (2 * gap) < gap) & (i + gap < n)
            first = np.flatnonzero(is_first & (i // (2 * merged) == (i + gap) // (2 * merged)))
            new = np.arange(width, width := width + 2 * len(first)).reshape(2, -1)
            stages.append(np.vstack([wires[first], wires[first + gap], new]))
            wires[first], wires[first + gap] = new
    a, b, larger, smaller = np.hstack(stages)

    def rows(signs: list[float], *columns: Array) -> Any:
        count, index = len(columns[0]), np.column_stack(columns).ravel()
        starts = len(signs) * np.arange(count + 1)
        return sparse.csr_array((np.tile(signs, count), index, starts), (count, width))

    form = [
        *conic.under(i, conic.picks(i, n)),
        conic.Block(None, least=0.0, B=rows([1.0, -1.0], np.append(a, b), np.tile(larger, 2))),
        conic.Block(None, B=rows([1.0, 1.0, -1.0, -1.0], a, b, larger, smaller)),
    ]
    return form, conic.picks(wires, width)


@register("sorted_l1_norm")
class SortedL1Norm(Compiled):
    """The function ``Σ wᵢ·|x|₍ᵢ₎``, where ``|x|₍₁₎ >= |x|₍₂₎ >= …``: the SLOPE or OWL penalty.

    ``weights`` has one entry for each entry of a point. They must not rise or be negative, and an
    infinite one pins the point to 0.

    :Algorithm: a radix sort, then pooling of adjacent violators (Bogdan et al., 2015)
    :Cost: O(d)

    Examples
    --------
    >>> SortedL1Norm([3.0, 1.0, 1.0]).prox([-4.0, 5.0, 0.5])
    array([-2.5,  2.5,  0. ])
    """

    accepts_complex = True
    _homogeneous = True
    _symmetry = "signed"
    _partials = {"weights": _by_weights}

    def __init__(self, weights: ArrayLike) -> None:
        w = _validate.parameter("weights", weights, allow_inf=True, non_negative=True)
        if w.ndim != 1:
            raise ValueError(f"weights must be a vector, got shape {w.shape}")
        if (rises := w[1:] > w[:-1]).any():
            raise ValueError(
                f"weights must not rise, but they do after entry {rises.argmax()}; "
                "the largest weight goes with the largest magnitude"
            )
        self.weights, self._shape, self._rising = w, w.shape, w[::-1].copy()

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        return pooling.shrink_sorted(v, out, prod(shape), self._rising, float(step))

    def _value(self, x: Array) -> Array:
        return np.asarray(times(self._rising, np.sort(np.abs(x))).sum(axis=1))

    def _dual_scale(self, y: Array) -> float:
        totals = np.sort(np.abs(flat(y)))[:, ::-1].cumsum(axis=1)
        return 1 / float(times(1 / self.weights.cumsum(), totals).max(initial=1.0))

    @by_moduli
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        """Each drop of the weights adds a sum of the k largest: ``k·t + Σ max(|xᵢ| − t, 0)``."""
        w, index = self.weights, conic.entries(shape)
        if w[0] == inf:
            return [conic.Block(index)]
        drops = w[:-1] - w[1:]
        n, count = len(w), len(at := np.flatnonzero(drops))
        if not count:
            return [conic.Block(index, least=-w, most=w)]
        # The network has three rows for each of its n·log₂(n)²/4 comparisons.
        if count > 0.75 * log2(n) ** 2:
            if n > _LARGEST_NETWORK:
                return None
            network, outputs = _sorting_network(n)
            return [*network, conic.Block(None, least=w, most=w, B=outputs)]
        if n * count > _MOST_ROWS:
            return None
        sizes, levels = sparse.eye_array(n), sparse.eye_array(count)
        B = sparse.hstack([sparse.vstack([sizes] * count), -sparse.kron(levels, np.ones((n, 1)))])
        costs = np.append(np.full(n, w[-1]), (at + 1) * drops[at])
        return [
            *conic.under(index, sizes),
            conic.Block(None, least=0.0, most=np.repeat(drops[at], n), B=B.tocsr()),
            conic.Block(None, least=costs, most=costs, B=sparse.eye_array(n + count)),
        ]

    def _jacobian_stack(self, at: Linearized) -> Product:
        order = np.argsort(-np.abs(flat(at.x)))
        sizes = np.abs(np.take_along_axis(flat(at.x), order, 1))
        ties = jacobians.runs(sizes[:, 1:] == sizes[:, :-1])
        counts, weights = np.bincount(ties.ravel()), np.tile(self.weights, len(ties))
        first, last = weights[counts.cumsum() - counts][ties], weights[counts.cumsum() - 1][ties]
        # Entries that tie are a pool only if their weights differ.
        pools = jacobians.runs((ties[:, 1:] == ties[:, :-1]) & (first > last)[:, 1:])
        labels = np.empty_like(pools)
        np.put_along_axis(labels, order, np.where((sizes == 0) & (first > 0), -1, pools), 1)
        return jacobians.pooled(labels, np.where(at.x < 0, -1.0, 1.0))

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        w, sizes = self.weights, cp.abs(x)
        if w[0] == inf:
            return cp.Constant(0), [x == 0]
        drops = enumerate(w[:-1] - w[1:], 1)
        return w[-1] * cp.sum(sizes) + sum(d * cp.sum_largest(sizes, k) for k, d in drops if d), []
