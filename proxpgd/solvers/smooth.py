"""What the methods for smooth losses share: their steps, their test and their kicks."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import ClassVar

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import norm
from proxpgd.solvers.method import Judge, Method, Seed, Settings
from proxpgd.solvers.outputs import Best
from proxpgd.solvers.problem import Point, Problem
from proxpgd.solvers.proof import Proof, allowed_gap
from proxpgd.solvers.status import Ended, Status
from proxpgd.solvers.steps import Backtracking, Given, Move, Schedule, Steps
from proxpgd.solvers.stopping import ROUNDING, Stationarity, mapping_norm

# A step that backtracking doubles this often has outgrown any rounding of x.
_MOST_IDLE_STEPS = 200
_STILL_FALLING = 1e-4
# A run has escaped once it sets a record this far out, or this far down.
_FAR, _DEEP = 1e200, -1e300


@dataclass(frozen=True, kw_only=True)
class SmoothMethod(Method):
    """A method that stops on the gradient mapping."""

    perturbation: float | None = None
    rng: Seed = None

    default_tol: ClassVar[float] = 1e-9
    # Whether step=None means backtracking even where L is known.
    _adaptive: ClassVar[bool] = False

    def check(self, name: str, problem: Problem) -> None:
        if not problem.f.smooth:
            raise ValueError(
                f"the method {name!r} needs a smooth loss, and {problem.f!r} has kinks; "
                'use method="subgradient"'
            )

    def steps(self, problem: Problem, start: Point, schedule: Schedule | None) -> Steps:
        if schedule is not None:
            return Given(problem, schedule)
        if not self._adaptive and (L := problem.f.smoothness) and 0 < 1 / L < inf:
            return Given(problem, lambda k: 1 / L)
        return Backtracking(problem, start)

    def judge(self, problem: Problem, start: Point, steps: Steps, settings: Settings) -> Judge:
        if self.perturbation is not None and settings.tol == 0:
            raise ValueError("a perturbation follows a passed test, so it needs a positive tol")
        strict = settings.tol <= self.default_tol and (self._adaptive or problem.f.convex)
        return _Judge(problem, start, steps, settings.tol, strict)

    def kicks(self, problem: Problem) -> Callable[[Point], Point] | None:
        """Perturb at random, after Jin, Ge, Netrapalli, Kakade and Jordan (2017)."""
        if self.perturbation is None:
            return None
        length = _validate.positive("perturbation", self.perturbation)
        rng = np.random.default_rng(self.rng)

        def kick(point: Point) -> Point:
            noise = np.array(rng.standard_normal(point.x.shape), point.x.dtype)
            if noise.dtype.kind == "c":
                noise += 1j * rng.standard_normal(noise.shape)
            return Point(problem, np.asarray(point.x + length / norm(noise) * noise))

        return kick


def check_bounded(point: Point, best: Point) -> None:
    """Raise `Ended` if the run has escaped."""
    if point is best and (norm(point.x) > _FAR or point.objective < _DEEP):
        raise Ended(
            Status.UNBOUNDED,
            "The objective keeps falling as x grows, so it seems to have no minimum. "
            "Add a constraint or a penalty.",
        )


class _Judge:
    def __init__(
        self, problem: Problem, start: Point, steps: Steps, tol: float, strict: bool
    ) -> None:
        self._problem, self._start, self._steps, self._tol = problem, start, steps, tol
        self._test = Stationarity(problem, tol)
        self._proof, self._strict = Proof(problem, self._test), strict and problem.g_is_convex
        self._best = Best(problem.feasible(start, steps.step))
        self._idle, self._previous = 0, inf

    def begin(self) -> Point | None:
        first, start = self._best.point, self._start
        feasible = norm(first.x - start.x) <= ROUNDING * norm(start.x)
        passes = self._tol > 0 and feasible and self._test.passes(first, self._steps.step)
        return first if passes and self._confirmed(first, self._steps.step) else None

    def see(self, move: Move) -> Point | None:
        self._best.add(move)
        self._proof.follow(move)
        if self._tol > 0 and (found := self._passing(move)) is not None:
            return found
        size = norm(move.point.x)
        check_bounded(move.point, self._best.point)
        still = not move.polished and norm(move.point.x - move.origin.x) <= ROUNDING * size
        self._idle = self._idle + 1 if still else 0
        if self._idle > _MOST_IDLE_STEPS and self._tol > 0:
            raise Ended(
                Status.STALLED,
                "The steps are lost in the rounding of x before the optimality test passes. "
                "Raise tol or the step, scale the variables alike, or check the gradient.",
            )
        return None

    def _passing(self, move: Move) -> Point | None:
        point, step = move.point, move.step
        if move.polished:
            before, self._previous = self._previous, point.objective
            falling = point.objective < before - _STILL_FALLING * abs(point.objective)
            if (
                self._problem.doubted
                and falling
                and point.objective > allowed_gap(point, self._test)
            ):
                return None  # The exact solve has just found this point wanting.
        proven = move.polished and self._proof.holds(point, thorough=False)
        if proven and self._test.passes_given_proof(point, step):
            return point
        found = self._test.check(move)
        return found if found is not None and self._confirmed(found, step) else None

    def _confirmed(self, point: Point, step: float) -> bool:
        return not self._strict or self._proof.confirms(point, step)

    def end(self) -> Point | None:
        return None

    def fallback(self) -> Point:
        return self._best.point

    def gap(self, point: Point) -> float | None:
        return self._proof.gap(point, thorough=time.monotonic() < self._problem.deadline)

    def optimality(self, point: Point) -> float:
        return mapping_norm(self._problem, point, self._steps.step)

    def explain(self, point: Point, passed: bool) -> str:
        if not passed:
            return self._steps.fault() or "Raise max_iter or tol, or scale the variables alike."
        if self._problem.g_is_convex and self._problem.f.convex:
            return "The optimality test passed."
        return (
            "The optimality test passed: x is a stationary point. "
            "The problem is not known to be convex, so x need not be a global minimum."
        )
