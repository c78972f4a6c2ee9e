"""Checks of a nonconvex operator: no point that a search can find does better than its prox.

The minimiser need not be unique, and jumps with the data, so objectives are compared and
coordinates are not.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import inf, isfinite

import numpy as np

from proxpgd._arrays import Array, norm, norms
from proxpgd.operators.indicator import Indicator
from proxpgd.operators.rounding import rounding
from proxpgd.testing.cases import Case, require
from proxpgd.testing.reference import Tally

# A reference whose best point is worse than the prox by this much has missed the minimum.
_MISSED = 1e-5
_PROBES = 8


def grid_minimum(
    function: Callable[[Array], Array], reach: float, points: int = 2001, rounds: int = 4
) -> float:
    """Minimise over ``[−reach, reach]``, on a grid and then on finer ones around its best point.

    ``function`` takes the whole grid. The first grid holds 0, where penalties have a kink or a gap.
    """
    offsets = np.arange(-(points // 2), points // 2 + 1) / (points // 2)
    best = 0.0
    for _ in range(rounds):
        grid = best + reach * offsets
        with np.errstate(all="ignore"):
            values = function(grid)
        best, reach = (
            float(grid[np.where(np.isnan(values), inf, values).argmin()]),
            reach / (points // 2),
        )
    return best


def objective(case: Case, x: Array, value: Callable[[Array], float] | None = None) -> float:
    """Return what the prox minimises, with the operator's own value unless another is given."""
    return case.step * (value or case.op)(x) + norm(x - case.v) ** 2 / 2


def matches_reference(case: Case, tally: Tally) -> None:
    """By the reference's definition, the prox is as good as the best of its candidates."""
    if (reference := case.subject.reference) is None:
        return
    op, p = case.op, case.prox
    candidates = reference.candidates(case.v, case.step)
    best = min(candidates, key=lambda x: objective(case, x, reference.value))
    found, minimum = (objective(case, x, reference.value) for x in (p, best))
    seen = {"prox": p, "best": best, "objective": found, "minimum": minimum}
    require(isfinite(found), "the prox is outside the reference's domain", case, **seen)
    require(found <= minimum + case.tolerance, "the reference finds a better point", case, **seen)

    for x in p, best, case.v, case.other:
        value, expected = op(x), reference.value(x)
        # Near its edge, a set and its reference may allow for rounding differently.
        borderline = isinstance(op, Indicator) and expected == 0 and x is not p and x is not best
        close = (
            value == expected or abs(value - expected) <= case.tolerance * (1 + abs(value)) < inf
        )
        require(close or borderline, "the value is not the reference's", case, x=x, value=value)

    tally.solves += 1
    if minimum > found + _MISSED:
        tally.failed += 1
    else:
        tally.record(abs(found - minimum))


def survives_search(case: Case, tally: Tally) -> None:
    """By the operator's own value, no rival beats the prox. This needs no reference."""
    p = case.prox
    found = objective(case, p)
    require(isfinite(found), "the prox leaves the domain", case, prox=p)
    best = min(_rivals(case, p), key=lambda x: objective(case, x))
    lead = found - objective(case, best)
    require(lead <= case.tolerance, "a search finds a better point", case, prox=p, best=best)
    if case.subject.reference is None:
        tally.record(max(lead, 0.0))


def jumps_in_the_right_place(case: Case, tally: Tally) -> None:
    """Along a ray, the prox beats those of nearby steps. One point would often miss a jump."""
    if isinstance(case.op, Indicator):
        return
    for size in np.geomspace(0.25, 4, 2 * _PROBES):
        moved = replace(case, v=size * (case.v + case.other / 8))
        p, *rivals = (case.op.prox(moved.v, factor * case.step) for factor in (1, 0.7, 1.4))
        lead = objective(moved, p) - min(objective(moved, x) for x in rivals)
        require(lead <= moved.tolerance, "a search finds a better point", moved, prox=p)


def _rivals(case: Case, p: Array) -> Iterator[Array]:
    """Yield proxes of other points, which lie in the domain, and the best points of some lines."""
    op, v, step = case.op, case.v, case.step
    rng = np.random.default_rng(0)
    yield from (v, 0 * v, case.other_prox, op.prox(v, 4 * step), op.prox(v, step / 4))
    for size in np.geomspace(1e-3, 4, _PROBES):
        noise = size * rng.standard_normal(v.shape)
        yield from (op.prox(v + noise, step), op.prox(p + noise, step))

    yield _best_on_line(case, 0 * v, v, 2.0)
    yield _best_on_line(case, p, v - p, 2.0)
    for entry in rng.permutation(v.size)[:_PROBES]:
        axis = np.eye(1, v.size, entry).reshape(v.shape)
        phase = np.exp(1j * np.angle(v.flat[entry])) if v.dtype.kind == "c" else 1.0
        reach = 1 + abs(v.flat[entry]) + abs(p.flat[entry])
        yield _best_on_line(case, p * (1 - axis), phase * axis, reach)


def _best_on_line(case: Case, origin: Array, direction: Array, reach: float) -> Array:
    def along(grid: Array) -> Array:
        stack = origin + np.multiply.outer(grid, direction)
        values = case.op._value_stack(stack, rounding(stack))
        return np.asarray(case.step * values + norms(stack - case.v) ** 2 / 2)

    return origin + grid_minimum(along, reach, points=101, rounds=3) * direction


CHECKS = matches_reference, survives_search, jumps_in_the_right_place
