"""Proximal Newton steps on working sets (Lee, Sun and Saunders, 2014), from what a problem offers.

Each step minimises the loss's quadratic model plus the operator. If the operator has flat faces,
the model is solved exactly, on the entries that are off their bounds or most want to be.
"""

from collections.abc import Generator
from math import inf
from typing import Any

import numpy as np

from proxpgd._arrays import EPS, Array, inner, norm
from proxpgd._formula import clip, soft
from proxpgd.linalg.hessians import Hessian
from proxpgd.solvers import faces, models
from proxpgd.solvers.certificates import Minorant, lower_bound
from proxpgd.solvers.problem import Point, Problem
from proxpgd.solvers.steps import Move, Steps

# Up to this order the whole Hessian is formed. Working sets are solved exactly up to the next.
_WHOLE, _LARGEST_DENSE = 800, 2000
_FIRST_WORKING_SET = 100
# The steps after which the Gram matrix is suspected, by whether one step should have been enough.
_PATIENCE = {True: 1, False: 30}
_MOST_STEPS, _MOST_IDLE_STEPS, _MOST_HALVINGS = 500, 5, 50
# A fall in the objective that is smaller than this, relatively, may be rounding.
_UNSEEN = 1e-13
# And one that is smaller than this does not repay a Newton step.
_CRAWL = 1e-10


def applies(problem: Problem, start: Point) -> bool:
    """Return whether the problem offers what these steps need, and they are likely to pay."""
    real = start.x.dtype.kind == "f"
    if not (real and problem.g_is_convex and problem.f.convex and start.hessian() is not None):
        return False
    return problem.pieces is not None or problem.g_is_separable or start.x.size <= _WHOLE


class Newton:
    """The state of one run. `point` is the best so far."""

    def __init__(self, problem: Problem, start: Point, steps: Steps) -> None:
        self._problem, self._steps, self._pieces = problem, steps, problem.pieces
        self._damping, self._careful = 0.0, False
        self._diagonal: Array | None = None
        self._multipliers = np.zeros(0 if self._pieces is None else len(self._pieces.rows))
        self.point = self._first(start)

    def moves(self) -> Generator[Move, None, None]:
        """Yield moves for as long as they lead down."""
        idle = 0
        for count in range(_MOST_STEPS):
            old = self.point
            hessian = old.hessian(self._damping)
            if hessian is None or (proposal := self._propose(old, hessian)) is None:
                return
            self.point = new = self._search(old, proposal[0])
            fell = new.objective < old.objective - _CRAWL * abs(old.objective)
            if proposal[1] is not None:
                certain = self._certify(new, new.x)
                if not (certain or fell):
                    certain = self._certify(self._beside(old, proposal[1]), proposal[0].x)
                self._problem.doubted = not certain
                stuck = (
                    not fell
                    or count >= _PATIENCE[self._problem.f._is_quadratic and new.x.size <= _WHOLE]
                )
                self._careful |= stuck and not certain
            yield Move(new, new, self._steps.step, polished=True)
            idle = 0 if fell else idle + 1
            if idle >= _MOST_IDLE_STEPS:
                return

    def _beside(self, point: Point, step: Array) -> Point:
        """Take a short step in the image, which keeps digits of it that x cannot hold."""
        return Point(self._problem, point.x + step, point.image + self._problem.f._image(step))

    def _first(self, start: Point) -> Point:
        """Start at x0 or at a corner, as each variable off its bounds costs a step to put back."""
        problem, pieces, step = self._problem, self._pieces, self._steps.step
        warm = problem.feasible(start, step)
        if pieces is None or not warm.finite:
            return warm if warm.finite else self._steps.take(lambda ratio: start).point
        x = clip(pieces.kink, pieces.lower, pieces.upper)
        free = int(faces.inside(pieces, warm.x.ravel()).sum())
        if pieces.rows and free > _FIRST_WORKING_SET and (slope := norm(warm.gradient)) > 0:
            x = problem.prox(warm.x - 1e3 * norm(warm.x) / slope * warm.gradient, step).ravel()
        elif pieces.rows or np.array_equal(x, warm.x.ravel()):
            return warm
        cold = Point(problem, x.reshape(warm.x.shape))
        sparser = faces.inside(pieces, x).sum() < free / 4 and (
            warm is not start or free > _LARGEST_DENSE
        )
        return cold if cold.finite and (sparser or cold.objective <= warm.objective) else warm

    def _propose(self, point: Point, hessian: Hessian) -> tuple[Point, Array | None] | None:
        """Return the model's minimiser, with the step to it if that is exact."""
        problem, shape = self._problem, point.x.shape
        x, gradient = point.x.ravel(), point.gradient.ravel()
        if self._pieces is None:
            return self._through_prox(point, hessian), None
        index: Any = slice(None)
        pieces = self._pieces
        if x.size > _WHOLE:
            index = self._working_set(x, gradient, hessian)
            pieces, hessian = pieces.map(lambda field: field[index]), hessian.restrict(index)
        new, step = x.copy(), None
        if len(pieces.lower) <= _LARGEST_DENSE:
            if not np.isfinite(hessian.dense().diagonal()).all():  # It bounds the other entries.
                return None
            step, rows = np.zeros_like(x), faces.shortfalls(self._pieces, x)
            new[index], step[index], self._multipliers = faces.solve(
                pieces,
                hessian,
                x[index],
                gradient[index],
                point.slope_error.ravel()[index],
                rows,
                self._careful,
            )
            step = step.reshape(shape)
        elif pieces.rows:
            return None
        else:

            def prox(v: Array, t: Any) -> Array:
                keep = 1 / (1 + t * pieces.ridge)
                shrunk = soft(keep * (v - t * pieces.slope) - pieces.kink, keep * t * pieces.l1)
                return np.asarray(clip(pieces.kink + shrunk, pieces.lower, pieces.upper))

            model = hessian.apply, hessian.diagonal(), x[index], gradient[index]
            new[index] = models.by_gradients(problem, *model, prox, 1e-2)[0]
        if not np.isfinite(new).all():
            return None
        short, fuzz = faces.shortfalls(self._pieces, new)
        equations = np.array([row.equation for row in pieces.rows], bool)
        unmet = (np.where(equations, np.abs(short), -short) > fuzz).any()
        # Nearly dependent rows can each be met to rounding at a point that is not in the set.
        if unmet or (len(pieces.rows) > 1 and problem.g and problem.g(new.reshape(shape)) == inf):
            new = problem.prox(new.reshape(shape), self._steps.step)
        return Point(problem, new.reshape(shape)), step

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

    def _through_prox(self, point: Point, hessian: Hessian) -> Point:
        problem, shape = self._problem, point.x.shape
        x, gradient = point.x.ravel(), point.gradient.ravel()

        def prox(v: Array, t: Any) -> Array:
            return problem.prox(v.reshape(shape), t.reshape(shape) if np.ndim(t) else t).ravel()

        H = hessian.dense() if x.size <= _WHOLE else None
        apply = hessian.apply if H is None else H.dot
        diagonal = hessian.diagonal() if problem.g_is_separable else None
        new, solved = models.by_gradients(problem, apply, diagonal, x, gradient, prox, 1e-4)
        found = [new]
        if H is not None and np.isfinite(H).all() and (not solved or _is_stiff(H)):
            for z, step in models.by_splitting(problem, H, x, gradient, prox):
                # One side of the splitting is feasible, and the other right where H is stiff.
                found += [z] if problem.constrained else [z, x + step]
                minorant = Minorant.at(self._beside(point, step.reshape(shape)), 0.0)
                problem.bound = max(problem.bound, lower_bound(problem, minorant))

        def model(z: Array) -> float:
            return inner(z - x, gradient + apply(z - x) / 2) + problem.penalty(z.reshape(shape))

        return Point(problem, min(found, key=model).reshape(shape))

    def _search(self, old: Point, new: Point) -> Point:
        """Halve the step until the objective falls, and if that was needed, bend the next model."""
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

    def _certify(self, point: Point, x: Array) -> bool:
        """Record the objective as a lower bound, if it is the minimum to within rounding."""
        pieces, multipliers = self._pieces, self._multipliers
        x, gradient, error = x.ravel(), point.gradient.ravel(), point.slope_error.ravel()
        while not faces.is_optimal(pieces, x, gradient, multipliers, error):
            if not multipliers.any():
                return False
            # A column of zeros allows them no rounding error, so exact zeros get a try too.
            multipliers = np.zeros_like(multipliers)
        misses = faces.descents(pieces, x, gradient, multipliers)
        doubt = 2 * inner(np.maximum(misses, 0.0) + error / 32, np.abs(x))
        doubt += 64 * EPS * (abs(point.loss) + abs(point.objective)) + point.minorant_error
        if multipliers.size:
            doubt += inner(np.abs(multipliers), faces.shortfalls(pieces, x)[1])
        self._problem.bound = max(self._problem.bound, point.objective - doubt)
        return True


def _is_stiff(H: Array) -> bool:
    """Return whether gradient steps could seem to converge while a flat direction is left."""
    diagonal = H.diagonal()[H.diagonal() > 0]
    values = np.linalg.eigvalsh(H)
    values = np.append(values[values > 1e-15 * values[-1]], diagonal)
    return bool(values.size and values.min() < 1e-6 * values.max())
