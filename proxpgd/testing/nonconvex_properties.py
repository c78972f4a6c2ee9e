"""What holds for a global prox without convexity.

Two equally good points may be far apart, so results are compared by their objectives.
"""

from math import isfinite

import numpy as np

from proxpgd._arrays import inner, norm
from proxpgd.operators.indicator import Indicator
from proxpgd.testing.against_enumeration import objective
from proxpgd.testing.cases import Case, require
from proxpgd.testing.properties import SCALES
from proxpgd.testing.reference import Tally


def is_monotone(case: Case, tally: Tally) -> None:
    """``<p − q, v − u> >= 0``, and a longer step gives no larger a value."""
    op, step = case.op, case.step
    p, q = case.prox, case.other_prox
    monotone = inner(p - q, case.v - case.other) >= -case.tolerance
    require(monotone, "the prox is not monotone", case, p=p, q=q)
    farther = op.prox(case.v, 2 * step)
    lower = step * op(farther) <= step * op(p) + case.tolerance
    require(lower, "a longer step gives a larger value", case, p=p, farther=farther)


def is_projection(case: Case, tally: Tally) -> None:
    """A projection ignores the step, lands in the set, and is that of the points on its way."""
    if not isinstance(op := case.op, Indicator):
        return
    p = op.project(case.v)
    require(np.array_equal(p, case.prox), "prox and project differ", case)
    require(op.contains(p), "the set does not contain its projection", case, p=p)
    require(norm(op.project(p) - p) <= case.tolerance, "a point of the set is moved", case, p=p)
    halfway = (p + case.v) / 2
    nearest = norm(op.project(halfway) - halfway) >= norm(p - halfway) - case.tolerance
    require(nearest, "a nearer point shows on the way to the projection", case, p=p)


def symmetry_is_true(case: Case, tally: Tally) -> None:
    """The prox of a rearranged point, put back in order, is as good as the prox."""
    op, v, step = case.op, case.v, case.step
    if (symmetry := op._symmetric()) is None:
        return
    flips = np.where(case.other.real > 0, -1, 1) if symmetry == "signed" else 1
    q = np.roll(flips * op.prox(flips * np.roll(v, 1), step), -1)
    same = abs(objective(case, q) - objective(case, case.prox)) <= case.tolerance
    require(same, f"the prox lacks {symmetry} symmetry", case)


def holds_at_scale(case: Case, tally: Tally) -> None:
    """The prox scales with its data, and lands in the domain from very far and very near."""
    op, v, step = case.op, case.v, case.step
    minimum = objective(case, case.prox)
    for scale in SCALES:
        if case.subject.rescaled is None:
            break
        scaled = case.subject.rescaled(scale)
        q = scaled.prox(scale * v, step)
        same = abs(objective(case, q / scale) - minimum) <= case.tolerance
        require(same, f"the prox changes at scale {scale:.0e}", case, scaled=q / scale)
        require(isfinite(scaled(q)), f"the prox leaves the domain at scale {scale:.0e}", case, q=q)
    for scale in (*SCALES, 2.0**57) if op.exact else ():
        q = op.prox(scale * v, step)
        require(isfinite(op(q)), f"the prox of {scale:.0e}·v leaves the domain", case, q=q)


CHECKS = is_monotone, is_projection, symmetry_is_true, holds_at_scale
