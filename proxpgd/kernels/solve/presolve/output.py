"""The program that the rules have left, in the form in which one is stated."""

from math import inf

from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.solve.presolve.matrix import in_line, line_of_row
from proxpgd.kernels.solve.presolve.memory import BOUNDED, GONE, KEPT, Reduction
from proxpgd.kernels.solve.program.memory import Flat


@subroutine
def write(r: Reduction, w: Flat) -> None:
    """Write the matrices and the rows. The last row has no entries, and holds the constant."""
    _write_matrices(r, w)
    for line in range(w.nodes):
        if r.kinds[line] == BOUNDED:
            lower, upper = r.lower[line], r.upper[line]
            if lower > -inf:
                _add_row(r, line, lower, -inf, inf if lower == upper else 0.0)
            if lower < upper < inf:
                _add_row(r, line, upper, 0.0, inf)
    for i in range(r.m):
        line, r.row_of[i] = line_of_row(r, w, i), -1
        if r.kinds[line] == KEPT and not w.ignored[i]:
            most, r.row_of[i] = w.stated_most[i] if w.in_cone[i] else w.most[i], r.rows
            _add_row(r, line, w.offset[i] + r.lower[line], w.least[i], most)
            r.stiffness[r.rows - 1] = w.stiffness[i]
    _add_row(r, 0, -1.0, r.constant, r.constant)
    r.row_nodes[r.rows - 1] = r.nodes - 1


def _add_row(r: Reduction, line: int, offset: float, least: float, most: float) -> None:
    i, r.rows = r.rows, r.rows + 1
    r.row_lines[i], r.row_nodes[i], r.stiffness[i] = line, r.node_of[line], inf
    r.offset[i], r.least[i], r.most[i] = offset, least, most


@subroutine
def _write_matrices(r: Reduction, w: Flat) -> None:
    node = count = 0
    for j in range(r.n):
        r.node_of[j] = node
        if r.kinds[j] != GONE:
            r.linear[node], node = r.cost[j], node + 1
    r.variables = max(node, 1)  # A program needs a variable, even if nothing depends on it.
    for j in range(r.n):
        if r.kinds[j] != GONE:
            for at in range(w.starts[j], w.starts[j + 1]):
                if r.kinds[w.columns[at]] != GONE:
                    r.columns[count], r.entries[count] = r.node_of[w.columns[at]], w.values[at]
                    count += 1
            r.starts[r.node_of[j] + 1] = count
    node = r.variables
    for line in range(r.n, r.lines):
        if r.kinds[line] != GONE:
            count += r.lengths[line]
            r.node_of[line], r.starts[node + 1], node = node, count, node + 1
            at, place = r.first_in_line[line], count
            while at:
                if in_line(r, at):
                    place -= 1
                    r.columns[place], r.entries[place] = r.node_of[r.column_of[at]], r.values[at]
                at = r.next_in_line[at]
    r.starts[node + 1], r.nodes = count, node + 1
