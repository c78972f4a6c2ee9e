"""The solve of a prepared problem: the last active set first, then the interior-point method."""

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after, clip, each, index, put, where
from proxpgd.kernels.solve.program import (
    active_set,
    checker,
    equations,
    interior_point,
    likelihoods,
    loading,
    range_space,
    start,
    witness,
)
from proxpgd.kernels.solve.program.equations import copy
from proxpgd.kernels.solve.program.memory import ENDED, FOUND, STEPPED, Flat

# How a solve stands.
RUNNING, PROVED, UNPROVED, INVALID = range(4)
# A report has these numbers, and then x and y.
STATUS, OBJECTIVE, GAP, PRIMAL_RESIDUAL, STATIONARITY, STEPS, METHODS = range(HEADER := 7)
# The methods that have run are the bits of a number.
ACTIVE_SET, INTERIOR_POINT = 1, 2
# Where a solve starts: where the last one ended, at the caller's x, or at the caller's x and y.
LAST, GIVEN_X, GIVEN_BOTH = range(3)
_EXCHANGING, _ON_WARM_PATH, _ON_COLD_PATH = range(3)
# The general back end has more ways to end a hard run, so the path is left after so many steps in
# all or without gain, and after so many exact solutions that fail the check.
_MOST_STEPS, _PATIENCE, _MOST_FAILURES = 70, 8, 2
# An embedded run looks for a solution once its error is so many times less than the tolerance.
_MARGIN = 50


@subroutine
def begin(w: Flat, origin: int) -> int:
    """Take in new data. A start that the caller gives is in ``found_x`` and ``answer_y``."""
    w.steps = w.methods = w.is_close = w.failures = 0
    if not loading.load(w):
        return INVALID
    if w.is_embedded:  # The embedding begins on the central path, so it has no use for a start.
        w.can_resume = False
        return _enter_path(w)
    is_proved = False
    if origin == GIVEN_BOTH:
        w.methods = ACTIVE_SET
        copy(w.found_x, w.answer_x, w.n)
        is_proved = not w.observations and checker.check(w)
        for i in each(w.observations, w.m):
            y = w.answer_y[i] - w.taken[i]
            y += where(w.ignored[w.partner[i]], w.answer_y[w.partner[i]], 0.0)
            w.found_y[i] = where(w.ignored[i], 0.0, y)
    if origin != LAST:
        w.is_warm = True
        if w.observations:
            likelihoods.predict(w)
        active_set.adopt(w, active_set.FROM_Y if origin == GIVEN_BOTH else active_set.FROM_X)
        if is_proved:
            return PROVED
    if not w.is_warm:
        for j in each(w.n):
            w.found_x[j] = 0.0
    w.stage, w.can_resume = _EXCHANGING, w.is_warm and origin != GIVEN_X and not w.observations
    # With no curvature to hold it, x would run off at every step from a cold start.
    if not (w.is_warm or w.is_strict or w.observations):
        return _enter_path(w)
    if w.can_resume:
        copy(w.found_x, w.best_x, w.n)
        copy(w.found_y, w.best_y, w.m)
    w.methods = ACTIVE_SET
    active_set.begin(w)
    return RUNNING


@subroutine
def _enter_path(w: Flat) -> int:
    """Begin near the last solution, if that has not been tried, and else from nothing."""
    for j in each(w.n):
        w.x[j] = clip(0.0, w.lower[j], w.upper[j])
    w.methods |= INTERIOR_POINT
    equations.reset(w)
    if w.can_resume:
        w.stage, w.can_resume, w.correctors = _ON_WARM_PATH, False, interior_point.WARM_CORRECTORS
        copy(w.best_x, w.found_x, w.n)
        copy(w.best_y, w.found_y, w.m)
        start.survey(w)
        start.warm(w)
        interior_point.begin(w, interior_point.PATIENCE_AT_END, interior_point.FIRST_WARM_FINISH)
        return RUNNING
    w.stage, w.correctors = _ON_COLD_PATH, 0
    first = w.gap_tolerance / _MARGIN if w.is_embedded else interior_point.FIRST_FINISH
    interior_point.begin(w, _PATIENCE, first)
    return RUNNING if start.cold(w) else UNPROVED


@subroutine
def advance(w: Flat, limit: int) -> int:
    """Go on until the solve has ended, or has taken so many steps in all."""
    status = RUNNING
    while status == RUNNING and w.steps < limit:
        w.steps += 1
        status = _exchange(w) if w.stage == _EXCHANGING else _follow(w)
    if status != RUNNING:
        w.is_warm = status == PROVED or (w.failures == _MOST_FAILURES and not w.observations)
    return status


@subroutine
def _exchange(w: Flat) -> int:
    if w.steps == 1 and w.duals and range_space.applies(w):
        if range_space.solve(w) and witness.is_proof(w):
            return PROVED
        active_set.begin(w)
        return RUNNING
    event = active_set.step(w)
    if event == STEPPED:
        return RUNNING
    if event == FOUND and witness.passes(w):
        return PROVED
    if w.observations:  # The path can only solve a model that the exchanges have failed on.
        w.failures += 1
        if event == FOUND or w.models > likelihoods.MOST_MODELS or w.failures > _MOST_FAILURES:
            return UNPROVED
    w.steps -= 1  # A vain solve counts as a part of the path's start, which is no step.
    return _enter_path(w)


@subroutine
def _follow(w: Flat) -> int:
    event = interior_point.advance(w)
    if w.is_embedded:
        if event == FOUND:
            if witness.is_proof(w):
                return PROVED
            if w.is_exhausted:
                w.is_close = True
                return UNPROVED
    elif event == FOUND:
        active_set.adopt(w, active_set.FROM_BOTH)
        if w.observations:
            w.stage, w.is_warm = _EXCHANGING, True
            active_set.begin(w)
            return RUNNING
        w.is_close = True
        active_set.settle(w)
        if witness.passes(w):
            return PROVED
        w.failures += w.found_error <= interior_point.EXACT
        if w.failures == _MOST_FAILURES:
            return UNPROVED
    elif interior_point.FIRST_FINISH < w.error < w.gap_tolerance and _passes_roughly(w):
        return PROVED
    is_unbounded, is_infeasible = interior_point.suspects_a_ray(w)
    if event == ENDED or is_unbounded or is_infeasible or w.path_steps >= _MOST_STEPS:
        return _enter_path(w) if w.stage == _ON_WARM_PATH else UNPROVED
    return RUNNING


@subroutine
def _passes_roughly(w: Flat) -> bool:
    """Check the point on the path, with the slope on each variable taken up by a row of its own."""
    if w.observations:
        return False
    copy(w.x, w.found_x, w.n)
    copy(w.y, w.found_y, w.m)
    witness.is_proof(w)
    for is_taking in range(2):
        for i in each(w.m):
            y = w.answer_y[i] - w.slopes[w.column[i]] / w.coefficient[i]
            takes = (w.coefficient[i] != 0) & (w.stated_least[i] <= y) & (y <= w.stated_most[i])
            if is_taking:
                w.answer_y[i] = where(takes & (w.holder[w.column[i]] == index(i)), y, w.answer_y[i])
            else:
                put(w.holder, w.column[i], takes, index(i))
    return checker.check(w)


@subroutine
def report(w: Flat, status: int, out: Array) -> None:
    out[STATUS], out[OBJECTIVE], out[GAP] = status, w.objective, w.gap
    out[PRIMAL_RESIDUAL], out[STATIONARITY] = w.primal_residual, w.stationarity
    out[STEPS], out[METHODS] = w.steps, w.methods
    copy(w.answer_x, after(out, HEADER), w.n)
    copy(w.answer_y, after(out, HEADER + w.n), w.m)
