"""Soft thresholding to a given total: the projection onto the ℓ1 ball and onto the simplex.

`linear.project` is the entry point, and `sort.project` its O(d log d) counterpart.
"""

LONGEST_SHORT_ROW = 32
SHORTEST_LONG_ROW = 1 << 15
CHUNK = 1 << 14
TILE = 1 << 7
