"""The interior-point method for the driver: the path, the finish, and the search for rays."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from math import inf
from typing import NamedTuple

from proxpgd._arrays import Array, peak, rough_norm
from proxpgd.certificate.checker import primal_residual
from proxpgd.kernels.solve.allowances import FARTHEST
from proxpgd.kernels.solve.program.interior_point import (
    EXACT,
    FIRST_FINISH,
    FIRST_WARM_FINISH,
    PATIENCE,
    PATIENCE_AT_END,
    SOLVED,
    WARM_CORRECTORS,
    suspects_a_ray,
)
from proxpgd.kernels.solve.program.memory import Flat
from proxpgd.linalg.core import Core
from proxpgd.linalg.matrix_systems import work_of_cones
from proxpgd.operators.conic import real_parts
from proxpgd.problem.balance import Balance
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.solvers.iterate import RAN_OFF, Direction, InnerIterate, Iterate
from proxpgd.solvers.methods.base import Iterates
from proxpgd.solvers.methods.conic.collinearity import in_units_of_fit
from proxpgd.solvers.methods.conic.outliers import (
    at_scale_of_solution,
    in_units_of_costs,
    without_outliers,
)
from proxpgd.solvers.methods.conic.path import CentralPath, Solution
from proxpgd.solvers.methods.conic.program import Program, formulate
from proxpgd.solvers.status import escaped

# The correctors of each restart from the best point, and the error under which that is tried.
_RESTARTS, _WORTH_A_RESTART = (0, 2, 0), 1e-2
# What any step costs in Python, counted in multiplications.
STEP_OVERHEAD = 2e5
# The factorisations of a run, and the entries of a matrix on which they cost no more than Python.
_RUN, _SMALL_MATRIX = 20, 36
# The most runs, each with the cones in other units.
_MOST_BALANCES = 5
# The minimum seems to be 0 if the products and the residuals have fallen to the first share, and
# the objective is within the second factor of the products.
_VANISHED, _DWARFED = 1e-5, 1e3
# The objective may spoil the normals, so the constraints are solved alone after so many guesses.
_GUESSES = 4
# The steps of a run, which returns its best point.
_Run = Generator[Iterate | InnerIterate, None, Solution | None]


def in_gradient_steps(core: Core, entries: float, spectra: float = 0.0) -> int:
    """Return about how many steps of a first-order method take as long as a factorisation.

    ``spectra`` is the work of the eigendecompositions in such a step.
    """
    return int(min(core.work, 1e30) / (STEP_OVERHEAD + 30 * core.w.both + entries / 2 + spectra))


def suits_splitting(problem: Problem) -> bool:
    """Return whether the terms are functions of the spectrum or of the entries of a matrix x.

    Splitting then ends in a few hundred steps as a rule, while Newton's equations are dense.
    """
    coupled = [term for term in problem.terms if term.K is not None or not term.separable]
    is_spectral = (term.K is None and term.g is not None and term.g._ndim == 2 for term in coupled)
    return problem.x0.size > _SMALL_MATRIX and bool(coupled) and all(is_spectral)


class _Resume(NamedTuple):
    """What a later run needs of a solution."""

    solution: Solution
    least_sizes: tuple[float, float]


@dataclass(frozen=True)
class InteriorPoint:
    """The method for one problem. It ends when it can do no better."""

    problem: Problem
    program: Program

    @classmethod
    def prepare(cls, problem: Problem, point: Evaluation) -> "InteriorPoint | None":
        """Return the method, if the problem offers what it needs and a factorisation fits."""
        if (program := formulate(problem, point)) is None:
            return None
        return cls(problem, program) if program.core.work < inf else None

    def cost_in_gradient_steps(self) -> int:
        """Return that of a factorisation or, where splitting is likely to win, of a whole run."""
        p = self.program
        steps = in_gradient_steps(p.core, p.K.lengths.sum(), work_of_cones(p.cones.stacks))
        return steps * (_RUN if self.problem.is_split and suits_splitting(self.problem) else 1)

    def iterates(self, start: Iterate) -> Iterates:
        """Yield the steps without any huge costs and far bounds, then as stated, then rescaled.

        If all of those fall short, costs and bounds of any size may be dwarfing a tiny solution.
        """
        program, entry, last = self.program, self._entry(start.point), list[Iterate]()
        if (simpler := without_outliers(program, entry)) is not None:
            yield from replace(self, program=simpler)._steps(start)
        rescaled = (self._again(new, entry, start) for new in (in_units_of_costs, in_units_of_fit))
        for iterate in chain(self._in_balance(start), chain.from_iterable(rescaled)):
            yield iterate
            last = [iterate] if isinstance(iterate, Iterate) and iterate.final else last
        strayed = False
        for iterate in self._again(at_scale_of_solution, entry, start):
            yield iterate
            strayed |= isinstance(iterate, Iterate) and iterate.final
        if strayed:  # The next method goes on from a solution of the stated program.
            yield from last

    def _in_balance(self, start: Iterate) -> Iterates:
        """Yield the steps as stated, and then with the cones in the units that each run ends in."""
        method, tried, ends = self, [self.program.balances], list[Evaluation]()
        for _ in range(_MOST_BALANCES):
            best = yield from method._steps(start)
            x = self.program.point(best.x).x if best else 0 * start.point.x
            ends.append(Evaluation(self.problem, x))
            if len(ends) == _MOST_BALANCES and all(map(_has_run_off, ends, ends[1:])):
                raise escaped(ends[-1].x)
            balances = next(
                (new for new in map(self._balances, (x, 0 * x)) if _is_new(new, tried)), None
            )
            program = balances and formulate(self.problem, self._entry(start.point), balances)
            if not program or program.core.work == inf:
                return
            method, start = replace(self, program=program), start._replace(resume=None)
            tried.append(program.balances)

    def _balances(self, x: Array) -> dict[int, Balance]:
        return {j: units for j, term in enumerate(self.problem.terms) if (units := term.balance(x))}

    def _again(
        self,
        change: Callable[[Program, Evaluation], Program | None],
        entry: Evaluation,
        start: Iterate,
    ) -> Iterates:
        """Yield the steps on a changed program, if the change applies."""
        if (changed := change(self.program, entry)) is not None:
            yield from replace(self, program=changed)._steps(start)

    def _steps(self, start: Iterate) -> _Run:
        """Yield the steps from an earlier solution, if there is one, and then from nothing."""
        program, resume = self.program, start.resume
        if program.is_embedded:
            return (yield from self._embedded(start))
        if isinstance(resume, _Resume) and program.fits(*resume.solution[:2]):
            program.least_sizes = resume.least_sizes
            path = CentralPath(program, WARM_CORRECTORS)
            yield from self._from_near(path, resume.solution, start, PATIENCE_AT_END)
        if resume is RAN_OFF and program.taken is None:
            is_feasible = primal_residual(self.problem.terms, start.point) <= 100 * EXACT
            yield from self._rays(start, unbounded=True, is_feasible=is_feasible)
        path, searched = CentralPath(program), resume is RAN_OFF
        for found in path.cold(self._entry(start.point)):
            yield self._report(path, found, start)
            if not searched and any(suspicions := suspects_a_ray(path.w)):
                searched = True
                if program.taken is None or suspicions[0]:
                    yield from self._rays(start, unbounded=suspicions[0])
                if program.taken is not None:
                    return None  # The solution may lie at a far bound, or pay a huge cost.
        if (best := path.best) is not None and best.error > FIRST_FINISH and self.problem.convex:
            # Where the minimum is 0 to rounding, the best point may pass with any relative error.
            ys = None, *program.multipliers(best.y)[1:]
            yield self._iterate(best.x, start.step)._replace(multipliers=ys, residual=0.0)
        # A run that stalls near its end has lost its centre, or the balance of its proximal terms.
        for correctors in _RESTARTS:
            if (best := path.best) is None or best.error > _WORTH_A_RESTART:
                break
            path = CentralPath(program, correctors)
            yield from self._from_near(path, best, start, PATIENCE)
        if program.taken is None:
            yield from self._rays(start, unbounded=True)
        return best

    def _embedded(self, start: Iterate) -> _Run:
        """Yield the steps in the homogeneous embedding, and the rays that they turn into."""
        program, path = self.program, CentralPath(self.program)
        near: Iterate | None = None
        w, closest, guesses = path.w, None, 0
        for found in path.cold(self._entry(start.point)):
            yield self._report(path, found, start)
            # Where the minimum is 0, the relative error cannot tell which point is best.
            error = max(w.products / w.first_products, w.infeasibility)
            if w.products > 0 and error < (closest.error if closest else _VANISHED):
                is_zero = w.lagrangian_size <= _DWARFED * w.products
                closest = path.at._replace(error=error) if is_zero else None
            if found is None and _nears_a_ray(w) and program.taken is None:
                x, y = path.at[:2]
                ray = Direction(None, program.multipliers(y, slopes=False))
                if program.falls_along(x, y) and self.problem.convex:
                    near = near or (yield from self._feasible_point(start))
                    ray = Direction(program.point(x).x)
                yield (
                    near or Iterate(self._iterate(0 * x, start.step).point, start.step)
                )._replace(ray=ray)
                if (guesses := guesses + 1) == _GUESSES and near is None:
                    near = yield from self._feasible_point(start)
        if closest is not None and self.problem.convex:
            ys = program.multipliers(closest.y)
            for x in closest.x, 0 * closest.x:
                yield self._iterate(x, start.step)._replace(multipliers=ys, final=True)
        return path.best

    def _feasible_point(self, start: Iterate) -> Generator[Iterate | InnerIterate, None, Iterate]:
        """Return a point that meets the constraints, or yield the rays that deny any."""
        program, origin = self.program.constraints_alone(), self._entry(start.point)
        path, last = CentralPath(program), self._iterate(real_parts(origin.x), start.step)
        for found in path.cold(origin):
            yield InnerIterate(lambda: start.point, start.step)
            if found is not None or path.w.primal_error <= EXACT / 100:
                last = self._iterate((found or path.at).x, start.step)
                if primal_residual(self.problem.terms, last.point) <= EXACT:
                    break
            elif _nears_a_ray(path.w):
                yield last._replace(
                    ray=Direction(None, program.multipliers(path.at.y, slopes=False))
                )
        return last

    def _from_near(
        self, path: CentralPath, near: Solution, start: Iterate, patience: int
    ) -> Iterates:
        for found in path.warm(near, patience, FIRST_WARM_FINISH):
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

    def _rays(self, start: Iterate, *, unbounded: bool, is_feasible: bool = False) -> Iterates:
        """Find the point nearest to feasible, then the steepest ray. Each may prove something."""
        program, idle = self.program, InnerIterate(lambda: start.point, start.step)
        if program.is_embedded:
            yield from self._embedded(start)
            return
        origin, nearest = self.problem.origin or start.point, list[Solution]()
        iterate = Iterate(start.point if is_feasible else origin, start.step)
        if not is_feasible and (self.problem.origin is None or self.problem.reach > 0):
            entry = self._entry(start.point)
            yield from (idle for _ in _settle(program.nearest_to_feasible(), entry, nearest))
            if nearest:
                iterate, y = self._iterate(nearest[-1].x, start.step), nearest[-1].y
                yield iterate._replace(ray=Direction(None, program.multipliers(y, slopes=False)))
            elif len(program.cones.all_rows):  # In a cone, that path may lead out for ever.
                iterate = yield from self._feasible_point(start)
            else:
                return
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
            first, *others = program.multipliers(y)
            # That of a term with kinks is better taken from x, which lies on them exactly.
            return first if program.is_embedded and not program.is_sharp else None, *others

        def point() -> Evaluation:
            return self._iterate(x, step).point

        def size() -> float:  # A projection adds at most the norm of the set's nearest point to 0.
            anchor = self.problem.anchor
            return inf if anchor is None else rough_norm(program.pinned(x)) + anchor.size

        if found is None or self._has_climbed(x, start):
            return InnerIterate(point, step, multipliers, path.w.error, size)
        resume = _Resume(found, program.least_sizes)
        return self._iterate(x, step)._replace(multipliers=multipliers(), final=True, resume=resume)

    def _has_climbed(self, x: Array, start: Iterate) -> bool:
        """Newton's steps may end on a saddle that lies above the descent which they took over."""
        if self.problem.convex:
            return False
        highest = start.point.objective + start.point.loss_error
        # An iterate of splitting may have gained a little by breaking a constraint.
        highest += FIRST_FINISH * abs(highest) if self.problem.is_split else 0.0
        return not self._iterate(x, start.step).point.objective <= highest

    def _iterate(self, x: Array, step: float) -> Iterate:
        program, g = self.program, self.problem.g
        point = Evaluation(self.problem, program.point(program.pinned(x)).x)
        if g.value(point.x) == inf:
            # A projection in the given units would lose the small entries of a cone.
            miss = g.value_and_violation(point.x)[1] if g.balance(point.x) else None
            inside = g.into_domain(point.x) if miss is None else point.x - miss
            point = Evaluation(self.problem, inside)
        return Iterate(point, step)


def _nears_a_ray(w: Flat) -> bool:
    """Return whether the products of an embedding diverge, or grow while its residuals vanish."""
    has_grown = w.products + w.kappa > w.first_products
    return any(suspects_a_ray(w)) or (has_grown and w.infeasibility < _VANISHED)


def _has_run_off(before: Evaluation, end: Evaluation) -> bool:
    """Return whether a run has ended nearly feasible, lower and much farther out."""
    is_beyond = end.peak > FARTHEST * before.peak and end.objective < before.objective
    return is_beyond and primal_residual(end.problem.terms, end) <= _WORTH_A_RESTART


def _is_new(balances: dict[int, Balance], tried: list[dict[int, Balance]]) -> bool:
    alike = (old for old in tried if old.keys() == balances.keys())
    return not any(all(old[j].resembles(balances[j]) for j in old) for old in alike)


def _settle(program: Program, point: Evaluation, best: list[Solution]) -> Iterator[None]:
    """Solve the program for a ray, and append each solution that is better than the last.

    The squares in its objective put x and y in the same units. If one vanishes there is no ray.
    """
    path, (variables, rows) = CentralPath(program), program.units
    for found in path.cold(point):
        yield None
        x, y = path.at[:2]
        small, large = sorted([peak(x / variables), peak(y * rows)])
        if small <= SOLVED / 100 * large:
            found = Solution(x, y, 0.0)
        if found is not None and (not best or found.error < best[-1].error):
            best.append(found)
            if found.error <= EXACT:
                return
