"""Checks that need no solver: the inequalities that a prox obeys, and its behaviour at scale."""

from math import isfinite

import numpy as np

from proxpgd._arrays import inner, norm
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.testing.cases import Case, require
from proxpgd.testing.reference import Tally

# Powers of two near 1e±150, by which data scale exactly.
_SCALES = 2.0**498, 2.0**-498


def prox_inequality(case: Case, tally: Tally) -> None:
    """``(v − p) / step`` is a subgradient at ``p``, which characterises the prox."""
    op, v, step = case.op, case.v, case.step
    p = op.prox(v, step)
    for probe in case.other, v + case.other / 64, v - case.other / 64, p:
        z = op.prox(probe, step)
        rise = step * (op(z) - op(p))
        slack = case.tolerance * (1 + step * abs(op(p)))
        require(rise >= inner(v - p, z - p) - slack, "the prox inequality fails", case, p=p, z=z)


def firmly_nonexpansive(case: Case, tally: Tally) -> None:
    """``‖p − q‖² <= <p − q, v − u>``."""
    p, q = case.op.prox(case.v, case.step), case.op.prox(case.other, case.step)
    holds = norm(p - q) ** 2 <= inner(p - q, case.v - case.other) + case.tolerance
    require(holds, "the prox is not firmly nonexpansive", case, p=p, q=q)


def is_projection(case: Case, tally: Tally) -> None:
    """A projection ignores the step, is idempotent, and obeys the two projection inequalities."""
    op, y, slack = case.op, case.v, case.tolerance
    if not isinstance(op, ConvexSet):
        return
    p, x = op.project(y), op.project(case.other)
    require(np.array_equal(p, op.prox(y, case.step)), "prox and project differ", case)
    require(op.contains(p), "the set does not contain its projection", case, p=p)
    for member in p, (p + x) / 2:
        moved = norm(op.project(member) - member)
        require(moved <= slack, "a point of the set is moved", case, point=member)
    require(inner(x - p, y - p) <= slack, "the angle at the projection is acute", case, p=p, x=x)
    holds = norm(x - p) ** 2 + norm(y - p) ** 2 <= norm(x - y) ** 2 + 2 * slack
    require(holds, "the Pythagorean inequality fails", case, p=p, x=x)


def holds_at_scale(case: Case, tally: Tally) -> None:
    """The prox scales with its data, and lands in the domain from very far and very near."""
    op, v, step = case.op, case.v, case.step
    if case.subject.rescaled is None:
        return
    p = op.prox(v, step)
    for scale in _SCALES:
        scaled = case.subject.rescaled(scale)
        q = scaled.prox(scale * v, step)
        close = norm(q / scale - p) <= case.tolerance
        require(close, f"the prox changes at scale {scale:.0e}", case, p=p, scaled=q / scale)
        require(isfinite(scaled(q)), f"the prox leaves the domain at scale {scale:.0e}", case, q=q)
    for scale in (*_SCALES, 2.0**57) if op.exact else ():
        q = op.prox(scale * v, step)
        require(isfinite(op(q)), f"the prox of {scale:.0e}·v leaves the domain", case, q=q)


CHECKS = prox_inequality, firmly_nonexpansive, is_projection, holds_at_scale
