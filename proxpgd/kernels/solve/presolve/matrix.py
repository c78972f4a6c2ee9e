"""The lines of a program: how they are read, and the changes that the rules are made of."""

from math import inf

from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.solve.allowances import LARGEST_ROUNDING, PERTURBATION
from proxpgd.kernels.solve.presolve.memory import BOUNDED, FIXED, GONE, KEPT, Reduction, rounded
from proxpgd.kernels.solve.program.memory import Flat


def in_line(r: Reduction, at: int) -> bool:
    """Return whether an entry of a line still counts."""
    return bool((r.values[at] != 0) & (r.kinds[r.column_of[at]] != GONE))


def in_column(r: Reduction, at: int) -> bool:
    return bool((r.values[at] != 0) & (r.kinds[r.line_of[at]] != GONE))


def is_curved(w: Flat, j: int) -> bool:
    return bool(w.curvatures[j] != 0)


def _is_bound(w: Flat, i: int) -> bool:
    least, most = w.least[i], w.most[i]
    is_sign = ((least == 0) | (least == -inf)) & ((most == 0) | (most == inf))
    return bool(is_sign & (w.softness[i] == 0) & ((w.in_cone[i] | w.stays_inside[i]) == 0))


def line_of_row(r: Reduction, w: Flat, i: int) -> int:
    node: int = w.node[i]
    return node + w.nodes if node < r.n and not _is_bound(w, i) else node


@subroutine
def read(r: Reduction, w: Flat) -> bool:
    """Take in the rows that are not ignored, unless there is no constraint for a rule to use.

    Bounds on rows that are only rounding may contradict each other, so they are read as 0. The
    stated program meets them afterwards, as `program.rounded` does after any solve.
    """
    reach = 0.0
    for i in range(r.m):
        reach = max(reach, abs(w.offset[i]))
    noise = min(PERTURBATION * reach, LARGEST_ROUNDING)
    for line in range(r.lines):
        r.lower_rows[line] = r.upper_rows[line] = -1
        r.lower[line], r.upper[line] = -inf, inf
    for j in range(r.n):
        r.cost[j], r.kinds[j], r.growth[j] = w.cost[j], BOUNDED, 1.0
    for i in range(r.m):
        if not w.ignored[i]:
            line = line_of_row(r, w, i)
            r.kinds[line] = max(r.kinds[line], BOUNDED if _is_bound(w, i) else KEPT)
            is_noise = w.term[i] > 0 and abs(w.offset[i]) <= noise * min(w.row_sums[i], 1.0)
            offset = 0.0 if is_noise else w.offset[i]
            if w.least[i] == -inf and offset > r.lower[line]:
                r.lower[line], r.lower_rows[line] = offset, i
            if w.most[i] == inf and offset < r.upper[line]:
                r.upper[line], r.upper_rows[line] = offset, i
    constraints = 0
    for line in range(r.lines):
        constraints += (line >= r.n) & (r.kinds[line] == BOUNDED)
        if r.kinds[line] == KEPT:
            r.lower[line] = r.upper[line] = 0.0
        elif r.lower[line] > r.upper[line]:
            return False
    r.used, r.constant = 1, w.constant
    for line in range(r.n, r.lines if constraints else 0):
        if r.kinds[line] != GONE and line >= w.nodes:
            _link(r, line, line - w.nodes, 1.0)
        elif r.kinds[line] != GONE:
            for at in range(w.starts[line], w.starts[line + 1]):
                if r.line_of[r.first_in_column[w.columns[at]]] == line:
                    add(r, line, w.columns[at], w.values[at])
                elif w.values[at] != 0:
                    _link(r, line, w.columns[at], w.values[at])
    return constraints > 0


def _link(r: Reduction, line: int, j: int, value: float) -> None:
    at, r.used = r.used, r.used + 1
    r.values[at], r.line_of[at], r.column_of[at] = value, line, j
    r.next_in_line[at], r.first_in_line[line] = r.first_in_line[line], at
    r.next_in_column[at], r.first_in_column[j] = r.first_in_column[j], at
    r.lengths[line] += 1
    r.heights[j] += 1


@subroutine
def add(r: Reduction, line: int, j: int, value: float) -> None:
    """Add to an entry. It is looked for along its line and its column at once."""
    along, down, at = r.first_in_line[line], r.first_in_column[j], 0
    while along and down and not at:
        at = along if r.column_of[along] == j else down if r.line_of[down] == line else 0
        along, down, r.budget = r.next_in_line[along], r.next_in_column[down], r.budget - 1
    if not at:
        _link(r, line, j, value)
        return
    before, r.values[at] = r.values[at], rounded(r.values[at] + value, abs(value))
    change = int(r.values[at] != 0) - int(before != 0)
    r.lengths[line] += change
    r.heights[j] += change


def shift(r: Reduction, line: int, amount: float, size: float) -> None:
    """Move a constant from a line to its bounds."""
    r.sizes[line] += size
    r.lower[line] = rounded(r.lower[line] - amount, r.sizes[line])
    r.upper[line] = rounded(r.upper[line] - amount, r.sizes[line])


def record(r: Reduction, kind: int, line: int, j: int, number: float) -> None:
    at, r.records = r.records, r.records + 1
    r.record_kinds[at], r.record_lines[at], r.record_columns[at] = kind, line, j
    r.record_numbers[at], r.record_starts[at] = number, r.saved


def save(r: Reduction, j: int, value: float) -> None:
    """Add a pair to the last record."""
    r.saved_columns[r.saved], r.saved_values[r.saved], r.saved = j, value, r.saved + 1


@subroutine
def save_line(r: Reduction, line: int) -> None:
    at = r.first_in_line[line]
    while at:
        if in_line(r, at):
            save(r, r.column_of[at], r.values[at])
        at = r.next_in_line[at]


@subroutine
def drop(r: Reduction, line: int) -> None:
    r.kinds[line], at = GONE, r.first_in_line[line]
    while at:
        r.heights[r.column_of[at]] -= r.values[at] != 0
        at = r.next_in_line[at]


@subroutine
def remove(r: Reduction, j: int, value: float, size: float) -> None:
    """Put a constant in the place of a variable."""
    r.kinds[j], at = GONE, r.first_in_column[j]
    r.constant += r.cost[j] * value
    while at:
        if in_column(r, at):
            r.lengths[r.line_of[at]] -= 1
            if size:
                shift(r, r.line_of[at], r.values[at] * value, abs(r.values[at]) * size)
        at = r.next_in_column[at]


@subroutine
def fix(r: Reduction, w: Flat, j: int, value: float) -> None:
    record(r, FIXED, j, j, value)
    remove(r, j, value, abs(value) + r.sizes[j] if value else 0.0)
    r.constant += w.curvatures[j] * value * value / 2
    for at in range(w.starts[j], w.starts[j + 1]):
        if r.kinds[w.columns[at]] != GONE:
            r.cost[w.columns[at]] += w.values[at] * value
