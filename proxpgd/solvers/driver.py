"""The one loop: take a method's iterates, have them certified, and report how the run ended."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf, sqrt
from typing import Literal, NamedTuple

from proxpgd import _deadline
from proxpgd._arrays import EPS, norm
from proxpgd._deadline import TimeLimit, limit
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.problem.terms import Term
from proxpgd.solvers import rays
from proxpgd.solvers.certificate import Evidence, certify
from proxpgd.solvers.duals import refine
from proxpgd.solvers.iterate import Direction, InnerIterate, Iterate
from proxpgd.solvers.methods.base import Method
from proxpgd.solvers.methods.conic.method import InteriorPoint
from proxpgd.solvers.monitor import Monitor
from proxpgd.solvers.observers import Recorder, progress_bar
from proxpgd.solvers.result import History, State
from proxpgd.solvers.status import Ended, Status
from proxpgd.solvers.termination import Tolerances, terminate
from proxpgd.solvers.unfinished import OUT_OF_TIME, unchecked

# A stationary point must be lower by this much, relatively, to count as another one.
_LOWER = sqrt(EPS) / 100
# A step that backtracking doubles this often has outgrown any rounding of x.
_MOST_IDLE_STEPS = 200
# A run has escaped once it sets a record this far out, or this far down.
_FAR, _DEEP = 1e200, -1e300
# The first step at which a ray is solved for, and about how many factorisations that takes.
_FIRST_SEARCH, _SEARCH_FACTORISATIONS = 1000.0, 40


@dataclass(frozen=True)
class Settings:
    """The arguments of `minimize` that mean the same for every method."""

    tol: float
    tolerances: Tolerances
    max_iter: int
    deadline: float
    callback: Callable[[State], object] | None
    history: bool | Literal["full"]
    progress: bool

    @property
    def tests(self) -> bool:
        """Whether any point could succeed."""
        return self.tolerances.gap > 0 or self.tolerances.target > -inf


class Checked(NamedTuple):
    """An iterate and what its certificate shows."""

    iterate: Iterate
    evidence: Evidence
    passed: bool


class Outcome(NamedTuple):
    """How a run ended. ``end`` is None for a success."""

    answer: Checked
    end: Ended | None
    nit: int
    history: History | None


class Run:
    """One run of a method."""

    def __init__(
        self, problem: Problem, method: Method, start: Iterate, settings: Settings
    ) -> None:
        self._problem, self._method, self._settings = problem, method, settings
        self._iterates = method.iterates(problem, start)
        first = next(self._iterates)
        assert isinstance(first, Iterate)
        self._latest = first._replace(point=problem.feasible(first.point, first.step))
        self._output = method.output(problem, self._latest, settings.max_iter)
        self._recorder = None
        if settings.history:
            iterates = settings.history == "full"
            self._recorder = Recorder(problem, first.point, first.step, iterates=iterates)
        self._inner: InnerIterate | None = None
        self._nit, self._next_refinement, self._next_search = 0, 1.0, _FIRST_SEARCH
        self._has_run_off = False

    def finish(self) -> Outcome:
        """Run to the end."""
        end = None
        try:
            with progress_bar(self._settings.progress, self._settings.max_iter) as self._tick:
                answer = self._explore(self._descend(self._latest, self._iterates))
        except (Ended, TimeLimit) as error:
            ended = error if isinstance(error, Ended) else Ended(Status.TIME_LIMIT, OUT_OF_TIME)
            answer, end = self._conclude(ended)
        history = None if self._recorder is None else self._recorder.history()
        # A step does not count if the time ran out while it was recorded.
        return Outcome(answer, end, self._nit if history is None else len(history) - 1, history)

    def _conclude(self, end: Ended) -> tuple[Checked, Ended | None]:
        """Certify the best point or, if that takes too long, return it with no certificate."""
        with suppress(TimeLimit), limit(self._settings.deadline):
            answer = self._fall_back(end)
            return answer, None if answer.passed else end
        best = self._latest
        with suppress(TimeLimit):  # An average takes a projection.
            best = self._output.iterate
        end = Ended(Status.TIME_LIMIT, OUT_OF_TIME) if end.ray is None else end
        return Checked(best, unchecked(self._problem, best), False), end

    def _descend(self, first: Iterate, iterates: Iterator[Iterate | InnerIterate]) -> Checked:
        """Return an iterate that passes, or raise `Ended`."""
        tests, iterate, idle = self._settings.tests, first, 0
        monitor = Monitor(self._problem, self._settings.tolerances)
        while True:
            if tests and monitor.is_due(iterate) and (found := self._test(iterate, monitor)):
                return found
            idle = idle + 1 if iterate.idle else 0
            if idle > _MOST_IDLE_STEPS and tests:
                raise Ended(
                    Status.STALLED,
                    "The steps are lost in the rounding of x before the optimality test passes. "
                    "Raise tol or the step, scale the variables alike, or check the gradient.",
                )
            iterate = self._advance(iterates)

    def _advance(self, iterates: Iterator[Iterate | InnerIterate]) -> Iterate:
        """Take steps, each of them counted and shown, up to the next one that is not inner."""
        settings = self._settings
        while True:
            if self._nit > 0 and _deadline.clock() > settings.deadline:
                raise Ended(Status.TIME_LIMIT, OUT_OF_TIME)
            if self._nit >= settings.max_iter:
                raise Ended(Status.MAX_ITER, self._out_of_steps())
            iterate = next(iterates)
            self._nit += 1
            self._tick()
            if isinstance(iterate, InnerIterate) and settings.tolerances.would_take(iterate.error):
                iterate = iterate.whole()._replace(residual=0.0)
            if isinstance(iterate, Iterate):
                self._latest, self._inner = iterate, None
                self._keep(iterate)
                if self._method.descends and self._output.iterate is iterate:
                    _end_on_escape(iterate)
                return iterate
            self._inner = iterate
            if self._recorder is not None or settings.callback is not None:
                self._keep(Iterate(iterate.point(), iterate.step))

    def _keep(self, iterate: Iterate) -> None:
        point, callback = iterate.point, self._settings.callback
        self._output.add(iterate)
        if self._recorder is not None:
            self._recorder.add(point, iterate.step)
        if callback is not None:
            try:
                with limit(inf):  # The caller's code is never cut short.
                    callback(State(point, self._nit, iterate.step))
            except StopIteration:
                raise Ended(
                    Status.STOPPED, "The callback stopped the run. Pass the result as x0 to go on."
                ) from None

    def _test(self, iterate: Iterate, monitor: Monitor) -> Checked | None:
        problem, tol, tolerances = self._problem, self._settings.tol, self._settings.tolerances
        if monitor.stalled:
            tolerances = tolerances.stalled(tol)
        elif iterate.idle or monitor.settled:
            tolerances = tolerances.settled()
        found = self._check(self._method.candidate(problem, iterate, self._output), tolerances)
        # No relative test can pass on the way to a minimiser at the origin, so that is offered too.
        anchor = problem.anchor if not found.passed or found.evidence.objective == 0 else None
        if anchor is not None and 0 < norm(iterate.point.x - anchor.x) <= tol * monitor.farthest:
            offer = self._check(iterate._replace(point=anchor), tolerances)
            if offer.passed and (problem.convex or anchor.objective <= iterate.point.objective):
                return offer
        if found.passed:
            return found
        may_lack_one = problem.convex or (problem.is_split and problem.has_convex_terms)
        if may_lack_one and iterate.point.finite and not _has_a_minimum(problem, found):
            ys = [one.y for one in found.evidence.subgradients]
            self._end_on_ray(found, guess := iterate.ray or monitor.drift(iterate, ys))
            # Far out along a ray, rounding may slow x so much that it never doubles again.
            self._has_run_off |= guess.x is not None and _may_fall_for_ever(problem)
            moving = self._has_run_off or guess.x is not None or guess.multipliers
            adrift = moving or found.evidence.objective == inf
            if iterate.ray is None and adrift and found.evidence.certificate.gap is None:
                self._search_for_ray(iterate)
        gap, wanted = found.evidence.certificate.gap, tolerances.gap * abs(found.evidence.objective)
        proven = terminate(found.evidence, tolerances.settled()) == "gap"
        monitor.failed(proven=proven, shortfall=gap / wanted if gap and wanted else 1.0)
        return None

    def _search_for_ray(self, iterate: Iterate) -> None:
        """A drift may be too noisy to pass as a ray. Solve for one, once a run is long enough."""
        if self._nit < self._next_search:
            return
        # Terms with no conic form are left out. That gives only a guess, like any other.
        problem, x = self._problem, iterate.point.x
        terms = (Term(None, t.K, x) if t.structure.conic_form is None else t for t in problem.terms)
        start = Iterate(Evaluation(replace(problem, terms=tuple(terms)), x), iterate.step)
        method, self._next_search = InteriorPoint.prepare(start.point.problem, start.point), inf
        if method is None:
            return
        if self._nit < (cost := _SEARCH_FACTORISATIONS * method.cost_in_gradient_steps()):
            self._next_search = cost
            return
        for offer in method.rays(start):
            own = offer._replace(
                point=problem.feasible(Evaluation(problem, offer.point.x), offer.step)
            )
            self._end_on_ray(self._check(own, Tolerances.for_gap(0.0)), offer.ray or Direction())

    def _end_on_ray(self, found: Checked, guess: Direction) -> None:
        problem, x = self._problem, found.iterate.point.x
        if guess.multipliers and (normals := rays.infeasibility(problem, x, guess.multipliers)):
            raise Ended(
                Status.INFEASIBLE,
                "The constraints have no common point. The ray of the certificate is not zero "
                "for those that conflict: loosen one of them.",
                normals,
            )
        if guess.x is not None and _may_fall_for_ever(problem):
            ray = rays.unboundedness(problem, x, guess.x, found.evidence.subgradients)
            if ray is not None:
                raise Ended(
                    Status.UNBOUNDED,
                    "The objective has no minimum: it falls for ever along the ray of the "
                    "certificate. Add a constraint or a penalty.",
                    ray,
                )

    def _check(self, iterate: Iterate, tolerances: Tolerances) -> Checked:
        patient = self._nit >= self._next_refinement
        found, refined = check(self._problem, iterate, tolerances, patient)
        if refined:
            self._next_refinement = 1.5 * self._nit
        return found

    def _explore(self, found: Checked) -> Checked:
        """Perturb a stationary point and descend again, for as long as that leads lower."""
        problem, perturb = self._problem, self._method.perturbations(self._problem)
        while perturb is not None and (start := perturb(found.iterate.point)).finite:
            iterates = self._method.iterates(problem, Iterate(start, found.iterate.step))
            next(iterates)
            again = self._descend(self._advance(iterates), iterates)
            lowest = found.evidence.objective
            if again.evidence.objective >= lowest - _LOWER * abs(lowest):
                break
            found = again
        return found

    def _fall_back(self, end: Ended) -> Checked:
        """Return the best of the work done. If no more can be done, a proof alone is a success."""
        if self._inner is not None:
            self._output.add(self._inner.whole())
        iterate = self._output.iterate
        if end.status is not Status.INFEASIBLE:
            iterate = self._method.fallback(self._problem, self._latest, self._output)
        tolerances, self._next_refinement = self._settings.tolerances.settled(), 0.0
        if end.status is Status.STALLED:
            tolerances = self._settings.tolerances.stalled(self._settings.tol)
        elif end.status is not Status.MAX_ITER:
            tolerances = Tolerances.for_gap(0.0)
        return self._check(iterate, tolerances)

    def _out_of_steps(self) -> str:
        if self._settings.tolerances.gap == 0:
            return f"All {self._nit} steps were run, as tol=0 asks."
        advice = self._method.advice(self._problem, self._latest)
        return f"The optimality test did not pass in {self._nit} steps. {advice}"


def check(
    problem: Problem, iterate: Iterate, tolerances: Tolerances, patient: bool = True
) -> tuple[Checked, bool]:
    """Certify an iterate, with a better dual point if only a gap is lacking. Say if one was sought.

    Unless ``patient``, it is sought only for a point that passes without it.
    """
    if problem.is_reweighted:
        convex = problem.majorised(iterate.point.x)
        found, wanted = check(convex, iterate._replace(point=convex.start), tolerances, patient)
        c = replace(found.evidence.certificate, kind="stationary", gap=None)
        evidence = found.evidence._replace(certificate=c, objective=iterate.point.objective)
        return Checked(iterate, evidence, found.passed), wanted
    evidence = certify(problem, iterate, tolerances.gap)
    kind, c = terminate(evidence, tolerances), evidence.certificate
    near = max(c.primal_residual, c.dual_residual) <= tolerances.residual
    wanted = kind == "residuals" or (kind is None and near and patient)
    wanted = wanted and tolerances.gap > 0
    if wanted and (refined := refine(problem, iterate, evidence)) is not None:
        evidence = certify(problem, refined, tolerances.gap)
        kind, c = terminate(evidence, tolerances), evidence.certificate
    verdict = kind or ("residuals" if problem.convex else "stationary")
    if (kind is not None or c.gap is None) and c.kind != verdict:
        evidence = evidence._replace(certificate=replace(c, kind=verdict))
    return Checked(iterate, evidence, kind is not None), wanted


def _has_a_minimum(problem: Problem, found: Checked) -> bool:
    """Return whether a point in every domain and a lower bound rule out both kinds of ray."""
    x, bounded = found.iterate.point.x, found.evidence.certificate.gap is not None
    if found.iterate.ray is not None or not bounded:
        return False
    return all(not t.is_set and t.value(t.apply(x)) < inf for t in problem.terms[1:])


def _may_fall_for_ever(problem: Problem) -> bool:
    return problem.convex and problem.floor == -inf


def _end_on_escape(iterate: Iterate) -> None:
    best = iterate.point
    if best.size > _FAR or (iterate.objective or best.objective) < _DEEP:
        raise Ended(
            Status.UNBOUNDED,
            "The objective keeps falling as x grows, so it seems to have no minimum. "
            "Add a constraint or a penalty.",
            best.x / best.size,
        )
