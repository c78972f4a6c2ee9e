"""The projected, or proximal, subgradient method, with full or sampled subgradients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import hypot, inf, isfinite
from typing import ClassVar

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Array, norm
from proxpgd.solvers import outputs
from proxpgd.solvers.certificates import Minorant, lower_bound
from proxpgd.solvers.method import Judge, Method, Seed, Settings
from proxpgd.solvers.problem import Point, Problem
from proxpgd.solvers.status import Ended, Status
from proxpgd.solvers.steps import STEP_TOO_LONG, Given, Move, Schedule, Steps
from proxpgd.solvers.stopping import mapping_norm

_DEFAULT_BATCH = 32
# The first move of the default rule, as a share of the problem's own length.
_FIRST_MOVE = 1e-2
# Tests cost a gradient and a prox, so they come once in this many steps, relatively.
_TEST_SPACING = 1.05


@dataclass(frozen=True, kw_only=True)
class Subgradient(Method):
    """``x ← g.prox(x − step·s, step)`` for a subgradient ``s``."""

    output: str = "best"
    target: float | None = None

    default_tol: ClassVar[float] = 1e-4

    def check(self, name: str, problem: Problem) -> None:
        _validate.choice("output", self.output, outputs.OUTPUTS)

    def steps(self, problem: Problem, start: Point, schedule: Schedule | None) -> Steps:
        return (
            _DistanceOverGradients(problem, start) if schedule is None else Given(problem, schedule)
        )

    def judge(self, problem: Problem, start: Point, steps: Steps, settings: Settings) -> Judge:
        first = problem.feasible(start, steps.step)
        output = outputs.output(self.output, problem, first, settings.max_iter)
        target = -inf if self.target is None else _validate.number("target", self.target)
        return _Judge(problem, steps, first, output, settings.tol, target, self._epoch(problem))

    def moves(self, problem: Problem, start: Point, steps: Steps) -> Iterator[Move]:
        point, direction = start, self._directions(problem)
        while True:
            slope = direction(point)
            step = steps.length(point, slope)
            if (moved := problem.forward_backward(point.x, slope, step)) is None:
                raise Ended(Status.DIVERGED, f"The iterates are no longer finite: {STEP_TOO_LONG}.")
            yield Move(point, moved, step)
            point = moved

    def _directions(self, problem: Problem) -> Callable[[Point], Array]:
        return lambda point: point.gradient

    def _epoch(self, problem: Problem) -> int | None:
        """Return the steps that cost as much as a full subgradient, if they are sampled."""
        return None


@dataclass(frozen=True, kw_only=True)
class Stochastic(Subgradient):
    """The same, with an unbiased estimate from ``batch_size`` distinct rows drawn at each step."""

    output: str = "tail-average"
    batch_size: int | None = None
    rng: Seed = None

    def check(self, name: str, problem: Problem) -> None:
        super().check(name, problem)
        if (rows := problem.f._rows) is None:
            raise ValueError(
                f"the method {name!r} needs a loss that is a sum over the rows of a matrix, and "
                f'{problem.f!r} is not one; use method="subgradient"'
            )
        if self._batch(problem) > rows:
            raise ValueError(f"batch_size cannot exceed the {rows} rows, got {self.batch_size}")

    def _batch(self, problem: Problem) -> int:
        if self.batch_size is None:
            return min(_DEFAULT_BATCH, problem.f._rows or 1)
        return _validate.integer("batch_size", self.batch_size, 1)

    def _directions(self, problem: Problem) -> Callable[[Point], Array]:
        size, rng = self._batch(problem), np.random.default_rng(self.rng)
        return lambda point: problem.f._sample_gradient(point.x, size, rng)

    def _epoch(self, problem: Problem) -> int:
        return (problem.f._rows or 1) // self._batch(problem)


class _DistanceOverGradients(Steps):
    """The farthest distance from the start over the root sum of squares of the subgradients.

    This rule needs no constant (Ivgi, Hinder and Carmon, 2023). Under strong convexity it gives way
    to ``2/(μ(k + 1))`` once that is shorter.
    """

    def __init__(self, problem: Problem, start: Point) -> None:
        slope = norm(start.gradient) or 1.0
        self._start, self._modulus = start.x, problem.f.strong_convexity + problem.g_modulus
        self._distance = _FIRST_MOVE * (norm(start.x) or abs(start.loss) / slope or 1.0)
        self._gradients, self._taken = 0.0, 0
        self.step = self._distance / slope

    def length(self, point: Point, slope: Array) -> float:
        self._taken += 1
        self._distance = max(self._distance, norm(point.x - self._start))
        self._gradients = hypot(self._gradients, norm(slope))
        if 0 < self._gradients < inf:
            self.step = self._distance / self._gradients
        if self._modulus > 0:
            self.step = min(self.step, 2 / (self._modulus * (self._taken + 1)))
        return self.step


class _Judge:
    """Passes a point only on a proven gap, or on reaching the target.

    The proof is the step-weighted mean of the minorants that the subgradients give. It is begun
    again whenever the count of steps doubles, which forgets the poor early ones.
    """

    def __init__(
        self,
        problem: Problem,
        steps: Steps,
        first: Point,
        output: outputs.Output,
        tol: float,
        target: float,
        epoch: int | None,
    ) -> None:
        self._problem, self._steps, self._first, self._output = problem, steps, first, output
        self._tol, self._target, self._epoch = tol, target, epoch
        self._modulus = problem.f.strong_convexity
        self._mean: Minorant | None = None
        self._weight, self._bound = 0.0, -inf
        self._count, self._next_test, self._next_window = 0, 1.0, 1

    def begin(self) -> Point | None:
        return self.end()

    def see(self, move: Move) -> Point | None:
        self._count += 1
        self._output.add(move)
        if self._count >= self._next_window:
            self._prove()
            self._mean, self._weight, self._next_window = None, 0.0, 2 * self._count
        due = self._count >= self._next_test
        if self._epoch is None or due:
            self._collect(move.origin, move.step)
        if due:
            self._next_test = max(self._count * _TEST_SPACING, self._count + (self._epoch or 1))
            return self.end()
        # An iterate's value comes with its subgradient, so the target is tested at once.
        free = self._epoch is None and not isinstance(self._output, outputs.Average)
        return self._verdict(self._output.point) if free else None

    def end(self) -> Point | None:
        point = self._output.point
        self._prove(point)
        return self._verdict(point)

    def fallback(self) -> Point:
        point = self._output.point
        self._prove(point)
        return point if point.finite else self._first

    def gap(self, point: Point) -> float | None:
        gap = point.objective - self._bound
        return max(gap, 0.0) if isfinite(gap) else None

    def optimality(self, point: Point) -> float:
        return mapping_norm(self._problem, point, self._steps.step)

    def explain(self, point: Point, passed: bool) -> str:
        if not passed:
            return (
                "This method succeeds only on a proven gap or a reached target. Raise max_iter or "
                "tol, bound the set, pass target, or pass tol=0 to ask for a fixed number of steps."
            )
        if point.objective <= self._target:
            return "The objective reached the target."
        return "The proven gap is within the tolerance."

    def _verdict(self, point: Point) -> Point | None:
        objective = point.objective
        proven = self._tol > 0 and objective - self._bound <= self._tol * abs(objective)
        return point if isfinite(objective) and (proven or objective <= self._target) else None

    def _collect(self, point: Point, weight: float) -> None:
        if point.finite and weight > 0:
            self._weight += weight
            new = Minorant.at(point, self._modulus)
            self._mean = new if self._mean is None else self._mean.blend(new, weight / self._weight)

    def _prove(self, point: Point | None = None) -> None:
        own = Minorant.at(point, self._modulus) if point is not None and point.finite else None
        for minorant in self._mean, own:
            if minorant is not None and self._problem.f.convex:
                self._bound = max(self._bound, lower_bound(self._problem, minorant))
