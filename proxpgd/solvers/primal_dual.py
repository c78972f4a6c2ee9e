"""Splitting, for several terms and for terms behind a matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf, isfinite, sqrt
from typing import ClassVar

from proxpgd import _validate
from proxpgd._arrays import Array, inner, norm
from proxpgd.solvers import admm
from proxpgd.solvers.certificates import Minorant, lower_bound
from proxpgd.solvers.method import Judge, Method, Settings
from proxpgd.solvers.problem import Point, Problem
from proxpgd.solvers.proof import allowed_gap, is_lopsided
from proxpgd.solvers.smooth import check_bounded
from proxpgd.solvers.status import Ended, Status
from proxpgd.solvers.steps import STEP_TOO_LONG, Backtracking, Move, Schedule, Steps, curvature
from proxpgd.solvers.stopping import ROUNDING, Stationarity
from proxpgd.solvers.terms import SplitProblem

# The residuals that stand in for a proof, as a share of tol.
_FINER = 1e-4
_FIRST_BALANCING = 10
_TEST_SPACING = 5
# A run that has not ended by then is likely ill-conditioned, and gets help from second derivatives.
_STEPS_BEFORE_ADMM = 100
# The step stays within this factor of the longest, so that no prox is lost in rounding.
_SHORTEST = 1e-8


@dataclass(frozen=True, kw_only=True)
class PrimalDual(Method):
    """PD3O (Yan, 2018). Without a matrix it is the three-operator splitting of Davis and Yin."""

    default_tol: ClassVar[float] = 1e-9

    def check(self, name: str, problem: Problem) -> None:
        if not problem.f.smooth:
            raise ValueError(
                f"splitting needs a smooth loss, and {problem.f!r} has kinks; "
                'write it as a Composed term, or use method="subgradient" with one operator'
            )

    def steps(self, problem: Problem, start: Point, schedule: Schedule | None) -> Steps:
        return _Splitting(problem, start, schedule)

    def judge(self, problem: Problem, start: Point, steps: Steps, settings: Settings) -> Judge:
        assert isinstance(steps, _Splitting)
        return _Judge(problem, start, steps, settings.tol, settings.tol <= self.default_tol)

    def moves(self, problem: Problem, start: Point, steps: Steps) -> Iterator[Move]:
        assert isinstance(steps, _Splitting)
        while True:
            yield steps.advance()


class _Splitting(Steps):
    """The iterate, the dual variables, and how far they are from the optimality conditions.

    After each step ``duals[j]`` is a subgradient of term j at ``targets[j]``. With the subgradient
    of g at x that its prox gives, the conditions fail only by ``stationarity`` and by ``mismatch``,
    the distance from each Kx to its target.
    """

    def __init__(self, problem: Problem, start: Point, schedule: Schedule | None) -> None:
        self._problem, self._schedule, self.point = problem, schedule, start
        assert isinstance(problem, SplitProblem)
        self.terms, self.problem = problem.terms, problem
        self.duals = [0 * term.apply(start.x) for term in self.terms]
        self.targets = list(self.duals)
        self.pull: Array = 0 * start.x  # Σ Kᵀy
        self.stationarity = self.mismatch = inf
        self.step = Backtracking(problem, start).step
        self._longest, self.count, self._next_balancing = inf, 0, _FIRST_BALANCING
        if (L := problem.f.smoothness) and schedule is None:
            self.step = self._longest = 1.5 / L
        self._mark, self._first = (start.x, self.duals), self.step
        self._warm = schedule is not None

    def advance(self) -> Move:
        if not self._warm and self.count == _STEPS_BEFORE_ADMM:
            self._warm = True
            if (found := admm.solve(self.problem, self.point, self.duals)) is not None:
                self.point, self.duals = found
                self.pull = sum(
                    (t.adjoint(y) for t, y in zip(self.terms, self.duals, strict=True)),
                    0 * self.pull,
                )
                self._mark = self.point.x, self.duals
        old, self.count = self.point, self.count + 1
        if self._schedule is not None:
            self.step = _validate.positive(f"step({self.count})", self._schedule(self.count))
        new = self._primal(old)
        t, dual_step = self.step, 1 / (self.step * len(self.terms))
        change = (old.x - new.x) / t + new.gradient - old.gradient
        ahead = new.x - t * change
        misses, pull = [], 0 * new.x
        self.duals, self.targets = list(self.duals), list(self.targets)
        for j, term in enumerate(self.terms):
            v = term.apply(ahead) + self.duals[j] / dual_step
            self.targets[j] = z = term.prox(v, 1 / dual_step)
            self.duals[j] = dual_step * (v - z)
            misses.append(term.distance(term.apply(new.x), z))
            pull = pull + term.adjoint(self.duals[j])
        self.stationarity, self.mismatch = norm(change + pull - self.pull), max(misses)
        self.point, self.pull = new, pull
        self.problem.least_size = 1e-3 * self._first * norm(new.gradient)
        if self._schedule is None and self.count == self._next_balancing:
            self._balance()
        return Move(old, new, t)

    def _primal(self, old: Point) -> Point:
        """Take the primal step, and shorten it for good if the loss turns out too curved."""
        while self.step > 0:
            new = self._problem.forward_backward(old.x, old.gradient + self.pull, self.step)
            if new is not None and new.finite:
                if self._schedule or curvature(Move(old, new, self.step)) * self.step <= 1.6:
                    return new
                if norm(new.x - old.x) <= 1e3 * ROUNDING * norm(new.x):
                    return new
            elif self._schedule is not None:
                break
            self.step = self._longest = self.step / 2
        raise Ended(Status.DIVERGED, f"The loss is no longer finite: {STEP_TOO_LONG}.")

    def _balance(self) -> None:
        """Match the step to how far x and the duals have moved (Applegate and others, 2021)."""
        x, duals = self._mark
        primal = norm(self.point.x - x)
        dual = sqrt(
            len(duals) * sum(norm(a - b) ** 2 for a, b in zip(self.duals, duals, strict=True))
        )
        wanted = min(max(primal / dual if dual else inf, self.step / 100), 100 * self.step)
        shortest = min(_SHORTEST * min(self._longest, self._first), self.step)
        self.step = min(max(sqrt(self.step * wanted), shortest), self._longest, 1e300)
        self._mark = self.point.x, self.duals
        self._next_balancing += max(_FIRST_BALANCING, self.count // 4 if dual else 0)


class _Judge:
    def __init__(
        self, problem: Problem, start: Point, run: _Splitting, tol: float, strict: bool
    ) -> None:
        self._problem, self._run, self._tol, self._strict = problem, run, tol, strict
        at_origin = sum(term.value(0 * y) for term, y in zip(run.terms, run.duals, strict=True))
        self._nothing = 64 * ROUNDING * at_origin if run.problem.floor == 0 else -inf
        self._test = Stationarity(problem, tol)
        self._fine = self._test.with_tolerance(_FINER * tol)
        self._best, self._lopsided = problem.feasible(start, run.step), is_lopsided(problem, start)

    def begin(self) -> Point | None:
        return None

    def see(self, move: Move) -> Point | None:
        point = move.point
        if not point.objective > self._best.objective:
            self._best = point
        check_bounded(point, self._best)
        if self._tol == 0 or self._run.count % _TEST_SPACING:
            return None
        if point.objective <= self._nothing and (kept := self._kept(point)) is not None:
            gap = self.gap(kept)  # Kinks that all vanish leave no slope to test against.
            if gap is not None and gap <= self._nothing:
                return kept
        if not self._within(point, self._test, self._tol):
            return self._at_anchor(point)
        if (kept := self._kept(point)) is None or not self._strict:
            return kept
        allowed = allowed_gap(kept, self._test)
        if not self._discrepancy(point) <= allowed / 2:
            return None
        if not self._lopsided and self._within(point, self._fine, _FINER * self._tol):
            return kept
        return kept if (gap := self.gap(kept)) is not None and gap <= allowed else None

    def _discrepancy(self, point: Point) -> float:
        """Return how much the objective may owe to the terms not quite agreeing."""
        run, total = self._run, 0.0
        for term, y, z in zip(run.terms, run.duals, run.targets, strict=True):
            image, size = term.apply(point.x), max(norm(point.x), run.problem.least_size)
            total += abs(term.value(image, size) - term.value(z, size)) + abs(inner(y, image - z))
        return total

    def _within(self, point: Point, test: Stationarity, tol: float) -> bool:
        run = self._run
        size = max(norm(point.x), run.problem.least_size)
        force = max(map(norm, run.duals))
        met = run.mismatch <= (tol + ROUNDING) * size and isfinite(point.objective)
        return met and test.passes(point, run.step, run.pull, force)

    def _at_anchor(self, point: Point) -> Point | None:
        """Offer the anchor once x has all but reached it, if it minimises every term by itself."""
        if norm(point.x) > self._tol * norm(self._problem.start.x):
            return None
        if (anchor := self._test.try_anchor(point, self._run.step)) is None:
            return None
        images = [(term, term.apply(anchor.x)) for term in self._run.terms]
        return anchor if all((term.prox(z, 1.0) == z).all() for term, z in images) else None

    def _kept(self, point: Point) -> Point | None:
        if (x := self._run.problem.restored(point.x)) is None:
            return None
        return point if x is point.x else Point(self._problem, x)

    def end(self) -> Point | None:
        return None

    def fallback(self) -> Point:
        return self._kept(self._best) or self._best

    def gap(self, point: Point) -> float | None:
        problem, run = self._problem, self._run
        if not problem.f.convex or run.mismatch == inf:
            return None
        at = run.point
        value = Minorant.at(at, 0.0).value + inner(run.pull, at.x)
        for term, y, z in zip(run.terms, run.duals, run.targets, strict=True):
            value += term.value(z, norm(z)) - inner(y, z)
        minorant = Minorant(at.x, value, at.gradient + run.pull, problem.f.strong_convexity)
        problem.bound = max(problem.bound, lower_bound(problem, minorant, floor=run.problem.floor))
        return max(gap, 0.0) if isfinite(gap := point.objective - problem.bound) else None

    def optimality(self, point: Point) -> float:
        return max(self._run.stationarity, self._run.mismatch / self._run.step)

    def explain(self, point: Point, passed: bool) -> str:
        if passed:
            kind = "" if self._problem.f.convex else " The loss is not known to be convex."
            return f"The primal and dual residuals passed the optimality test.{kind}"
        return (
            f"The terms still disagree by {self._run.mismatch:.1e}. Raise max_iter or tol; "
            "if that figure does not fall, the constraints have no common point."
        )
