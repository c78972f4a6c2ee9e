"""The one loop: take a method's moves, watch them, and decide when and how the run ends."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from math import inf
from typing import Literal, Protocol

import numpy as np

from proxpgd._arrays import EPS, norm
from proxpgd._warnings import ConvergenceWarning
from proxpgd.solvers.observers import Recorder, progress_bar
from proxpgd.solvers.problem import Point, Problem
from proxpgd.solvers.result import Result, State, Status
from proxpgd.solvers.steps import Ended, Move, Steps
from proxpgd.solvers.stopping import ROUNDING, Stationarity, mapping_norm

# A step that backtracking doubles this often has outgrown any rounding of x.
_MOST_IDLE_STEPS = 200
# A run has escaped once it sets a record this far out, or this far down.
_FAR, _DEEP = 1e200, -1e300


class Method(Protocol):
    """A way to move. It never stops by itself; the driver does that."""

    def moves(self, problem: Problem, start: Point, steps: Steps) -> Iterator[Move]: ...


@dataclass(frozen=True)
class Settings:
    """The arguments of `minimize` that mean the same for every method."""

    tol: float
    max_iter: int
    callback: Callable[[State], object] | None
    history: bool | Literal["full"]
    progress: bool


class Best:
    """The feasible point of least objective. Among ties to rounding, the latest."""

    def __init__(self, first: Point) -> None:
        self.point = first
        self._least = first.objective if first.finite else inf

    def add(self, point: Point) -> None:
        if point.objective <= self._least + 8 * EPS * abs(self._least):
            self.point, self._least = point, min(self._least, point.objective)


class Run:
    """One run of a method."""

    def __init__(self, problem: Problem, start: Point, steps: Steps, settings: Settings) -> None:
        self._problem, self._start, self._steps, self._settings = problem, start, steps, settings
        self._test = Stationarity(problem, settings.tol)
        self._best = Best(problem.feasible(start, steps.step))
        self._recorder = None
        if settings.history:
            self._recorder = Recorder(
                problem, start, steps.step, iterates=settings.history == "full"
            )
        self._nit = self._idle = 0

    def finish(self, method: Method) -> Result:
        """Run to the end, and warn unless that is a success or a budget that was asked for."""
        settings = self._settings
        try:
            with progress_bar(settings.progress, settings.max_iter) as tick:
                point = self._loop(method, tick)
            status, message = Status.CONVERGED, "The optimality test passed."
        except Ended as end:
            point, status, message = self._best.point, end.status, end.message
            if settings.tol > 0 or status is not Status.MAX_ITER:
                warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return Result(
            x=np.array(point.x),
            fun=point.objective,
            success=status is Status.CONVERGED,
            status=status,
            message=message,
            nit=self._nit,
            optimality=mapping_norm(self._problem, point, self._steps.step),
            gap=None,
            history=None if self._recorder is None else self._recorder.history(),
        )

    def _loop(self, method: Method, tick: Callable[[], object]) -> Point:
        """Return a point that passes the test, or raise `Ended`."""
        settings, start = self._settings, self._start
        testing = settings.tol > 0
        first = self._best.point
        feasible = norm(first.x - start.x) <= ROUNDING * norm(start.x)
        if testing and feasible and self._test.passes(first, self._steps.step):
            return first
        for move in islice(method.moves(self._problem, start, self._steps), settings.max_iter):
            self._observe(move)
            tick()
            if testing and (found := self._test.check(move)) is not None:
                return found
            self._check_progress(move)
        if not testing:
            raise Ended(Status.MAX_ITER, f"All {self._nit} steps were run, as tol=0 asks.")
        remedy = self._steps.fault() or "Raise max_iter or tol, or scale the variables alike."
        raise Ended(
            Status.MAX_ITER, f"The optimality test did not pass in {self._nit} steps. {remedy}"
        )

    def _observe(self, move: Move) -> None:
        self._nit += 1
        self._best.add(move.point)
        if self._recorder is not None:
            self._recorder.add(move.point, move.step)
        if self._settings.callback is not None:
            try:
                self._settings.callback(State(move.point, self._nit, move.step))
            except StopIteration:
                raise Ended(
                    Status.STOPPED, "The callback stopped the run. Pass x as x0 to go on."
                ) from None

    def _check_progress(self, move: Move) -> None:
        size = norm(move.point.x)
        if self._best.point is move.point and (size > _FAR or move.point.objective < _DEEP):
            raise Ended(
                Status.UNBOUNDED,
                "The objective keeps falling as x grows, so it seems to have no minimum. "
                "Add a constraint or a penalty.",
            )
        self._idle = self._idle + 1 if norm(move.point.x - move.origin.x) <= EPS * size else 0
        if self._idle > _MOST_IDLE_STEPS and self._settings.tol > 0:
            raise Ended(
                Status.STALLED,
                "The steps are lost in the rounding of x before the optimality test passes. "
                "Raise tol or the step, start nearer, or check the gradient.",
            )
