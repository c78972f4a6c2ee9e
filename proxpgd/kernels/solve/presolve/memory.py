"""A matrix that can lose and gain entries, and the record of what was done to it.

A *line* is a linear form. One that is ``BOUNDED`` only has to lie from ``lower`` to ``upper``. One
that is ``KEPT`` has rows of any other kind on it, so it is only ever substituted into, and
``lower`` is what that adds to their offsets.

Line j has no entries: it holds the bounds of variable j, and is ``GONE`` when that is. The other
nodes of the program follow, and then a line for the other rows on each variable.
"""

from proxpgd._arrays import EPS, Array
from proxpgd.kernels.runtime.workspace import (
    Workspace,
    indices,
    integer,
    number,
    opener,
    reals,
    size,
)

GONE, BOUNDED, KEPT = range(3)
# The kinds of record.
FIXED, MERGED, FORCED, PIVOTED = range(4)
# A sum that is within this share of its terms is 0.
ROUNDING = 8 * EPS


class Reduction(Workspace):
    """The stated program has n variables and m rows."""

    n: int = size()
    m: int = size()
    lines: int = size()
    room: int = size()
    most_records: int = size()
    most_rows: int = size()
    line_ends: int = size()

    cost: Array = reals("n")
    constant: float = number()
    kinds: Array = indices("lines")
    lower: Array = reals("lines")
    upper: Array = reals("lines")
    # The size of the terms that have been added to the bounds.
    sizes: Array = reals("lines")
    # The stated rows that the first bounds are from, or −1.
    lower_rows: Array = indices("lines")
    upper_rows: Array = indices("lines")
    # How much an error in a variable grows in those that were expressed by it.
    growth: Array = reals("n")
    # The entries that may still be visited in a search, which keeps the time linear.
    budget: int = integer()
    # A line that no point within the bounds can meet, negated if that is its lower bound, or 0.
    conflict: int = integer()

    # Entries are linked by line and by column, and entry 0 ends each list. None is ever unlinked,
    # so a column that is gone still has the entries that it had last.
    used: int = integer()
    values: Array = reals("room")
    line_of: Array = indices("room")
    column_of: Array = indices("room")
    next_in_line: Array = indices("room")
    next_in_column: Array = indices("room")
    first_in_line: Array = indices("lines")
    first_in_column: Array = indices("n")
    # The entries that still count, of each line and of each column.
    lengths: Array = indices("lines")
    heights: Array = indices("n")

    # Each record has a kind, a line, a column, a number, and pairs up to where the next begin.
    records: int = integer()
    record_kinds: Array = indices("most_records")
    record_lines: Array = indices("most_records")
    record_columns: Array = indices("most_records")
    record_numbers: Array = reals("most_records")
    record_starts: Array = indices("most_records")
    saved: int = integer()
    saved_columns: Array = indices("room")
    saved_values: Array = reals("room")

    # The program that is left. Its matrices share one store in CSR form, with P first.
    variables: int = integer()
    nodes: int = integer()
    rows: int = integer()
    node_of: Array = indices("lines")
    row_of: Array = indices("m")
    starts: Array = indices("line_ends")
    columns: Array = indices("room")
    entries: Array = reals("room")
    linear: Array = reals("n")
    row_lines: Array = indices("most_rows")
    row_nodes: Array = indices("most_rows")
    offset: Array = reals("most_rows")
    least: Array = reals("most_rows")
    most: Array = reals("most_rows")
    stiffness: Array = reals("most_rows")
    # The multiplier of each line on the way back.
    y: Array = reals("lines")


opened = opener(Reduction)


def rounded(value: float, terms: float) -> float:
    """Return a sum, or 0 if it is no more than the rounding of its terms."""
    return 0.0 if abs(value) <= ROUNDING * terms else value
