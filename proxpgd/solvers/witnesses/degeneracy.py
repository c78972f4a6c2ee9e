"""End violations of the size of rounding at a vertex where too many rows meet to hold them all.

Which of those rows must give way is a quadratic program in the move. Magnified, it has the digits
that x lacks (Gleixner, Steffy and Wolter, 2016), and few rows, as most have room to spare.
"""

from itertools import islice
from math import frexp, inf

import numpy as np

from proxpgd._arrays import Array, peak
from proxpgd._imports import sparse
from proxpgd.kernels.solve.allowances import PERTURBATION
from proxpgd.linalg.maps import LinearMap
from proxpgd.linalg.row_space import stacked
from proxpgd.losses.quadratic import Quadratic
from proxpgd.operators.sets.box import Box
from proxpgd.problem.problem import Problem
from proxpgd.problem.terms import Term
from proxpgd.solvers.iterate import Iterate
from proxpgd.solvers.methods.conic.method import InteriorPoint
from proxpgd.solvers.reductions.rows import bounds_of

# A move is at most this many times the worst violation, so a row with more room is left out.
_REACH = 1e5
_MOST_STEPS = 40


def nearest_inside(terms: list[Term], x: Array) -> Array | None:
    """Return the nearest point within the bounds of some separable sets, if it is close by."""
    identity, blocks, rooms = sparse.eye_array(x.size, format="csr"), [], []
    for term in terms:
        (lower, upper), lengths = bounds_of(term), np.ravel(term.row_norms)
        u, allowed = term.apply(x).ravel(), PERTURBATION / 4 * term.sizes(x).ravel()
        blocks.append(identity if term.K is None else term.K.by_rows)
        rooms.append(np.broadcast_arrays(lower - u, upper - u, allowed, lengths))
    lower, upper, allowed, lengths = np.hstack(rooms)
    if not (worst := peak(np.maximum(np.maximum(lower, -upper) - allowed, 0.0) / lengths)):
        return None
    # A range far thinner than the move would only slow the method.
    allowed = np.where(allowed > worst * lengths / 100, allowed, 0.0)
    unit, reach = 2.0 ** frexp(worst)[1], _REACH * worst * lengths
    lower = np.where(lower - allowed > -reach, (lower - allowed) / unit, -inf)
    upper = np.where(upper + allowed < reach, (upper + allowed) / unit, inf)
    near, zero = np.flatnonzero((lower > -inf) | (upper < inf)), np.zeros(x.size)
    K, f = LinearMap("K", stacked(blocks)[near], allow_complex=False), Quadratic(identity)
    rows = Term(None, None, zero), Term(Box(lower[near], upper[near]), K, zero)
    problem = Problem(f, f._oracle(zero.shape), rows, zero)
    if (method := InteriorPoint.prepare(problem, problem.start)) is None:
        return None
    for step in islice(method.iterates(Iterate(problem.start, 1.0)), _MOST_STEPS):
        if isinstance(step, Iterate):
            moved = x + unit * step.point.x.reshape(x.shape)
            return np.where(np.abs(moved) <= 1e-9 * unit, 0.0, moved) if step.final else None
    return None
