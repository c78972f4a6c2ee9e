"""The solve of a prepared problem: the last active set first, then the interior-point method."""

from math import inf

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after, clip, each, index, where
from proxpgd.kernels.solve.program import (
    active_set,
    checker,
    equations,
    finish,
    interior_point,
    loading,
    start,
)
from proxpgd.kernels.solve.program.equations import copy
from proxpgd.kernels.solve.program.memory import ENDED, FOUND, STEPPED, Flat

# How a solve stands.
RUNNING, PROVED, UNPROVED, INVALID = range(4)
# A report has these numbers, and then x and y.
STATUS, OBJECTIVE, GAP, PRIMAL_RESIDUAL, STATIONARITY, STEPS, METHODS = range(HEADER := 7)
# The methods that have run are the bits of a number.
ACTIVE_SET, INTERIOR_POINT = 1, 2
# The share of the largest entry under which one may be noise.
_NOISE = 1e-14


@subroutine
def begin(w: Flat, is_near: bool) -> int:
    """Take in new data. If ``is_near``, the caller has put a start in ``found_x``."""
    w.steps = w.stage = w.is_close = 0
    if not loading.load(w):
        return INVALID
    if is_near and w.curvature and not w.observations:
        active_set.adopt(w, True)
    if not w.is_warm:
        for j in each(w.n):
            w.found_x[j] = 0.0
    # With no curvature to hold it, x would run off at every step from a cold start.
    if w.is_warm or w.is_strict or w.observations:
        w.stage = ACTIVE_SET
        active_set.begin(w)
        return RUNNING
    return _enter_path(w)


@subroutine
def _enter_path(w: Flat) -> int:
    w.is_warm = False
    if w.observations:
        return UNPROVED
    for j in each(w.n):
        w.x[j] = 0.0
    w.stage |= INTERIOR_POINT
    equations.reset(w)
    interior_point.begin(w, interior_point.PATIENCE, interior_point.FIRST_FINISH)
    return RUNNING if start.cold(w) else UNPROVED


@subroutine
def advance(w: Flat, limit: int) -> int:
    """Go on until the solve has ended, or has taken so many steps in all."""
    status = RUNNING
    while status == RUNNING and w.steps < limit:
        is_on_path = w.stage & INTERIOR_POINT
        event = interior_point.advance(w) if is_on_path else active_set.step(w)
        w.steps += 1
        if event == FOUND and _passes(w, is_on_path != 0):
            status = PROVED
        elif is_on_path:
            is_unbounded, is_infeasible = interior_point.suspects_a_ray(w)
            status = UNPROVED if event == ENDED or is_unbounded or is_infeasible else RUNNING
        elif event != STEPPED:
            status = _enter_path(w)
    if status != RUNNING:
        w.is_warm = status == PROVED
    return status


@subroutine
def _passes(w: Flat, is_on_path: bool) -> bool:
    """Make a witness of what a method has found, and another without its noise if that fails."""
    if is_on_path:
        w.is_close = True
        active_set.adopt(w, False)
    for attempt in range(2):
        if attempt:
            finish.drop_noise(w, _NOISE, 1.0)
        if attempt or is_on_path:
            w.is_factorised &= active_set.pin(w)
            active_set.measure(w)
        for j in each(w.n):
            w.answer_x[j] = clip(w.found_x[j], w.lower[j], w.upper[j])
        for i in each(w.m):  # An equation that stands for two bounds has the multiplier of both.
            other = w.partner[i]
            is_shared = (other < index(i)) & (w.most[other] == inf)
            y = where(is_shared, w.found_y[other] + w.found_y[i], w.found_y[i]) + w.taken[i]
            w.answer_y[i] = clip(y, w.stated_least[i], w.stated_most[i])
        if checker.check(w):
            return True
    return False


@subroutine
def report(w: Flat, status: int, out: Array) -> None:
    out[STATUS], out[OBJECTIVE], out[GAP] = status, w.objective, w.gap
    out[PRIMAL_RESIDUAL], out[STATIONARITY] = w.primal_residual, w.stationarity
    out[STEPS], out[METHODS] = w.steps, w.stage
    copy(w.answer_x, after(out, HEADER), w.n)
    copy(w.answer_y, after(out, HEADER + w.n), w.m)
