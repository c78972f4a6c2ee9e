"""The interior-point method for the driver: the path, the finish, and the search for rays."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from math import inf
from typing import NamedTuple

import numpy as np

from proxpgd._arrays import Array, peak, rough_norm
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.solvers.iterate import Direction, InnerIterate, Iterate
from proxpgd.solvers.methods.base import Iterates
from proxpgd.solvers.methods.conic import start as starts
from proxpgd.solvers.methods.conic.finish import Solution, exact_steps
from proxpgd.solvers.methods.conic.newton import Equations
from proxpgd.solvers.methods.conic.outliers import (
    at_scale_of_solution,
    in_units_of_costs,
    without_outliers,
)
from proxpgd.solvers.methods.conic.path import CentralPath
from proxpgd.solvers.methods.conic.program import Program, formulate

_MOST_STEPS = 300
# The steps without gain after which a run gives up: while it is unsolved, and once it is solved.
_PATIENCE, _PATIENCE_AT_END = 25, 4
# The error at which the finish is first tried, and the gain before each further try.
_FIRST_FINISH, _NEXT_FINISH = 1e-6, 1e-2
_MOST_FINISHING_STEPS = 5
# A warm start knows most of the active rows, but lies off the centre, which blocks its steps.
_FIRST_WARM_FINISH, _WARM_CORRECTORS = 1e-4, 3
# The correctors of each restart from the best point, and the error under which that is tried.
_RESTARTS, _WORTH_A_RESTART = (0, 2, 0), 1e-2
# A finish counts as exact under the first, and a point on the path as solved under the second.
_EXACT, _SOLVED = 1e-13, 1e-10
# Variables that grow by this factor suggest a ray, and so do multipliers if x is not feasible.
_SUSPICIOUS, _NEARLY_FEASIBLE = 1e4, 1e-6
# The first step may have run along a ray already, so its sizes count up to this many least ones.
_FARTHEST_FIRST = 1e8
# What any step costs in Python, counted in multiplications.
STEP_OVERHEAD = 2e5


class _Resume(NamedTuple):
    """What a later run needs of a solution."""

    solution: Solution
    least_sizes: tuple[float, float]


@dataclass(frozen=True)
class InteriorPoint:
    """The method for one problem. It ends when it can do no better."""

    problem: Problem
    equations: Equations

    @classmethod
    def prepare(cls, problem: Problem, point: Evaluation) -> "InteriorPoint | None":
        """Return the method, if the problem offers what it needs and a factorisation fits."""
        if (program := formulate(problem, point)) is None:
            return None
        equations = Equations(program)
        return cls(problem, equations) if equations.system.cost < inf else None

    def cost_in_gradient_steps(self) -> int:
        """Return about how many steps of a first-order method take as long as a factorisation."""
        program = self.equations.program
        step = STEP_OVERHEAD + 30 * (program.size + program.K.rows) + program.K.lengths.sum() / 2
        return int(self.equations.system.cost / step)

    def iterates(self, start: Iterate) -> Iterates:
        """Yield the steps without any huge costs and far bounds, then as stated, then rescaled.

        If all of those fall short, costs and bounds of any size may be dwarfing a tiny solution.
        """
        program, entry, last = self.equations.program, self._entry(start.point), list[Iterate]()
        if (simpler := without_outliers(program, entry)) is not None:
            yield from replace(self, equations=self.equations.of(simpler))._steps(start)
        for iterate in chain(self._steps(start), self._again(in_units_of_costs, entry, start)):
            yield iterate
            last = [iterate] if isinstance(iterate, Iterate) and iterate.final else last
        strayed = False
        for iterate in self._again(at_scale_of_solution, entry, start):
            yield iterate
            strayed |= isinstance(iterate, Iterate) and iterate.final
        if strayed:  # The next method goes on from a solution of the stated program.
            yield from last

    def _again(
        self,
        change: Callable[[Program, Evaluation], Program | None],
        entry: Evaluation,
        start: Iterate,
    ) -> Iterates:
        """Yield the steps on a changed program, if the change applies."""
        if (changed := change(self.equations.program, entry)) is not None:
            self.equations.reset()
            yield from replace(self, equations=self.equations.of(changed))._steps(start)

    def _steps(self, start: Iterate) -> Iterates:
        """Yield the steps from an earlier solution, if there is one, and then from nothing."""
        program, resume = self.equations.program, start.resume
        if isinstance(resume, _Resume) and program.fits(*resume.solution[:2]):
            program.least_sizes = resume.least_sizes
            path = CentralPath(self.equations, _WARM_CORRECTORS)
            yield from self._from_near(path, resume.solution, start, _PATIENCE_AT_END)
        path, first, searched = CentralPath(self.equations), None, False
        for found in _solve(path, self._entry(start.point)):
            yield self._report(path, found, start)
            first = (
                first
                or np.minimum(path.sizes, _FARTHEST_FIRST * np.array(program.least_sizes)).tolist()
            )
            grown = [now > _SUSPICIOUS * then for now, then in zip(path.sizes, first, strict=True)]
            if not searched and (grown[0] or (grown[1] and path.residuals[0] > _NEARLY_FEASIBLE)):
                searched = True
                if program.taken is None or grown[0]:
                    yield from self._rays(start, unbounded=grown[0])
                if program.taken is not None:
                    return  # The solution may lie at a far bound, or pay a huge cost.
        if path.best is not None and path.best.error > _FIRST_FINISH and self.problem.convex:
            # Where the minimum is 0 to rounding, the best point may pass with any relative error.
            x, y = path.best[:2]
            ys = None, *program.multipliers(y)[1:]
            yield self._iterate(x, start.step)._replace(multipliers=ys, residual=0.0)
        # A run that stalls near its end has lost its centre, or the balance of its proximal terms.
        for correctors in _RESTARTS:
            if path.best is None or path.best.error > _WORTH_A_RESTART:
                break
            self.equations.reset()
            best, path = path.best, CentralPath(self.equations, correctors)
            yield from self._from_near(path, best, start, _PATIENCE)
        if program.taken is None:
            yield from self._rays(start, unbounded=True)

    def _from_near(
        self, path: CentralPath, near: Solution, start: Iterate, patience: int
    ) -> Iterates:
        if (point := path.program.point(near.x)).finite:
            starts.warm(path, near.x, near.y, point)
            for found in _follow(path, patience, _FIRST_WARM_FINISH):
                yield self._report(path, found, start)

    def rays(self, start: Iterate) -> list[Iterate]:
        """Return the guesses at a ray, each with a point to check it at."""
        steps = self._rays(start, unbounded=True)
        return [iterate for iterate in steps if isinstance(iterate, Iterate)]

    def _entry(self, start: Evaluation) -> Evaluation:
        """Return the origin, which sets no wrong scale, unless x0 may be needed for the loss."""
        problem, origin = self.problem, self.problem.origin
        if origin is None or not problem.f.convex:
            return start
        return origin if problem.oracle.quadratic or origin.loss <= start.loss else start

    def _rays(self, start: Iterate, *, unbounded: bool) -> Iterates:
        """Find the point nearest to feasible, then the steepest ray. Each may prove something."""
        program, idle = self.equations.program, InnerIterate(lambda: start.point, start.step)
        origin, nearest = self.problem.origin or start.point, list[Solution]()
        iterate = Iterate(origin, start.step)
        if self.problem.origin is None or self.problem.reach > 0:
            entry = self._entry(start.point)
            yield from (idle for _ in _settle(program.nearest_to_feasible(), entry, nearest))
            if not nearest:
                return
            iterate, y = self._iterate(nearest[-1].x, start.step), nearest[-1].y
            yield iterate._replace(ray=Direction(None, program.multipliers(y, slopes=False)))
        if unbounded and self.problem.convex:
            stated = program.steepest_ray(program.own(origin).gradient)
            for ray in filter(None, (without_outliers(stated, origin), stated)):
                steepest = list[Solution]()
                yield from (idle for _ in _settle(ray, origin, steepest))
                for found in steepest[-1:]:
                    yield iterate._replace(ray=Direction(ray.point(ray.pinned(found.x)).x, ()))

    def _report(
        self, path: CentralPath, found: Solution | None, start: Iterate
    ) -> Iterate | InnerIterate:
        program, (x, y), step = path.program, (found or path.at)[:2], start.step

        def multipliers() -> tuple[Array | None, ...]:
            return None, *program.multipliers(y)[1:]

        def point() -> Evaluation:
            return self._iterate(x, step).point

        def size() -> float:  # A projection adds at most the norm of the set's nearest point to 0.
            anchor = self.problem.anchor
            return inf if anchor is None else rough_norm(program.pinned(x)) + anchor.size

        if found is None or self._has_climbed(x, start):
            return InnerIterate(point, step, multipliers, path.error, size)
        resume = _Resume(found, program.least_sizes)
        return self._iterate(x, step)._replace(multipliers=multipliers(), final=True, resume=resume)

    def _has_climbed(self, x: Array, start: Iterate) -> bool:
        """Newton's steps may end on a saddle that lies above the descent which they took over."""
        if self.problem.convex:
            return False
        highest = start.point.objective + start.point.loss_error
        # An iterate of splitting may have gained a little by breaking a constraint.
        highest += _FIRST_FINISH * abs(highest) if self.problem.is_split else 0.0
        return not self._iterate(x, start.step).point.objective <= highest

    def _iterate(self, x: Array, step: float) -> Iterate:
        program, g = self.equations.program, self.problem.g
        point = Evaluation(self.problem, program.point(program.pinned(x)).x)
        if g.value(point.x) == inf:
            point = Evaluation(self.problem, g.into_domain(point.x))
        return Iterate(point, step)


def _settle(program: Program, point: Evaluation, best: list[Solution]) -> Iterator[None]:
    """Solve the program for a ray, and append each solution that is better than the last.

    The squares in its objective put x and y in the same units. If one vanishes there is no ray.
    """
    path, (variables, rows) = CentralPath(Equations(program)), program.units
    for found in _solve(path, point):
        yield None
        x, y = path.at[:2]
        small, large = sorted([peak(x / variables), peak(y * rows)])
        if small <= _SOLVED / 100 * large:
            found = Solution(x, y, 0.0)
        if found is not None and (not best or found.error < best[-1].error):
            best.append(found)
            if found.error <= _EXACT:
                return


def _solve(path: CentralPath, point: Evaluation) -> Iterator[Solution | None]:
    with suppress(np.linalg.LinAlgError):
        starts.cold(path, path.program.own(point))
        yield from _follow(path, _PATIENCE, _FIRST_FINISH)


def _follow(path: CentralPath, patience: int, finish_at: float) -> Iterator[Solution | None]:
    """Yield None after each factorisation, or in its place a solution that is worth checking."""
    least, least_infeasibility, waited = inf, inf, 0
    with suppress(np.linalg.LinAlgError):
        for _ in range(_MOST_STEPS):
            path.step()
            if not (error := path.error) < inf:
                break
            is_best, waited = error < 0.9 * least, waited + 1
            if is_best or _SOLVED < path.infeasibility < least_infeasibility / 2:
                least, least_infeasibility, waited = min(least, error), path.infeasibility, 0
            solved = is_best and error <= _SOLVED
            if not solved:
                yield None
            if error <= finish_at:
                finish_at = _NEXT_FINISH * error
                finish_at = finish_at if solved else max(finish_at, _SOLVED)
                yield from _finish(path)
            if solved:  # It comes after the finish, as it has no exact zeros.
                yield Solution(*path.at[:2], error)
            if (
                waited > (_PATIENCE_AT_END if least <= _SOLVED else patience)
                or error < _EXACT / 100
            ):
                break
    # The rounding of a gradient can hold the error up at a point that the certificate accepts.
    if path.best is not None and _SOLVED < path.best.error <= _FIRST_FINISH:
        yield path.best


def _finish(path: CentralPath) -> Iterator[Solution | None]:
    steps, last = exact_steps(path.equations, *path.at[:2], path.scaling.diagonal), inf
    weights = path.equations.weights
    for found in islice(steps, _MOST_FINISHING_STEPS):
        yield found if found.error <= _EXACT else None
        if found.error > last / 2:
            break
        last = found.error
    path.equations.weights = weights
