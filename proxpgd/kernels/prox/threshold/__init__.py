"""Soft thresholding to a given total: the projection onto the ℓ1 ball and onto the simplex.

`linear.project` is the entry point, and `sort.project` its O(d log d) counterpart.
`linear.ProjectedSteps` serves a solver, which projects one gradient step after another.
"""

LONGEST_SHORT_ROW = 32
SHORTEST_LONG_ROW = 1 << 15
CHUNK = 1 << 14
TILE = 1 << 7
SUMMARY = 9  # The numbers that are recorded for each chunk.

# How a sweep over a long row can end: with the result, with θ outside the bracket, or on bad input.
WRITTEN, BELOW, ABOVE, INVALID = 1, 2, 3, 4
