"""The one loop: take a method's moves, show them to its judge, and report how the run ended."""

import warnings
from collections.abc import Callable
from itertools import islice
from math import sqrt

import numpy as np

from proxpgd._arrays import EPS
from proxpgd._warnings import ConvergenceWarning
from proxpgd.solvers.method import Method, Settings
from proxpgd.solvers.observers import Recorder, progress_bar
from proxpgd.solvers.problem import Point, Problem
from proxpgd.solvers.result import Result, State
from proxpgd.solvers.status import Ended, Status
from proxpgd.solvers.steps import Move, Schedule

# A stationary point must be lower by this much, relatively, to count as another one.
_LOWER = sqrt(EPS) / 100


class Run:
    """One run of a method."""

    def __init__(
        self, problem: Problem, method: Method, schedule: Schedule | None, settings: Settings
    ) -> None:
        self._problem, self._method, self._settings = problem, method, settings
        self._start = start = _start(problem)
        self._steps = steps = method.steps(problem, start, schedule)
        self._judge = method.judge(problem, start, steps, settings)
        self._kick = method.kicks(problem)
        self._recorder = None
        if settings.history:
            iterates = settings.history == "full"
            self._recorder = Recorder(problem, start, steps.step, iterates=iterates)
        self._nit = 0

    def finish(self) -> Result:
        """Run to the end, and warn unless that is a success or a budget that was asked for."""
        settings, judge = self._settings, self._judge
        try:
            with progress_bar(settings.progress, settings.max_iter) as tick:
                point = self._explore(judge.begin() or self._loop(self._start, tick), tick)
            status, message = Status.CONVERGED, judge.explain(point, True)
        except Ended as end:
            point, status, message = judge.fallback(), end.status, end.message
        if status is not Status.CONVERGED and (settings.tol > 0 or status is not Status.MAX_ITER):
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return Result(
            x=np.array(point.x),
            fun=point.objective,
            success=status is Status.CONVERGED,
            status=status,
            message=message,
            nit=self._nit,
            optimality=judge.optimality(point),
            gap=judge.gap(point),
            intercept=self._problem.f._intercept(point.x, point.image),
            history=None if self._recorder is None else self._recorder.history(),
        )

    def _loop(self, start: Point, tick: Callable[[], object]) -> Point:
        """Return a point that passes the test, or raise `Ended`."""
        judge, moves = self._judge, self._method.moves(self._problem, start, self._steps)
        for move in islice(moves, self._settings.max_iter - self._nit):
            self._nit += 1
            tick()
            try:
                found = judge.see(move)
            finally:
                self._observe(move)
            if found is not None:
                return found
            self._problem.check_time()
        if (found := judge.end()) is not None:
            return found
        if self._settings.tol == 0:
            raise Ended(Status.MAX_ITER, f"All {self._nit} steps were run, as tol=0 asks.")
        remedy = judge.explain(judge.fallback(), False)
        raise Ended(
            Status.MAX_ITER, f"The optimality test did not pass in {self._nit} steps. {remedy}"
        )

    def _explore(self, found: Point, tick: Callable[[], object]) -> Point:
        """Kick a stationary point and descend again, for as long as that leads lower."""
        while self._kick is not None and (start := self._kick(found)).finite:
            again = self._loop(start, tick)
            if again.objective >= found.objective - _LOWER * abs(found.objective):
                break
            found = again
        return found

    def _observe(self, move: Move) -> None:
        if self._recorder is not None:
            self._recorder.add(move.point, move.step)
        if self._settings.callback is not None:
            try:
                self._settings.callback(State(move.point, self._nit, move.step))
            except StopIteration:
                raise Ended(
                    Status.STOPPED, "The callback stopped the run. Pass x as x0 to go on."
                ) from None


def _start(problem: Problem) -> Point:
    """Return x0 or, if the loss is undefined there, its prox."""
    start = problem.start
    if not start.finite and not (start := Point(problem, problem.prox(start.x, 1.0))).finite:
        raise ValueError("the loss or its gradient is not finite at x0; start inside its domain")
    return start
