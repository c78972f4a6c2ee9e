"""Total variation on a grid among the terms: how to find it, and the bounds that it allows.

The multiplier of its differences is a flow. A small change of the flow cancels any slope that sums
to 0, which gives a gap even if x is not bounded.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from proxpgd._arrays import Array, inner, norm
from proxpgd.linalg.differences import Differences
from proxpgd.operators.pieces import Pieces
from proxpgd.operators.variation.grid_sweeps import GridSweeps
from proxpgd.operators.variation.lengths import Lengths
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.solvers.bounds import by_conjugate, by_rounding, minorant_of, minorant_of_multiplier
from proxpgd.solvers.iterate import Iterate, Minorant
from proxpgd.solvers.subgradients import Subgradients

# Rerouting the flow narrows a gap by up to about this factor. It is not tried on a wider one.
_GAIN = 30
_REROUTING_SWEEPS, _REROUTING_STEP = 96, 0.05
# The most images and channels for which the mean of the slope is cancelled, at a product each.
_MOST_LEVELS, _MOST_NEWTON_STEPS = 8, 6
_SPACING = 1e-6
# Bounds that span at most this many times the range of x take up a slope more cheaply than a flow.
_TIGHT = 4


class Variation(NamedTuple):
    """Term ``position`` is ``h(Kx)``. ``pieces`` are those of the first, if it is a plain box.

    That may have a slope and a ridge too, but no kink and no row.
    """

    position: int
    h: Lengths
    K: Differences
    weight: float
    pieces: Pieces | None

    @classmethod
    def of(cls, problem: Problem) -> "Variation | None":
        for j, term in enumerate(problem.terms):
            h, K = term.g, term.K
            if isinstance(h, Lengths) and isinstance(K, Differences) and 0 < h.weight < inf:
                return cls(j, h, K, float(h.weight), _box(problem))
        return None


def _box(problem: Problem) -> Pieces | None:
    g, x = problem.g.g, problem.x0
    if g is None:
        return Pieces()
    pieces = None if x.dtype.kind == "c" or g._ndim == 2 else g._pieces(x.shape)
    if pieces is None or pieces.rows or np.any(pieces.l1):
        return None
    return pieces.map(lambda v: np.reshape(v, x.shape) if np.size(v) == x.size else v)


def is_reconstruction(problem: Problem) -> bool:
    """Return whether the terms are total variation and at most a box, under a convex loss."""
    variation = Variation.of(problem) if len(problem.terms) == 2 and problem.convex else None
    return variation is not None and variation.pieces is not None


def flow_bounds(
    problem: Problem, iterate: Iterate, found: Subgradients, enough: float
) -> Iterator[float]:
    """Yield lower bounds, the cheapest first. A gap of ``enough`` is all that is wanted."""
    if (variation := Variation.of(problem)) is None or not problem.g.exact:
        return
    j, objective, best = variation.position, iterate.point.objective, -inf
    y = iterate.multipliers[j] if j < len(iterate.multipliers) else None
    dual = _Dual(problem, variation, iterate.point, found)
    for bound in dual.bounds(y := found.split(j).subgradient.y if y is None else y):
        best = max(best, bound)
        yield bound
    if variation.pieces is not None and objective - best <= (_GAIN * enough or inf):
        # Room for the flow costs its share of the objective's height above the floor.
        room = min(enough / 2 or inf, (objective - best) / 4) / (objective - dual.floor or inf)
        yield from dual.bounds(dual.rerouted(y, variation.pieces, min(max(room, 0.0), 0.5)))


class _Dual:
    """Bounds from flows, for the tangents at and near one point."""

    def __init__(
        self, problem: Problem, variation: Variation, point: Evaluation, found: Subgradients
    ) -> None:
        self._problem, self._variation, self._point = problem, variation, point
        self._term = problem.terms[variation.position]
        others = [j for j in range(1, len(problem.terms)) if j != variation.position]
        self._others = [found.split(j).minorant for j in others]
        self._floor = problem.oracle.floor + sum(problem.terms[j].floor for j in others)
        self.floor = self._floor + problem.g.floor
        # Where the tangent is taken.
        self._near = point

    def bounds(self, y: Array) -> Iterator[float]:
        point, term, g, pieces = self._point, self._term, self._problem.g, self._variation.pieces
        if g.g is not None:
            flow = minorant_of_multiplier(term, point.x, y)
            width = inf if pieces is None else np.max(np.subtract(pieces.upper, pieces.lower))
            if is_tight := pieces is not None and width <= _TIGHT * np.ptp(point.x):
                del y
            total = _with_flow(self._rest(), *flow, self._floor)
            del flow
            yield by_conjugate(g, total, self._floor)
            if is_tight:
                return
            del total
        if (rest := self._cancellable(y)) is not None:
            y = y - self._variation.K.preimage(rest.slope + term.adjoint(y))
            flow = minorant_of_multiplier(term, rest.center, y)
            del y
            yield by_rounding(_with_flow(rest, *flow, self.floor), point.objective)

    def rerouted(self, y: Array, pieces: Pieces, room: float) -> Array:
        """Return a flow that leaves less of the slope, and may be too long by the share ``room``.

        It is the dual solution of a proximal step from 0, in the directions that are open to x.
        """
        _, h, K, weight, _ = self._variation
        x = self._point.x
        linear = -(self._rest().slope + pieces.slope + pieces.ridge * x)
        self._near.compact(keep_gradient=True)
        sweeps = GridSweeps(h * (1 / (1 - room)), K, x.dtype)
        sweeps.set_flow(y)
        sweeps.start(0.0, linear)
        del linear
        if self._problem.g.g is not None:
            sweeps.bound(_closed(x == pieces.lower, -inf), _closed(x == pieces.upper, inf))
        sweeps.run(_REROUTING_SWEEPS, _REROUTING_STEP * (1 - room) / weight, weight / (1 - room))
        sweeps.bound(-inf, inf)
        return sweeps.flow()

    def _rest(self) -> Minorant:
        """Return the sum of the tangent and the other terms that are split off."""
        return reduce(Minorant.plus, self._others, Minorant.tangent(self._problem, self._near))

    def _cancellable(self, y: Array) -> Minorant | None:
        """Return a minorant of all the other terms and the loss, whose slope a flow can cancel."""
        x, g, carried = self._point.x, self._problem.g, self._term.adjoint(y)
        step = norm(x) / (norm(carried) or inf) or 1.0
        own = g.subgradient(x, -self._rest().slope - carried, step, None)
        del carried
        if (shifted := self._levelled(sum((m.slope for m in self._others), own.y))) is None:
            return None
        self._near = shifted
        if g.is_set and self._variation.pieces is not None:
            own = own._replace(y=self._shortened(own.y))
        return self._rest().plus(minorant_of(g, x, own))

    def _shortened(self, normal: Array) -> Array:
        """Shorten entries of a box's normal, to cancel a sum that the loss has no curvature for."""
        axes = self._variation.K.axes
        excess = (self._rest().slope + normal).sum(axes, keepdims=True)
        alike = np.where(np.sign(normal) == np.sign(excess), normal, 0.0)
        shares = np.fmin(np.abs(excess / alike.sum(axes, keepdims=True)), 1.0)
        return np.asarray(normal - shares * alike)

    def _levelled(self, slope: Array) -> Evaluation | None:
        """Add a constant to each image and channel, so that ``∇f + slope`` sums to 0 on each."""
        if not (levels := self._levels):
            return None
        point, oracle = self._point, self._problem.oracle
        rounding = float(point.gradient_error.sum()) / len(levels) / 1024
        point.compact(keep_gradient=True)
        fixed = np.array([inner(slope, unit) for unit, _ in levels])

        def shifted(shifts: Array) -> tuple[Evaluation, Array]:
            x, predictor = point.x, point.predictor
            for shift, (unit, response) in zip(shifts, levels, strict=True):
                x, predictor = x + shift * unit, predictor + shift * response
            derivative = oracle.evaluate(x, predictor)[1]
            sums = fixed + [oracle.pairing(derivative, *level) for level in levels]
            return Evaluation(self._problem, x, predictor), sums

        spacing = _SPACING * norm(point.x) / sqrt(point.x.size) or _SPACING
        sums = shifted(shifts := np.zeros(len(levels)))[1]
        jacobian = np.transpose([shifted(spacing * e)[1] - sums for e in np.eye(len(levels))])
        found = point
        for _ in range(_MOST_NEWTON_STEPS):
            if not np.isfinite([*jacobian.flat, *sums]).all() or np.abs(sums).max() <= rounding:
                break
            shifts = shifts - spacing * np.linalg.lstsq(jacobian, sums)[0]
            del found
            last, (found, sums) = sums, shifted(shifts)
            if not norm(sums) < norm(last) / 2:
                break
        return found if found.finite else None

    @cached_property
    def _levels(self) -> list[tuple[Array, object]]:
        """A basis of the arrays that have no differences, and the predictor of each."""
        x, K = self._point.x, self._variation.K
        shape = tuple(1 if axis in K.axes else n for axis, n in enumerate(K.shape))
        factors = (1.0, 1j) if x.dtype.kind == "c" else (1.0,)
        if (count := int(np.prod(shape))) * len(factors) > _MOST_LEVELS:
            return []
        basis = [
            factor * e.reshape(shape) for e in np.eye(count, dtype=x.dtype) for factor in factors
        ]
        units = [np.array(np.broadcast_to(e, K.shape)).reshape(x.shape) for e in basis]
        return [(unit, self._problem.oracle.predictor(unit)) for unit in units]


def _with_flow(rest: Minorant, share: float, flow: Minorant, floor: float) -> Minorant:
    """Add the minorant of a flow. If only a share of that fits, the rest is blended alike."""
    if share < 1 and floor > -inf:
        center, value, slope, error = rest
        rest = Minorant(center, share * value + (1 - share) * floor, share * slope, error)
    return rest.plus(flow)


def _closed(at_bound: Array, otherwise: float) -> Array | float:
    """Return a bound of 0 where x is at its own. The smallest type holds that exactly."""
    return np.where(at_bound, 0, np.float16(otherwise)) if at_bound.any() else otherwise
