"""Proximal Newton steps on working sets (Lee, Sun and Saunders, 2014), from what a problem offers.

Each step minimises the loss's quadratic model plus the operator. If the operator has flat faces,
the model is solved exactly, on the entries that are off their bounds or most want to be.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any, NamedTuple, TypeVar

import numpy as np

from proxpgd._arrays import EPS, Array, inner, norm
from proxpgd._formula import clip, soft
from proxpgd.linalg.hessians import Explicit, Hessian
from proxpgd.solvers.iterate import InnerIterate, Iterate, Minorant
from proxpgd.solvers.methods import faces, models
from proxpgd.solvers.methods.base import Iterates, Method
from proxpgd.solvers.methods.steps import Backtracking
from proxpgd.solvers.methods.warm_prox import WarmProx
from proxpgd.solvers.problem import LARGEST_FACTORISED, Point, Problem

T = TypeVar("T")

# Working sets are solved exactly up to this order.
_LARGEST_DENSE = 2000
_FIRST_WORKING_SET = 100
# The steps after which the Gram matrix is suspected, by whether one step should have been enough.
_PATIENCE = {True: 1, False: 30}
_MOST_STEPS, _MOST_IDLE_STEPS, _MOST_HALVINGS = 500, 5, 50
# A fall in the objective that is smaller than this, relatively, may be rounding.
_UNSEEN = 1e-13
# And one that is smaller than this does not repay a Newton step.
_LEAST_GAIN = 1e-10
# Where the loss may be concave, each curvature is raised to at least this share of the largest.
_LEAST_CURVATURE = 1e-10


def applies(problem: Problem, start: Point) -> bool:
    """Return whether the problem offers what these steps need, and they are likely to pay."""
    if not problem.g.convex or start.hessian() is None:
        return False
    separable = problem.pieces is not None or problem.g.separable
    return start.x.size <= LARGEST_FACTORISED or (problem.f.convex and separable)


@dataclass(frozen=True, kw_only=True)
class Newton(Method):
    """Its iterates end once they no longer lead down."""

    def iterates(self, problem: Problem, start: Iterate) -> Iterates:
        yield start
        yield from _Run(problem, start.step).iterates(start.point)


class _Proposal(NamedTuple):
    """The model's minimiser, and steps to where the tangent of the loss is a good dual point."""

    point: Point
    dual_steps: list[Array]
    exact: bool = False


class _Run:
    """The state of one run."""

    def __init__(self, problem: Problem, step: float) -> None:
        self._problem, self._step, self._pieces = problem, step, problem.pieces
        self._prox = WarmProx(problem.g)
        self._damping, self._by_qr = 0.0, False
        self._diagonal: Array | None = None
        self._multipliers = np.zeros(0 if self._pieces is None else len(self._pieces.rows))

    def iterates(self, start: Point) -> Iterates:
        problem, point, idle = self._problem, self._first(start), 0
        patience = _PATIENCE[problem.oracle.quadratic and start.x.size <= LARGEST_FACTORISED]
        for count in range(_MOST_STEPS if point.finite else 0):
            old = point
            if (hessian := self._hessian(old)) is None:
                return
            if (proposal := (yield from self._propose(old, hessian))) is None:
                return
            point = self._search(old, proposal.point)
            fell = point.objective < old.objective - _LEAST_GAIN * abs(old.objective)
            idle = 0 if fell else idle + 1
            iterate = self._iterate(old, point, proposal)._replace(idle=idle > 1)
            if proposal.exact and (not fell or count >= patience) and not self._by_qr:
                self._by_qr = not self._meets_conditions(point)
            yield iterate
            if idle >= _MOST_IDLE_STEPS:
                return

    def _hessian(self, point: Point) -> Hessian | None:
        hessian = point.hessian(self._damping)
        if hessian is None or self._problem.f.convex:
            return hessian
        if not np.isfinite(H := hessian.dense()).all():
            return None
        # Negative curvature is flipped, so that the step leads down and away from saddles.
        lengths = np.sqrt(np.abs(H.diagonal()))
        lengths[lengths == 0] = lengths.max() or 1.0
        values, vectors = np.linalg.eigh(H / np.outer(lengths, lengths))
        values = np.maximum(np.abs(values), _LEAST_CURVATURE * np.abs(values).max())
        vectors *= lengths[:, None]
        return Explicit((vectors * values) @ vectors.T)

    def _iterate(self, old: Point, point: Point, proposal: _Proposal) -> Iterate:
        problem, pieces, rows = self._problem, self._pieces, self._multipliers
        x, gradient = point.x.ravel(), point.gradient.ravel()
        multiplier, minorants = None, None
        if proposal.dual_steps:
            minorants = partial(_tangents, problem, old, proposal.dual_steps)
        if pieces is None:
            residual = problem.mapping_norm(point, self._step) if problem.exact else 0.0
        else:
            y = faces.nearest_subgradient(pieces, x, gradient, rows)
            residual, multiplier = (
                norm(gradient + y),
                y.reshape(point.x.shape) if rows.size else None,
            )
        warm = (self._prox.warm,)
        return Iterate(point, self._step, (multiplier,), minorants, warm, residual, norm(gradient))

    def _meets_conditions(self, point: Point) -> bool:
        """Return whether the optimality conditions hold to rounding, as they should by now."""
        x, gradient = point.x.ravel(), point.gradient.ravel()
        error = point.gradient_error.ravel() + 16 * EPS * np.abs(gradient)
        return bool((faces.descents(self._pieces, x, gradient, self._multipliers) <= error).all())

    def _shown(
        self, steps: Generator[Array, None, T], whole: Callable[[Array], Array]
    ) -> Generator[InnerIterate, None, T]:
        """Hand each step on a subproblem to the driver."""

        def point(part: Array) -> Point:
            return Point(self._problem, whole(part).reshape(self._problem.x0.shape))

        while True:
            try:
                part = next(steps)
            except StopIteration as end:
                found: T = end.value
                return found
            yield InnerIterate(partial(point, part), self._step)

    def _first(self, start: Point) -> Point:
        """Start at x0 or at a corner, as each variable off its bounds costs a step to put back."""
        problem, pieces, step = self._problem, self._pieces, self._step
        warm = problem.feasible(start, step)
        if pieces is None or not warm.finite:
            return warm if warm.finite else self._feasible_step(start)
        if not problem.f.convex:  # Another start may lead to another stationary point.
            return warm
        x = clip(pieces.kink, pieces.lower, pieces.upper)
        free = int(faces.inside(pieces, warm.x.ravel()).sum())
        if pieces.rows and free > _FIRST_WORKING_SET and (slope := norm(warm.gradient)) > 0:
            x = problem.g.prox(warm.x - 1e3 * norm(warm.x) / slope * warm.gradient, step).ravel()
        elif pieces.rows or np.array_equal(x, warm.x.ravel()):
            return warm
        cold = Point(problem, x.reshape(warm.x.shape))
        sparser = faces.inside(pieces, x).sum() < free / 4 and (
            warm is not start or free > _LARGEST_DENSE
        )
        return cold if cold.finite and (sparser or cold.objective <= warm.objective) else warm

    def _feasible_step(self, start: Point) -> Point:
        return (
            Backtracking(self._problem, self._prox, start, self._step).take(lambda _: start).point
        )

    def _propose(
        self, point: Point, hessian: Hessian
    ) -> Generator[InnerIterate, None, _Proposal | None]:
        problem, shape = self._problem, point.x.shape
        x, gradient = point.x.ravel(), point.gradient.ravel()
        if self._pieces is None:
            return (yield from self._through_prox(point, hessian))
        index: Any = slice(None)
        pieces = self._pieces
        if x.size > LARGEST_FACTORISED:
            index = self._working_set(x, gradient, hessian)
            pieces, hessian = pieces.map(lambda field: field[index]), hessian.restrict(index)
        new, step = x.copy(), None
        if len(pieces.lower) <= _LARGEST_DENSE:
            if not np.isfinite(hessian.dense().diagonal()).all():  # It bounds the other entries.
                return None
            step, rows = np.zeros_like(x), faces.row_residuals(self._pieces, x)
            new[index], step[index], self._multipliers = faces.solve(
                pieces,
                hessian,
                x[index],
                gradient[index],
                point.gradient_error.ravel()[index],
                rows,
                self._by_qr,
            )
            step = step.reshape(shape)
        elif pieces.rows:
            return None
        else:

            def prox(v: Array, t: Any) -> Array:
                keep = 1 / (1 + t * pieces.ridge)
                shrunk = soft(keep * (v - t * pieces.slope) - pieces.kink, keep * t * pieces.l1)
                return np.asarray(clip(pieces.kink + shrunk, pieces.lower, pieces.upper))

            def whole(part: Array) -> Array:
                found = x.copy()
                found[index] = part
                return found

            model = hessian.apply, hessian.diagonal(), x[index], gradient[index]
            new[index], _ = yield from self._shown(models.by_gradients(*model, prox, 1e-2), whole)
        if not np.isfinite(new).all():
            return None
        residuals, rounding = faces.row_residuals(self._pieces, new)
        equations = np.array([row.equation for row in pieces.rows], bool)
        unmet = (np.where(equations, np.abs(residuals), -residuals) > rounding).any()
        # Nearly dependent rows can each be met to rounding at a point that is not in the set.
        if unmet or (len(pieces.rows) > 1 and problem.g.value(new.reshape(shape)) == inf):
            new = problem.g.prox(new.reshape(shape), self._step)
        exact = step is not None
        return _Proposal(Point(problem, new.reshape(shape)), [] if step is None else [step], exact)

    def _working_set(self, x: Array, gradient: Array, hessian: Hessian) -> Array:
        if self._diagonal is None:  # It only ranks the entries, so the first will do.
            self._diagonal = np.sqrt(hessian.diagonal()) + 1e-300
        free = faces.inside(self._pieces, x)
        scores = faces.descents(self._pieces, x, gradient, self._multipliers) / self._diagonal
        scores[free] = inf
        count, wanted = int(free.sum()), int((scores > 0).sum())
        size = count + max(_FIRST_WORKING_SET, min(count, wanted - count + count // 4))
        if count < 0.9 * _LARGEST_DENSE:
            size = min(size, _LARGEST_DENSE)
        size = min(size, x.size)
        return np.sort(np.argpartition(scores, x.size - size)[x.size - size :])

    def _through_prox(
        self, point: Point, hessian: Hessian
    ) -> Generator[InnerIterate, None, _Proposal]:
        problem, shape = self._problem, point.x.shape
        x, gradient = point.x.ravel(), point.gradient.ravel()

        def prox(v: Array, t: Any) -> Array:
            return self._prox(v.reshape(shape), t.reshape(shape) if np.ndim(t) else t).ravel()

        H = hessian.dense() if x.size <= LARGEST_FACTORISED else None
        apply = hessian.apply if H is None else H.dot
        diagonal = hessian.diagonal() if problem.g.separable else None
        steps = models.by_gradients(apply, diagonal, x, gradient, prox, 1e-4)
        new, solved = yield from self._shown(steps, np.asarray)
        found, dual_steps = [new], []
        if H is not None and np.isfinite(H).all() and (not solved or _is_stiff(H)):
            ends = yield from self._shown(models.by_splitting(H, x, gradient, prox), np.asarray)
            for z, step in ends:
                # One side of the splitting is feasible, and the other right where H is stiff.
                found += [z] if problem.g.is_set else [z, x + step]
                dual_steps.append(step.reshape(shape))

        def model(z: Array) -> float:
            return inner(z - x, gradient + apply(z - x) / 2) + problem.penalty(z.reshape(shape))

        return _Proposal(Point(problem, min(found, key=model).reshape(shape)), dual_steps)

    def _search(self, old: Point, new: Point) -> Point:
        """Halve the step until the objective falls, and if that was needed, damp the next model."""
        problem, change = self._problem, new.x - old.x
        promised = inner(old.gradient, change) + problem.penalty(new.x) - problem.penalty(old.x)
        allowed = old.objective + _UNSEEN * abs(old.objective) + old.loss_error
        for halvings in range(_MOST_HALVINGS):
            room = allowed + 1e-4 * min(promised, 0.0) / 2**halvings - new.objective
            # Far out along a flat direction, a fall may be nothing but rounding.
            if room >= 0 and new.finite and room >= new.loss_error / 32 - old.loss_error:
                break
            new = Point(problem, old.x + change / 2 ** (halvings + 1))
        else:
            new = old
        if halvings > 2:
            self._damping = min(max(100 * self._damping, 1e-6), 1.0)
        elif halvings == 0:
            self._damping = self._damping / 30 if self._damping > 1e-9 else 0.0
        return new


def _tangents(problem: Problem, point: Point, steps: list[Array]) -> list[Minorant]:
    displaced = (point.displaced(step) for step in steps)
    return [Minorant.tangent(problem, one) for one in displaced if one.finite]


def _is_stiff(H: Array) -> bool:
    """Return whether gradient steps could seem to converge while a flat direction is left."""
    diagonal = H.diagonal()[H.diagonal() > 0]
    values = np.linalg.eigvalsh(H)
    values = np.append(values[values > 1e-15 * values[-1]], diagonal)
    return bool(values.size and values.min() < 1e-6 * values.max())
