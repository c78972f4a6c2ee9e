"""Checks that need no solver: the inequalities that a prox obeys, and its behaviour at scale."""

from contextlib import suppress
from math import inf, isfinite

import numpy as np

from proxpgd._arrays import inner, norm
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.rounding import rounding
from proxpgd.testing import capabilities
from proxpgd.testing.cases import Case, require
from proxpgd.testing.reference import Tally

# Powers of two near 1e±150, by which data scale exactly.
SCALES = 2.0**498, 2.0**-498


def prox_inequality(case: Case, tally: Tally) -> None:
    """``(v − p) / step`` is a subgradient at ``p``, which characterises the prox."""
    op, v, step = case.op, case.v, case.step
    p = case.prox
    for probe in case.other, v + case.other / 64, v - case.other / 64, p:
        z = op.prox(probe, step)
        rise = step * (op(z) - op(p))
        slack = case.tolerance * (1 + step * abs(op(p)))
        require(rise >= inner(v - p, z - p) - slack, "the prox inequality fails", case, p=p, z=z)


def firmly_nonexpansive(case: Case, tally: Tally) -> None:
    """``‖p − q‖² <= <p − q, v − u>``."""
    p, q = case.prox, case.other_prox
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


def conjugate_is_tight(case: Case, tally: Tally) -> None:
    """``g(x) + g*(y) >= <x, y>``, with equality for a subgradient. Proven gaps rest on this."""
    op, step = case.op, case.step
    p = case.prox
    y, free = (case.v - p)[None] / step, case.other[None]
    try:
        with np.errstate(all="ignore"):
            at_y = op._conjugate_stack(y, np.full(y.shape, case.tolerance / 100))[0]
            free = op._dual_scale(free) * free
            at_free = op._conjugate_stack(free, rounding(free))[0]
    except NotImplementedError:  # A user's operator need not have one.
        return
    slack = case.tolerance * (1 + abs(op(p))) / min(step, 1)
    require(op(p) + at_free >= inner(p, free) - slack, "the conjugate is too low", case, y=free)
    # The domain of a set's support function can be thinner than the rounding of y.
    if at_y < inf or not isinstance(op, ConvexSet):
        tight = abs(op(p) + at_y - inner(p, y)) <= slack
        require(tight, "the conjugate is not tight", case, y=y, conjugate=at_y)


def within_diameter(case: Case, tally: Tally) -> None:
    """No two points of a set are farther apart than its diameter."""
    if not isinstance(op := case.op, ConvexSet):
        return
    with suppress(NotImplementedError):
        apart = norm(op.project(64 * case.other) - op.project(-64 * case.other))
        diameter = op.diameter(case.v.shape)
        require(apart <= diameter + 64 * case.tolerance, "the diameter is too small", case)


def traits_are_true(case: Case, tally: Tally) -> None:
    """The symmetry and the modulus that an operator declares show in its prox."""
    op, v, step = case.op, case.v, case.step
    p = case.prox
    for u in case.other, v + case.other / 64:
        contracted = norm(p - op.prox(u, step)) * (1 + step * op._modulus)
        require(contracted <= norm(v - u) + case.tolerance, "the modulus is too large", case)
    if (symmetry := op._symmetric()) is not None:
        flips = np.where(case.other.real > 0, -1, 1) if symmetry == "signed" else 1
        moved = norm(op.prox(flips * np.roll(v, 1), step) - flips * np.roll(p, 1))
        require(moved <= case.tolerance, f"the prox lacks {symmetry} symmetry", case)


def holds_at_scale(case: Case, tally: Tally) -> None:
    """The prox scales with its data, and lands in the domain from very far and very near."""
    op, v, step = case.op, case.v, case.step
    if case.subject.rescaled is None:
        return
    p = case.prox
    for scale in SCALES:
        scaled = case.subject.rescaled(scale)
        q = scaled.prox(scale * v, step)
        close = norm(q / scale - p) <= case.tolerance
        require(close, f"the prox changes at scale {scale:.0e}", case, p=p, scaled=q / scale)
        require(isfinite(scaled(q)), f"the prox leaves the domain at scale {scale:.0e}", case, q=q)
    for scale in (*SCALES, 2.0**57) if op.exact else ():
        q = op.prox(scale * v, step)
        require(isfinite(op(q)), f"the prox of {scale:.0e}·v leaves the domain", case, q=q)


CHECKS = (
    prox_inequality,
    firmly_nonexpansive,
    is_projection,
    conjugate_is_tight,
    within_diameter,
    traits_are_true,
    holds_at_scale,
    *capabilities.CHECKS,
)
