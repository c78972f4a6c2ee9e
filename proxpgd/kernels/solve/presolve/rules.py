"""The rules that make a program smaller.

One of them, a pivot, expresses a variable by an equation. That removes slack variables, free column
singletons, doubleton equations and the variables that only stand for the entries of a cone. Any
bounds of the variable become those of the rest of its equation, and go if they are then redundant.
"""

from math import inf

from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.solve.presolve import matrix
from proxpgd.kernels.solve.presolve.matrix import in_column, in_line, is_curved
from proxpgd.kernels.solve.presolve.memory import (
    BOUNDED,
    FORCED,
    GONE,
    MERGED,
    PIVOTED,
    ROUNDING,
    Reduction,
    rounded,
)
from proxpgd.kernels.solve.program.memory import Flat

# Sweeps go on, up to this many, for as long as one has a record for this share of the variables.
_MOST_SWEEPS, _LEAST_GAIN = 8, 0.005
# The visits that the searches may make for each entry.
_VISITS = 20
# Pivots may magnify an error by this factor, in the units of the variables.
_MOST_GROWTH = 100.0
# A line that is missed by this share of its terms ends the work. A closer one is left as it is.
_CONFLICT = 1e-6


@subroutine
def reduce(r: Reduction, w: Flat) -> None:
    """Apply the rules, until they gain little or find a ``conflict``."""
    r.budget = _VISITS * r.used
    for _ in range(_MOST_SWEEPS):
        before = r.records
        for line in range(r.n, w.nodes):
            if r.kinds[line] == BOUNDED and _has_room(r, r.lengths[line]):
                _use_bounds(r, w, line)
                if r.conflict:
                    return
        for j in range(r.n):
            if r.kinds[j] != GONE:
                _try_to_fix(r, w, j)
        for line in range(r.n, w.nodes):
            if r.kinds[line] == BOUNDED and r.lower[line] == r.upper[line] and r.lengths[line] > 1:
                _try_to_pivot(r, w, line)
                if r.conflict:
                    return
        if r.records - before <= _LEAST_GAIN * r.n:
            return


def _has_room(r: Reduction, pairs: int) -> bool:
    return r.saved + pairs + 2 <= r.room


@subroutine
def _use_bounds(r: Reduction, w: Flat, line: int) -> None:
    """Compare the bounds of a line with the least and the most that those of its variables give."""
    least = most = 0.0
    least_terms = most_terms = r.sizes[line]
    at, last = r.first_in_line[line], 0
    while at:
        if in_line(r, at):
            a, j, last = r.values[at], r.column_of[at], at
            first, second = a * r.lower[j], a * r.upper[j]
            least, least_terms = least + min(first, second), least_terms + abs(min(first, second))
            most, most_terms = most + max(first, second), most_terms + abs(max(first, second))
            if least == -inf and most == inf and r.lengths[line] > 1:
                return
        at = r.next_in_line[at]
    lower, upper = r.lower[line], r.upper[line]
    is_over = least - upper >= lower - most
    sign, miss = (1, least - upper) if is_over else (-1, lower - most)
    terms = least_terms + abs(upper) if is_over else most_terms + abs(lower)
    if miss > ROUNDING * terms:
        r.conflict = sign * line if miss > _CONFLICT * terms else 0
    elif miss > -inf and miss >= -ROUNDING * terms:
        _force(r, w, line, sign)
    else:
        if lower < upper and least > -inf and rounded(least - lower, least_terms) >= 0:
            r.lower[line] = -inf
        if lower < upper and most < inf and rounded(upper - most, most_terms) >= 0:
            r.upper[line] = inf
        if r.lower[line] == -inf and r.upper[line] == inf:
            matrix.drop(r, line)
        elif r.lengths[line] == 1:
            _merge(r, line, r.column_of[last], r.values[last])


@subroutine
def _force(r: Reduction, w: Flat, line: int, sign: int) -> None:
    """Fix the variables of a line that can only just be met."""
    start = r.saved
    matrix.record(r, FORCED, line, 0, float(sign))
    matrix.save_line(r, line)
    matrix.drop(r, line)
    for at in range(start, r.saved):
        j = r.saved_columns[at]
        matrix.fix(r, w, j, r.lower[j] if sign * r.saved_values[at] > 0 else r.upper[j])


@subroutine
def _merge(r: Reduction, line: int, j: int, a: float) -> None:
    """Turn a line with one entry into bounds. The record has the sign of each that is tighter."""
    first, second = r.lower[line] / a + 0.0, r.upper[line] / a + 0.0
    matrix.record(r, MERGED, line, j, a)
    if min(first, second) > r.lower[j]:
        r.lower[j] = min(first, second, r.upper[j])
        matrix.save(r, j, -1.0)
    if max(first, second) < r.upper[j]:
        r.upper[j] = max(first, second, r.lower[j])
        matrix.save(r, j, 1.0)
    r.sizes[j] = max(r.sizes[j], r.sizes[line] / abs(a))
    matrix.drop(r, line)


@subroutine
def _try_to_fix(r: Reduction, w: Flat, j: int) -> None:
    """Fix a variable at a bound if it has no room, or if nothing is lost by going there."""
    if r.lower[j] == r.upper[j]:
        matrix.fix(r, w, j, r.lower[j])
        return
    may_fall, may_rise = r.cost[j] >= 0, r.cost[j] <= 0
    at = r.first_in_column[j]
    while at and (may_fall or may_rise):
        if in_column(r, at):
            line, is_positive = r.line_of[at], r.values[at] > 0
            has_floor, has_cap = r.lower[line] > -inf, r.upper[line] < inf
            may_fall &= not (has_floor if is_positive else has_cap)
            may_rise &= not (has_cap if is_positive else has_floor)
        at = r.next_in_column[at]
    wanted = 0.0 if may_fall and may_rise else -inf if may_fall else inf
    value = min(max(wanted, r.lower[j]), r.upper[j])
    if (may_fall or may_rise) and abs(value) < inf and not is_curved(w, j):
        matrix.fix(r, w, j, value)


@subroutine
def _try_to_pivot(r: Reduction, w: Flat, line: int) -> None:
    """Choose the entry of an equation that leaves the fewest entries, if those are no more."""
    rest, peak, at = r.lengths[line] - 1, 0.0, r.first_in_line[line]
    while at:
        if in_line(r, at):
            peak = max(peak, abs(r.values[at]) * w.variable_units[r.column_of[at]])
        at = r.next_in_line[at]
    best, least, at = 0, 1.0, r.first_in_line[line]
    while at:
        j = r.column_of[at]
        others, is_free = r.heights[j] - 1, r.lower[j] == -inf and r.upper[j] == inf
        fill = others * (rest - 1) - 1 - (rest if is_free or rest == 1 else 0)
        if fill <= 0 and in_line(r, at) and not is_curved(w, j):
            growth = r.growth[j] * peak / (abs(r.values[at]) * w.variable_units[j])
            growth = growth if others or r.cost[j] else 1.0
            fits = r.used + others * rest <= r.room and (r.budget > 0 or not others)
            price = fill + growth / (2 * _MOST_GROWTH)
            if growth <= _MOST_GROWTH and fits and price < least:
                best, least = at, price
        at = r.next_in_line[at]
    if best and _has_room(r, rest + 1):
        _pivot(r, w, line, r.column_of[best], r.values[best])


@subroutine
def _pivot(r: Reduction, w: Flat, line: int, j: int, a: float) -> None:
    """Express variable j by an equation. The record has the right-hand side and the entries."""
    start, level = r.saved, r.lower[line]
    matrix.record(r, PIVOTED, line, j, level)
    matrix.save_line(r, line)
    for term in range(start, r.saved):
        k, ratio = r.saved_columns[term], r.saved_values[term] / a
        at = r.first_in_column[j] if k != j else 0
        while at:
            if in_column(r, at) and r.line_of[at] != line:
                matrix.add(r, r.line_of[at], k, -r.values[at] * ratio)
            at = r.next_in_column[at]
        if k != j:
            r.cost[k] = rounded(r.cost[k] - r.cost[j] * ratio, abs(r.cost[k]))
            growth = r.growth[j] * abs(ratio) * w.variable_units[k] / w.variable_units[j]
            r.growth[k] = max(r.growth[k], growth if r.heights[j] > 1 else 1.0)
    size = r.sizes[line] + abs(level)
    matrix.remove(r, j, level / a, size / abs(a))
    r.sizes[line] = size + abs(a) * r.sizes[j]
    first, second = rounded(level - a * r.lower[j], size), rounded(level - a * r.upper[j], size)
    r.lower[line], r.upper[line] = min(first, second), max(first, second)
    if r.lower[line] == -inf and r.upper[line] == inf:
        matrix.drop(r, line)
    elif r.lengths[line] == 1:
        _use_bounds(r, w, line)
