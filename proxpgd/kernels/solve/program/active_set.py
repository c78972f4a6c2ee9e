"""A dual active-set method, which starts from the rows that were last on their kinks.

The ``state`` of a row is 0 on its kink, and 1 or −1 if its multiplier is at its greatest or least.
Each step solves the equations of the rows that are on. All rows in the wrong state then change, for
as long as that leaves ever fewer of them (Júdice and Pires, 1994). After that the multipliers move
only as far as they stay within their slopes, so that the dual objective rises, as in Goldfarb and
Idnani (1983) and in DAQP (Arnström, Bemporad and Axehill, 2022).

A row with one entry that is on fixes its variable, and is the ``holder`` of that.
"""

from math import inf
from typing import Any

from proxpgd._arrays import EPS
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import (
    add_at,
    after,
    clip,
    each,
    index,
    larger,
    largest,
    put,
    raise_at,
    smaller,
    total,
    where,
)
from proxpgd.kernels.solve.program import equations, likelihoods, range_space
from proxpgd.kernels.solve.program.equations import copy
from proxpgd.kernels.solve.program.memory import ENDED, FOUND, HUGE, MOST_CORRECTIONS, STEPPED, Flat
from proxpgd.kernels.solve.program.units import peaks

# So many steps in a row may change all rows without leaving fewer in the wrong state.
_CREDIT = 2
_MOST_REFINEMENTS, _MOST_GUESSES = 7, 3
# The proximal terms and rounding leave an error of under this share of a step.
_STEP_ERROR = 1e-6
# A solution is refined down to the first error, and is worth a check up to the second.
_EXACT, _NEARLY_EXACT = 8 * EPS, 1e-12


def _is_pin(w: Flat, i: Any) -> Any:
    return (w.coefficient[i] != 0) & (w.softness[i] == 0)


def _slope(w: Flat, i: Any) -> Any:
    """Return the multiplier of a row that is off its kink."""
    end = where(w.state[i] > 0, w.most[i], w.least[i])
    return where(abs(end) < inf, end, 0.0)


@subroutine
def begin(w: Flat) -> None:
    """Fit the last states to new data or, for a cold start, hold every variable at its kink."""
    for i in each(w.m):
        has_least, has_most = w.least[i] > -inf, w.most[i] < inf
        off = where(has_least & has_most, w.state[i], where(has_most, 1, where(has_least, -1, 0)))
        if w.is_warm:
            state = where(w.state[i] == 0, 0, off)
        else:
            state = where(has_least & has_most, 0, off)
            w.found_y[i] = where(index(i) < w.observations, w.found_y[i], 0.0)
        w.state[i] = where(w.ignored[i], 1, state)
        put(w.holder, w.column[i], _is_pin(w, i) & (w.state[i] == 0), index(i))
    w.fewest, w.credit, w.exchanges, w.guesses = inf, _CREDIT, 0, 0
    w.ratio = 1 / w.curvature if w.curvature else w.ratio
    equations.reset(w)


@subroutine
def adopt(w: Flat, is_near: bool) -> None:
    """Take the states from a solution that was found otherwise, or from a point near one."""
    x, y = w.found_x, w.found_y
    equations.residual(w, x, y)
    size = peaks(x, x, w.variable_units, w.n)[0]
    for i in each(w.m):
        r, least, most = w.r[i], w.least[i], w.most[i]
        if is_near:
            r = where(abs(r) <= _STEP_ERROR * size * w.row_units[i], 0.0, r)
            state = where(r > 0, 1, where(r < 0, -1, 0))
        else:
            guess = y[i] + r / w.scaling[i]
            state = where(guess > most, 1, where(guess < least, -1, 0))
        w.state[i] = where(w.ignored[i], 1, where(where(state > 0, most, -least) < inf, state, 0))
        put(w.holder, w.column[i], _is_pin(w, i) & (w.state[i] == 0), index(i))
    w.is_warm = True


@subroutine
def pin(w: Flat) -> bool:
    """Put x and y where the states say, and return whether the last factors still serve."""
    x, y, changes = w.found_x, w.found_y, 0.0
    for j in each(w.n):
        w.by_variable[j] = 0.0
    for i in each(w.m):
        holds = _is_pin(w, i) & (w.state[i] == 0) & (w.holder[w.column[i]] == index(i))
        put(x, w.column[i], holds, w.offset[i] / w.coefficient[i] + 0.0)
        add_at(w.by_variable, w.column[i], where(holds, 1.0, 0.0))
    for j in each(w.n):
        changes += total(w.fixed[j] != w.by_variable[j])
        w.fixed[j] = w.by_variable[j] > 0
    for i in each(w.m):
        is_pin = _is_pin(w, i)
        is_displaced = is_pin & (w.state[i] == 0) & (w.holder[w.column[i]] != index(i))
        is_above = (w.coefficient[i] * x[w.column[i]] > w.offset[i]) | (w.least[i] == -inf)
        w.state[i] = where(is_displaced, where(is_above & (w.most[i] < inf), 1, -1), w.state[i])
        y[i] = where(w.state[i] == 0, clip(y[i], w.least[i], w.most[i]), _slope(w, i))
        off = is_pin | (w.state[i] != 0)
        diagonal = where(off, HUGE, smaller(w.softness[i], HUGE))
        changes += total(diagonal != w.diagonal[i])
        w.diagonal[i], w.off[i], w.extra[i] = diagonal, off, 0.0
    return bool(w.is_factorised and not changes)


@subroutine
def measure(w: Flat) -> float:
    """Let each holder take up the slope on its variable, set ``side``, and return its error."""
    x, y, b, primal, dual = w.found_x, w.found_y, after(w.side, w.n), 0.0, 0.0
    equations.evaluate(w, x)
    equations.stationarity(w, y, w.dual)
    equations.residual(w, x, y)
    size = dual_size = 0.0
    for j in each(w.n):
        holder, unit = w.holder[j], w.variable_units[j]
        add_at(y, holder, where(w.fixed[j], -w.dual[j] / w.coefficient[holder], 0.0))
        w.side[j] = where(w.fixed[j], 0.0, -w.dual[j])
        size, dual = largest(size, abs(x[j]) / unit), largest(dual, abs(w.side[j]) * unit)
        terms = abs(w.cost[j]) + larger(abs(w.gradient[j]), w.curvatures[j] * abs(x[j]))
        dual_size = largest(dual_size, where(w.fixed[j], 0.0, terms * unit))
    for i in each(w.m):
        b[i] = where(w.off[i], 0.0, -w.r[i])
        primal = largest(primal, abs(b[i]) / (size * w.row_units[i] + abs(w.offset[i])))
        dual_size = largest(dual_size, where(_is_pin(w, i), 0.0, abs(y[i]) * w.row_units[i]))
    w.primal_size, w.dual_size = size, dual_size
    return larger(primal, dual / dual_size) if dual else primal


@subroutine
def step(w: Flat) -> int:
    """Solve the equations of the present states, and change those if they are wrong."""
    x, y, dy = w.found_x, w.found_y, after(w.step, w.n)
    if not (pin(w) or equations.factorise(w)):
        return ENDED
    w.is_factorised = True
    error, is_slow = measure(w), False
    for count in range(_MOST_REFINEMENTS):
        copy(x, w.x, w.n)
        for i in each(w.m):
            w.y[i] = clip(y[i], w.least[i], w.most[i])
        enough = EPS * (w.primal_size + w.ratio * w.dual_size) if is_slow else inf
        equations.solve(w, enough, MOST_CORRECTIONS, False)
        for j in each(w.n):
            x[j] += w.step[j]
        for i in each(w.m):
            y[i] += dy[i]
        moved = peaks(w.step, dy, w.variable_units, w.n)[0]
        moved += w.ratio * peaks(dy, dy, w.row_units, w.m)[1]
        before, error = error, measure(w)
        if _exchange(w, _STEP_ERROR * moved):
            copy(w.x, x, w.n)
            w.exchanges += 1
            return STEPPED if w.exchanges <= w.most_exchanges else ENDED
        if w.observations and likelihoods.follow(w):
            w.fewest, w.credit = inf, _CREDIT
            return STEPPED if w.models <= likelihoods.MOST_MODELS else ENDED
        is_stuck = count > 0 and not error < before / 100
        if error <= _EXACT or (is_stuck and error <= _NEARLY_EXACT):
            return FOUND
        if is_stuck and is_slow and not error < before / 2:
            break
        is_slow |= is_stuck and not w.observations
    return FOUND  # Where x or y is 0, its noise has no relative error.


@subroutine
def _exchange(w: Flat, noise: float) -> bool:
    """Change the rows in the wrong state, and move y back to go with that. Say if there are any."""
    y, wrong, leaving, entering, pins = w.found_y, w.by_row, 0.0, 0.0, 0.0
    primal, dual = noise + 4 * EPS * w.primal_size, noise / w.ratio + 4 * EPS * w.dual_size
    for i in each(w.m):
        excess = larger(y[i] - w.most[i], w.least[i] - y[i]) * w.row_units[i]
        room = where(w.r[i] > 0, w.most[i] - y[i], y[i] - w.least[i])
        miss = abs(w.r[i]) / w.row_units[i]
        leaves, enters = excess > dual, (w.state[i] != 0) & (room > 0) & (miss > primal)
        leaving, entering = leaving + total(leaves), entering + total(enters)
        pins += total((w.state[i] == 0) & (w.off[i] != 0))
        wrong[i] = where(enters, miss, where(leaves, -1.0, 0.0))
    if not leaving + entering:
        return False
    # The dual problem is the smaller one unless most of the variables are fixed.
    if w.duals and w.guesses < _MOST_GUESSES and 2 * pins <= w.n and not w.observations:
        w.guesses += 1
        if range_space.guess(w):
            return True
    if w.credit >= 0:
        w.credit = _CREDIT if leaving + entering < w.fewest else w.credit - 1
        w.fewest = smaller(w.fewest, leaving + entering)
    if w.credit < 0:
        if w.exchanges + w.fewest > w.most_exchanges:  # One row at a time would take too long.
            w.exchanges = w.most_exchanges
        _keep_to_one(w, leaving > 0)

    for j in each(w.n):
        w.by_variable[j] = 0.0
    for i in each(w.m):
        raise_at(w.by_variable, w.column[i], where(_is_pin(w, i), wrong[i], 0.0))
    for i in each(w.m):  # Of the rows on one variable, the one that it crossed first enters.
        is_first = _is_pin(w, i) & (wrong[i] > 0) & (wrong[i] == w.by_variable[w.column[i]])
        put(w.holder, w.column[i], is_first, index(i))
        state = where(is_first | ((wrong[i] > 0) & ~_is_pin(w, i)), 0, w.state[i])
        w.state[i] = where(wrong[i] < 0, where(y[i] > w.most[i], 1, -1), state)
        y[i] = w.y[i]
    return True


@subroutine
def _keep_to_one(w: Flat, is_blocked: bool) -> None:
    """Move ``y`` up to the first multiplier that has to leave, or else keep the worst violation."""
    y, wrong, top = w.found_y, w.by_row, 0.0
    for i in each(w.m):
        if is_blocked:  # The share of the step that a row forbids, which the first has most of.
            end = where(y[i] > w.most[i], w.most[i], w.least[i])
            wrong[i] = where(wrong[i] < 0, 1 / ((end - w.y[i]) / (y[i] - w.y[i]) + 1e-300), 0.0)
        top = largest(top, wrong[i])
    for i in each(w.m):
        wrong[i] = where(wrong[i] == top, -1.0 if is_blocked else top, 0.0)
        w.y[i] += (y[i] - w.y[i]) / top if is_blocked else y[i] - w.y[i]
