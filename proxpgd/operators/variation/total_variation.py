"""Total variation on a grid of any dimension."""

from math import inf, prod
from typing import Any

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Array, Shape
from proxpgd.linalg.differences import Differences
from proxpgd.linalg.maps import LinearMap
from proxpgd.operators.base import Expression, Model, Operator
from proxpgd.operators.inexact import InexactProx, bounded_prox
from proxpgd.operators.registry import register
from proxpgd.operators.variation.grid_sweeps import denoising
from proxpgd.operators.variation.lengths import Lengths
from proxpgd.operators.variation.norm_of_differences import (
    Denoising,
    SweptVariation,
)
from proxpgd.operators.variation.reports import Advance
from proxpgd.operators.variation.total_variation_1d import TotalVariation1D
from proxpgd.operators.variation.total_variation_2d import (
    AnisotropicTotalVariation2D,
    TotalVariation2D,
)


@register("total_variation")
class TotalVariation(SweptVariation):
    """The function ``weight·Σ ‖∇x‖₂``, over the points of a grid of any dimension.

    ``∇x`` holds the forward differences along every axis, and is 0 across the border. The entries
    may be complex. A real signal or image with one channel gets the prox of `TotalVariation1D`,
    `TotalVariation2D` or `AnisotropicTotalVariation2D`.

    :Algorithm: accelerated primal-dual (Chambolle and Pock, 2011), with restarts
    :Cost: O(d) an iteration

    Parameters
    ----------
    weight
        Not negative.
    isotropic
        If false, the differences along each axis have a norm of their own.
    channel_axis
        The axis of the channels, such as -1 for the shape (H, W, 3). No differences are taken along
        it, and one norm spans all channels, so that they share their edges.
    tol, max_iter
        The prox stops once its duality gap proves an error of at most ``tol·‖v − mean(v)‖``, and
        warns after ``max_iter`` iterations. The default proves 1e-3, and goes on while that is
        cheap.

    Examples
    --------
    >>> TotalVariation(1.0, channel_axis=-1).prox([[0.0, 0.0], [3.0, 4.0]]).round(6)
    array([[0.6, 0.8],
           [2.4, 3.2]])
    """

    def __init__(
        self,
        weight: float = 1.0,
        *,
        isotropic: bool = True,
        channel_axis: int | None = None,
        tol: float | None = None,
        max_iter: int = 100_000,
    ) -> None:
        self.weight = _validate.non_negative("weight", weight, allow_inf=True)
        if not isinstance(isotropic, bool | np.bool_):
            raise TypeError(f"isotropic must be True or False, got {isotropic!r}")
        self.isotropic = bool(isotropic)
        self.channel_axis = (
            None if channel_axis is None else _validate.integer("channel_axis", channel_axis)
        )
        self._limit(tol, max_iter)

    def _check_point(self, shape: Shape) -> None:
        axis = self.channel_axis
        if axis is not None and (len(shape) < 2 or not -len(shape) <= axis < len(shape)):
            raise ValueError(
                f"with channel_axis={axis}, a point needs that axis and one more, got shape {shape}"
            )

    def _axes(self, shape: Shape) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the axes of the grid and of the channels."""
        channels = () if self.channel_axis is None else (self.channel_axis % len(shape),)
        return tuple(axis for axis in range(len(shape)) if axis not in channels), channels

    def _form(self, shape: Shape) -> tuple[Lengths, LinearMap]:
        grid, channels = self._axes(shape := shape or (1,))
        grid = tuple(axis for axis in grid if shape[axis] > 1) or grid[-1:]
        shared = (0,) * self.isotropic + tuple(axis + 1 for axis in channels)
        return Lengths(self.weight, (len(grid), *shape), shared), Differences(shape, grid)

    def _special(self, v: Array) -> tuple[Operator, Array] | None:
        """Return the same function with a faster prox, and v in the shape that that takes."""
        grid = [v.shape[axis] for axis in self._axes(v.shape)[0] if v.shape[axis] > 1]
        if v.dtype.kind == "c" or len(grid) > 2 or prod(grid) < v.size:
            return None
        if len(grid) < 2:
            return TotalVariation1D(self.weight), v.ravel()
        kind = TotalVariation2D if self.isotropic else AnisotropicTotalVariation2D
        return kind(self.weight, tol=self.tol, max_iter=self.max_iter), v.reshape(grid)

    def _prox(self, v: Array, step: float) -> Array:
        if (special := self._special(v)) is None:
            return super()._prox(v, step)
        return special[0]._prox_stack(special[1][None], step).reshape(v.shape)

    def _inexact_prox(
        self, v: Array, step: float, accuracy: float | None, warm: Any
    ) -> InexactProx | None:
        if (special := self._special(v)) is None:
            return super()._inexact_prox(v, step, accuracy, warm)
        p = bounded_prox(*special, step, accuracy, warm)
        return p and p._replace(x=p.x.reshape(v.shape), subgradient=p.subgradient.reshape(v.shape))

    def _means(self, x: Array) -> Array:
        return np.asarray(x.mean(axis=self._axes(x.shape)[0], keepdims=True))

    def _levelling_flow(self, K: LinearMap, v: Array) -> Array | None:
        assert isinstance(K, Differences)
        return K.preimage(v)

    def _sweeps(self, problem: Denoising, x: Array, flow: Array) -> Advance:
        h, K, v, _, _ = problem
        assert isinstance(K, Differences)
        return denoising(h, K, v, x, flow)

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        from proxpgd.operators.cvxpy_terms import column_norms

        (grid, channels), entries = self._axes(x.shape), x.flatten(order="C")
        index = np.arange(x.size).reshape(x.shape)
        count = prod(x.shape[axis] for axis in channels)

        def by_channel(indices: Array) -> Array:
            return np.moveaxis(indices, channels, range(len(channels))).reshape(count, -1)

        differences = []
        for axis in grid:
            after = index.take(np.arange(1, x.shape[axis] + 1), axis, mode="clip")
            pairs = zip(by_channel(after), by_channel(index), strict=True)
            differences.append([entries[there] - entries[here] for there, here in pairs])
        groups = [[row for rows in differences for row in rows]] if self.isotropic else differences
        if self.weight == inf:
            return cp.Constant(0), [row == 0 for rows in groups for row in rows]
        return self.weight * sum(cp.sum(column_norms(cp.vstack(rows))) for rows in groups), []
