"""The simplex."""

from math import inf, prod, sqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, Tensor, like
from proxpgd.kernels.prox.threshold import linear, sort
from proxpgd.operators.base import Expression, FusedSteps, Step
from proxpgd.operators.batches import Size, against, size_or_sizes
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.derivatives import partials
from proxpgd.operators.derivatives.linearized import Linearized, Product
from proxpgd.operators.layers.deferred import took_over
from proxpgd.operators.pieces import Pieces, Row
from proxpgd.operators.registry import register
from proxpgd.operators.sets.thresholding import METHODS, onto_face, threshold, threshold_matrix


@register("simplex")
class Simplex(ConvexSet):
    """The set ``x >= 0, Σ x = total``.

    Each entry of the projection is within ``16·eps·total`` of the exact answer, at any scale. An
    entry of ``-inf`` is masked: it gets 0.

    :Algorithm: shift and clip, found by sampling and selection
    :Cost: O(d)

    Parameters
    ----------
    total
        Not negative. An array gives one to each point of a batch, and has length 1 along the axes
        of a point.
    method
        ``"linear"`` is compiled and O(d) in the worst case, ``"sort"`` is NumPy and O(d log d),
        and ``"auto"`` is ``"linear"``.

    Examples
    --------
    >>> Simplex().project([-float("inf"), 0.5, 0.0])
    array([0.  , 0.75, 0.25])
    """

    _symmetry = "permutation"
    _batched = True
    _any_array = True
    _takes_masks = True
    _indexes = ()
    _any_shape = (2,)

    total: Size
    method: str
    _partials = {"total": partials.size}
    _reads_singles = True

    def __init__(self, total: ArrayLike = 1.0, *, method: str = "auto") -> None:
        state = self.__dict__  # For short vectors, setting attributes would outlast the projection.
        plain = type(total) is float and 0.0 <= total < inf
        if not plain and took_over(Simplex.__init__, self, total, method=method):
            return
        state["total"] = total if plain else size_or_sizes(self, "total", total, allow_inf=False)
        state["method"] = (
            method if method == "auto" else _validate.choice("method", method, METHODS)
        )

    def _check_point(self, shape: Shape) -> None:
        if prod(shape) == 0 and np.any(self.total):
            raise ValueError(
                f"the set is empty: a point with no entries cannot sum to {self.total}"
            )

    def _prox_vector(self, v: Array, step: float) -> Array | None:
        return None if self.method == "sort" else linear.project_vector(v, None, True, self.total)

    def _prox_matrix(self, v: Array, step: float, axis: object) -> Array | None:
        return None if self.method == "sort" else threshold_matrix(v, True, self.total, axis)

    def _fused_steps(self, shape: Shape) -> FusedSteps | None:
        return (
            None if self.method == "sort" else linear.ProjectedSteps(prod(shape), True, self.total)
        )

    def _prox_raw(self, v: Array, step: Step, out: Array | None) -> Array:
        x = threshold(self.method, v, None, True, self.total, out)
        if x is None:
            _validate.require_finite("v", v[v != -inf])
            raise ValueError("every entry of a point is masked with -inf; leave at least one")
        return x

    def _project(self, v: Array) -> Array:
        return self._prox_raw(v, 1.0, None)

    def _prox_tensor(self, v: Tensor, step: Tensor) -> Tensor:
        return sort.projected(v, None, True, like(against(self.total, v), v))

    def _support(self, y: Array) -> Array:
        return np.asarray(self.total * y.max(axis=1))

    def _diameter(self, shape: Shape) -> float:
        return float(self.total) * sqrt(2) if prod(shape) > 1 else 0.0

    def _pieces(self, shape: Shape) -> Pieces | None:
        return Pieces(lower=0.0, rows=(Row(1.0, self.total, True),))

    def _jacobian_stack(self, at: Linearized) -> Product:
        return onto_face(at, solid=False)

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        return [x >= 0, x.sum() == self.total]
