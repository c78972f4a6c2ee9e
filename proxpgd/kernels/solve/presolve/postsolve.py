"""The way back to ``found_x`` and ``found_y`` of the stated program.

The records are undone from the last to the first. Until its own is reached, a variable or a
multiplier that had gone is 0, so each sum may run over all the entries that a column ever had.
"""

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after
from proxpgd.kernels.solve.presolve.matrix import in_line
from proxpgd.kernels.solve.presolve.memory import (
    FIXED,
    FORCED,
    GONE,
    KEPT,
    MERGED,
    Reduction,
    rounded,
)
from proxpgd.kernels.solve.program.memory import Flat


@subroutine
def restore(r: Reduction, w: Flat, found: Array, is_ray: bool) -> None:
    """Take back x and y, which follow each other in ``found``. A ray of y owes nothing to costs."""
    y = after(found, r.variables)
    for line in range(r.lines):
        r.y[line] = 0.0
    for j in range(r.n):
        w.found_x[j] = 0.0 if r.kinds[j] == GONE or r.conflict else found[r.node_of[j]]
    if r.conflict:
        _contradict(r, abs(r.conflict), 1.0 if r.conflict > 0 else -1.0)
    for i in range(r.rows - 1):
        r.y[r.row_lines[i]] += y[i]
    stop = r.saved
    for at in range(r.records - 1, -1, -1):
        kind, line, j = r.record_kinds[at], r.record_lines[at], r.record_columns[at]
        number, start = r.record_numbers[at], r.record_starts[at]
        if kind == FIXED:
            w.found_x[j] = number
            r.y[j] = -_slope(r, w, j, is_ray)
        elif kind == MERGED:
            for pair in range(start, stop):
                if r.saved_values[pair] * r.y[j] > 0:
                    r.y[line], r.y[j] = r.y[j] / number, 0.0
        elif kind == FORCED:
            _share(r, line, number, start, stop)
        else:
            _solve(r, w, at, stop, is_ray)
        stop = start
    for i in range(r.m):
        w.found_y[i] = y[r.row_of[i]] if r.rows and r.row_of[i] >= 0 else 0.0
    for line in range(w.nodes):
        i = r.upper_rows[line] if r.y[line] > 0 else r.lower_rows[line]
        if i >= 0 and r.kinds[line] != KEPT:
            w.found_y[i] = r.y[line]


@subroutine
def _contradict(r: Reduction, line: int, sign: float) -> None:
    """Make a ray of a line and of the bounds that keep it from being met."""
    r.y[line], at = sign, r.first_in_line[line]
    while at:
        if in_line(r, at):
            r.y[r.column_of[at]] = -sign * r.values[at]
        at = r.next_in_line[at]


@subroutine
def _slope(r: Reduction, w: Flat, j: int, is_ray: bool) -> float:
    """Return the slope of the Lagrangian along a variable, without its bounds."""
    slope, at = 0.0 if is_ray else r.cost[j], r.first_in_column[j]
    terms = abs(slope)
    while at:
        term = r.values[at] * r.y[r.line_of[at]]
        slope, terms, at = slope + term, terms + abs(term), r.next_in_column[at]
    for at in range(w.starts[j], w.starts[j] if is_ray else w.starts[j + 1]):
        slope += w.values[at] * w.found_x[w.columns[at]]
    return rounded(slope, terms)


@subroutine
def _share(r: Reduction, line: int, sign: float, start: int, stop: int) -> None:
    """Give a forcing line the least multiplier that leaves those of the bounds their signs."""
    size = 0.0
    for at in range(start, stop):
        size = max(size, r.y[r.saved_columns[at]] / (sign * r.saved_values[at]))
    r.y[line] = sign * size
    for at in range(start, stop):
        j = r.saved_columns[at]
        r.y[j] = rounded(r.y[j] - r.y[line] * r.saved_values[at], abs(r.y[j]))


def _within(r: Reduction, j: int, value: float, terms: float) -> float:
    """Return a value of a variable, exactly on a bound or at 0 if it is there to rounding."""
    if rounded(value - r.lower[j], terms) <= 0:
        return float(r.lower[j])
    return float(r.upper[j]) if rounded(value - r.upper[j], terms) >= 0 else rounded(value, terms)


@subroutine
def _solve(r: Reduction, w: Flat, record: int, stop: int, is_ray: bool) -> None:
    """Undo a pivot. The multiplier that its line has so far is that of the variable's bounds."""
    line, j, level = r.record_lines[record], r.record_columns[record], r.record_numbers[record]
    terms, a = abs(level), 0.0
    for at in range(r.record_starts[record], stop):
        term = r.saved_values[at] * w.found_x[r.saved_columns[at]]
        level, terms = level - term, terms + abs(term)
        a = r.saved_values[at] if r.saved_columns[at] == j else a
    w.found_x[j] = _within(r, j, level / a, terms / abs(a))
    own, r.y[line] = r.y[line], 0.0
    r.y[j], r.y[line] = -a * own, rounded(own - _slope(r, w, j, is_ray) / a, abs(own))
