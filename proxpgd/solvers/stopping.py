"""The optimality test behind ``success``."""

from functools import cached_property
from math import inf, sqrt

import numpy as np

from proxpgd._arrays import EPS, Array, norm
from proxpgd.solvers.problem import Point, Problem
from proxpgd.solvers.steps import Move

# The rounding of one step, relative to x.
ROUNDING = 8 * EPS
_NUDGE = sqrt(EPS)
_VANISHED = 1e-22


def mapping_norm(problem: Problem, point: Point, step: float, pull: Array | None = None) -> float:
    """Return the norm of the gradient mapping. ``pull`` is what other terms add to the gradient."""
    gradient = point.gradient if pull is None else point.gradient + pull
    if problem.g is None:
        return norm(gradient)
    moved = problem.forward_backward(point.x, gradient, step)
    return inf if moved is None else norm(point.x - moved.x) / step


class Stationarity:
    """Passes a point where the gradient mapping is at most ``tol`` times the problem's slope.

    The slope is ``max(‖∇f(x)‖, min(base, sensitivity))``. *base* is the gradient's size at the
    anchor, which is the feasible point nearest the origin. *sensitivity* is how much the gradient
    changes when each entry of x changes in proportion to itself. All three scale with the data, and
    none depends on the start. The base keeps a far x from loosening the test, and the sensitivity
    keeps a steep anchor from doing so.
    """

    def __init__(self, problem: Problem, tol: float, twin: "Stationarity | None" = None) -> None:
        self._problem, self._tol, self._twin = problem, tol, twin
        self._first_residual: float | None = None
        self._anchor_tried = False

    def check(self, move: Move) -> Point | None:
        """Return a point that passes, if this move has led to one."""
        point, step = move.point, move.step
        residual = norm(point.x - move.origin.x) / step
        if self._first_residual is None and not move.polished:
            self._first_residual = residual
        loosest = self._tol * max(norm(move.origin.gradient), self._base(point)) + self._noise()
        if residual <= loosest + ROUNDING * norm(point.x) / step and self.passes(point, step):
            return point
        if residual <= self._tol * (self._first_residual or -inf) and not self._anchor_tried:
            return self.try_anchor(point, step)
        return None

    def with_tolerance(self, tol: float) -> "Stationarity":
        """Return the same test at another tolerance."""
        return Stationarity(self._problem, tol, self)

    def vanished(self, point: Point) -> float:
        """Return the size under which an objective here is 0, for data with rounding errors.

        Its scale is the loss at the origin or at the anchor. The anchor's can be astronomical, so
        it counts for no more than the point's own sensitivity bears out.
        """
        origin, anchor = self._reference_losses
        if origin < anchor and abs(point.objective) <= _VANISHED * anchor:
            return _VANISHED * max(origin, min(anchor, self._sensitivity(point) * norm(point.x)))
        return _VANISHED * origin

    def passes_given_proof(self, point: Point, step: float) -> bool:
        """Apply the test to a point whose gap is small, so that a far x cannot be a poor one."""
        sensitivity = self._sensitivity(point)
        limit = self._tol * max(norm(point.gradient), self._base(point)) + self._noise(sensitivity)
        limit += ROUNDING * (4 * sensitivity + norm(point.x) / step)
        return mapping_norm(self._problem, point, step) <= limit

    def passes(
        self, point: Point, step: float, pull: Array | None = None, force: float = 0.0
    ) -> bool:
        """Apply the test to a feasible point.

        Other terms add ``pull`` to the gradient. If the loss is flat, their ``force`` is the slope.
        """
        problem, size = self._problem, norm(point.x)
        if not point.finite:
            return False
        measure = mapping_norm(problem, point, step, pull)
        if problem.g is None and measure == 0:
            return True
        slope, base = norm(point.gradient), self._base(point)
        slope = slope if slope or base else force
        rounding = 0.0 if problem.g is None else ROUNDING * size / step
        if not measure <= self._tol * max(slope, base) + self._noise() + rounding:
            return False
        sensitivity = self._sensitivity(point)
        limit = self._tol * max(slope, min(base, sensitivity)) + self._noise(sensitivity)
        if not measure <= limit + rounding:
            return False
        if problem.g is None:
            return True
        if not problem.g.convex:  # Its fixed points depend on the step, so no other may be tried.
            return rounding <= limit or slope == 0
        # The mapping also looks small if the step is lost in the rounding of x, or far overshoots a
        # bounded set. So it is measured again for the step that the slope and x call for.
        if (length := size or measure * step) == 0:
            return True
        natural = min(length * self._tol / limit if limit > 0 else step / EPS**2, 1e300)
        moved = mapping_norm(problem, point, natural, pull) * natural if natural > 0 else inf
        return moved <= (self._tol + ROUNDING) * length

    def try_anchor(self, point: Point, step: float) -> Point | None:
        """Offer the anchor itself: no relative test can pass on the way to a minimiser at 0."""
        anchor, problem = self._anchor, self._problem
        if anchor is not None:
            distance = norm(point.x - anchor.x)
            if distance > _NUDGE * norm(problem.start.x - anchor.x) and not problem.f.convex:
                return None
            anchor = problem.feasible(anchor, step)
        self._anchor_tried = True
        if anchor is None or norm(anchor.gradient) > self._noise() or not self.passes(anchor, step):
            return None
        return anchor

    @cached_property
    def _anchor(self) -> Point | None:
        if self._twin is not None:
            return self._twin._anchor
        problem = self._problem
        origin = np.zeros_like(problem.start.x)
        x = problem.prox(origin, 1.0) if problem.constrained else origin
        return _probe(problem.start if np.array_equal(x, problem.start.x) else Point(problem, x))

    @cached_property
    def _reference_losses(self) -> tuple[float, float]:
        anchor = origin = self._anchor
        if anchor is not None and anchor.x.any():
            origin = _probe(Point(self._problem, 0 * anchor.x))
        return abs(origin.loss) if origin else 0.0, abs(anchor.loss) if anchor else 0.0

    @cached_property
    def _noise_sources(self) -> tuple[float, float]:
        if self._twin is not None:
            return self._twin._noise_sources
        near = 0.0 if self._anchor is None else self._sensitivity(self._anchor)
        return near, self._problem.f._gradient_noise()

    def _noise(self, sensitivity: float = inf) -> float:
        """Return the gradient's rounding error at the anchor or, if less, at this sensitivity."""
        near, data = self._noise_sources
        return ROUNDING * (min(near, sensitivity) + data)

    def _base(self, point: Point) -> float:
        if (anchor := self._anchor) is None:
            return inf
        # The chord adds nothing for convex f. It serves where the anchor is a saddle.
        distance = norm(point.x - anchor.x)
        chord = abs(point.loss - anchor.loss) / distance if distance > 0 else 0.0
        return max(norm(anchor.gradient), chord)

    def _sensitivity(self, point: Point) -> float:
        if not point.x.any():
            return 0.0
        draws = np.random.default_rng(1).uniform(-1, 1, point.x.shape)
        nudges = _NUDGE * (draws + np.sign(draws) / 2)
        nearby = _probe(Point(self._problem, np.asarray(point.x * (1 + nudges))))
        return 0.0 if nearby is None else norm(nearby.gradient - point.gradient) / _NUDGE


def _probe(point: Point) -> Point | None:
    """Evaluate at a point that the run did not ask for, where the loss may be undefined."""
    try:
        return point if point.finite else None
    except (ValueError, ArithmeticError):
        return None
