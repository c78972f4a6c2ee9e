"""Corrections that make the linear conditions hold to rounding, and stay inside the cones.

They move ``found_x`` and ``found_y``, and need no new factors. The first is the least one in the
metric of the path, where a small slack or slope hardly moves. Near the end that metric is too badly
conditioned to give the last digits. Those come from the least relative change of each entry.
"""

from math import inf
from typing import Any

from proxpgd._arrays import EPS, Array
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import (
    after,
    each,
    each_part,
    index,
    larger,
    largest,
    length_of,
    put,
    total,
    where,
)
from proxpgd.kernels.solve.allowances import PERTURBATION
from proxpgd.kernels.solve.program import algebra, cone_passes, embedding, equations, membership
from proxpgd.kernels.solve.program.equations import copy, dot
from proxpgd.kernels.solve.program.memory import MAGNITUDES, MOST_CORRECTIONS, PLAIN, SQUARES, Flat
from proxpgd.kernels.solve.program.scalings import own

# A correction on the path removes the residuals to this share.
_ACCURACY = 1e-4
# An entry should be 0 if a correction leaves no more than this share of it.
_CANCELLED = 1e-6
_NOISE = 10.0
# Multipliers within this angle of a cone's normal are taken to be that normal.
_ASKEW = 1e-3
_ROUNDS, _MOST_STEPS, _MOST_LIFTS = 3, 1000, 22
# Conjugate gradients give up after so many steps that have not halved the residual.
_PATIENCE = 30


def _is_equation(w: Flat, i: Any) -> Any:
    return (w.least[i] == -inf) & (w.most[i] == inf) & (w.softness[i] == 0)


@subroutine
def restore(w: Flat) -> bool:
    """Correct the point on the path, and return whether that is finite.

    ``found_error`` gets the largest share that a residual has of its own terms.
    """
    x, y, dy, share = w.found_x, w.found_y, after(w.step, w.n), 1.0 if w.seems_zero else 0.0
    for at in each(w.sides):
        w.target[at] = where(index(at) < w.paired, -share * w.s[at], 0.0)
    embedding.right_side(w, 1.0, w.target, w.side)
    enough = EPS * w.primal_size if share else _ACCURACY * equations.scaled_norm(w, w.side)
    equations.solve(w, enough, MOST_CORRECTIONS, False)
    # At the end of the path, what is no larger than the products is 0.
    least = share * _NOISE * w.products / w.dual_size
    least_dual = share * _NOISE * w.products / larger(w.primal_size, w.terms / w.dual_size)
    for j in each(w.n):
        new = w.x[j] + w.step[j]
        x[j] = where(abs(new) <= least * w.variable_units[j], 0.0, new)
    for i in each(w.m):
        slope = w.y[i] + where(w.ignored[i], 0.0, dy[i])
        y[i] = where(abs(slope) * w.row_units[i] <= least_dual, 0.0, slope)
    for i in each(w.m):
        w.is_held[i] = _is_equation(w, i)
        fixes = _is_equation(w, i) & (w.coefficient[i] != 0)
        put(x, w.column[i], fixes, w.offset[i] / w.coefficient[i] + 0.0)
    w.found_error = 0.0
    for is_dual in range(2):
        if is_dual and share:
            _turn(w)
        error = _residuals(w, is_dual)
        for _ in range(_ROUNDS):
            if not (4 * EPS if share else PERTURBATION / 4) < error < inf:
                break
            _project(w, is_dual)
            error, before = _residuals(w, is_dual), error
            if not error < before / 2 and error < _CANCELLED:
                break
        w.found_error = max(w.found_error, error)
    return dot(x, x, w.n) + dot(y, y, w.m) + w.found_error < inf


@subroutine
def is_inside(w: Flat) -> bool:
    """Return whether the corrected multipliers are in the duals of the cones."""
    for i in each(w.m):
        w.by_both[i] = -w.found_y[i]
    return membership.violation(w, w.by_both, w.by_both, PERTURBATION, True) < inf


@subroutine
def move_inside(w: Flat) -> bool:
    """Move the multipliers towards the centres of the cones, and return whether a little sufficed.

    That leaves residuals again, but as a rule only in entries that have large terms.
    """
    cone_passes.identity(w, w.ds)
    size = EPS * w.dual_size
    for _ in range(_MOST_LIFTS):
        size *= 2
        for at in each(w.plain, w.sides):
            i = w.side_rows[at]
            w.found_y[i] -= size * w.ds[at] / w.row_units[i]
        if is_inside(w):
            return True
    return False


@subroutine
def _product(w: Flat, v: Array, power: int, is_adjoint: int, out: Array) -> None:
    if is_adjoint:
        for j in each(w.n):
            out[j] = 0.0
        algebra.add_adjoint(w, v, power, out)
    else:
        algebra.apply(w, v, power, out)


@subroutine
def _residuals(w: Flat, is_dual: int) -> float:
    """Write those of the equations, or of stationarity, to ``side``. Return the largest share."""
    v, terms, error = w.found_y if is_dual else w.found_x, w.left, 0.0
    for at in each(w.m if is_dual else w.n):
        w.by_both[at] = abs(v[at])
    _product(w, w.by_both, MAGNITUDES, is_dual, terms)
    if is_dual:
        if not equations.evaluate(w, w.found_x):
            return inf
        equations.stationarity(w, v, w.side)
        for j in each(w.n):
            error = largest(error, abs(w.side[j]) / (terms[j] + abs(w.gradient[j])))
    else:
        equations.residual(w, v, w.found_y)
        for i in each(w.m):
            is_broken = ((w.r[i] > 0) & (w.most[i] == inf)) | ((w.r[i] < 0) & (w.least[i] == -inf))
            is_plain = (w.softness[i] == 0) & ((w.in_cone[i] | w.stays_inside[i]) == 0)
            w.is_held[i] |= is_broken & is_plain
            w.side[i] = where(w.is_held[i], w.r[i], 0.0)
            error = largest(error, abs(w.side[i]) / (terms[i] + abs(w.offset[i])))
    return error


@subroutine
def _turn(w: Flat) -> None:
    """Make ``found_y`` the normal at r in each cone where it nearly is, as at the end of a path."""
    y = w.found_y
    cone_passes.normals(w, w.r, w.in_cones)
    for c in each_part(w.cone_starts, w.cones):
        rows, normal = own(w, c, w.cone_rows), own(w, c, w.in_cones)
        k = length_of(w.cone_starts, c)
        product = squares = size = 0.0
        for at in each(k):
            product += total(y[rows[at]] * normal[at])
            squares += total(normal[at] * normal[at])
            size += total(y[rows[at]] * y[rows[at]])
        is_near = product * product > (1 - _ASKEW * _ASKEW) * squares * size
        for at in each(k):
            y[rows[at]] = where(is_near, product / squares * normal[at], y[rows[at]])


@subroutine
def _keep_normal(w: Flat, change: Array, y: Array) -> None:
    """Where y is a cone's normal, turn a relative change of its entries into one of its length.

    The share ``_ASKEW`` of the rest is kept, but only along the boundary of the dual cone.
    """
    for c in each_part(w.cone_starts, w.cones):
        rows, k = own(w, c, w.cone_rows), length_of(w.cone_starts, c)
        product = terms = squares = outward = along = 0.0
        for at in each(k):
            i = rows[at]
            term = y[i] * w.r[i]
            product += total(term)
            terms += total(abs(term))
            squares += total(term * term)
            outward += total(change[i] * w.r[i])
            along += total(where(y[i] != 0, change[i] / y[i], 0.0))
        for at in each(k):
            i = rows[at]
            aside = change[i] - outward / squares * y[i] * y[i] * w.r[i]
            new = along * y[i] + _ASKEW * aside
            change[i] = where(abs(product) < _ASKEW * terms, new, change[i])


@subroutine
def _project(w: Flat, is_dual: int) -> None:
    """Remove the residuals by the least relative change of x or y, found by conjugate gradients."""
    v, size, count = (
        w.found_y if is_dual else w.found_x,
        w.m if is_dual else w.n,
        w.n if is_dual else w.m,
    )
    residual, direction, product, inverse = w.side, w.step, w.left, w.unscaled
    before, change, last = w.tau_side, w.by_both, inf
    copy(v, before, size)
    for at in each(size):
        change[at] = before[at] * before[at]
    _product(w, change, SQUARES, is_dual, inverse)
    for at in each(count):
        inverse[at], direction[at] = where(inverse[at] > 0, 1 / inverse[at], 0.0), 0.0
    for i in each(0 if is_dual else w.m):
        inverse[i] = where(w.is_held[i], inverse[i], 0.0)
    least, waited = inf, 0
    for _ in range(_MOST_STEPS):
        worst = 0.0
        for at in each(count):
            product[at] = inverse[at] * residual[at]
            worst = largest(worst, product[at] * residual[at])
        squares = dot(product, residual, count)
        least, waited = (squares, 0) if squares < least / 4 else (least, waited + 1)
        if worst <= (2 * EPS) * (2 * EPS) or waited > _PATIENCE:
            break
        for at in each(count):
            direction[at] = squares / last * direction[at] - product[at]
        _product(w, direction, PLAIN, 1 - is_dual, change)
        for at in each(size):
            change[at] *= before[at] * before[at]
        if is_dual and w.seems_zero:
            _keep_normal(w, change, before)
        _product(w, change, PLAIN, is_dual, product)
        length, last = squares / dot(direction, product, count), squares
        if not 0 < length < inf:
            break
        for at in each(size):
            v[at] += length * change[at]
        for at in each(count):
            residual[at] += length * product[at]
    for at in each(size):
        v[at] = where(abs(v[at]) <= _CANCELLED * abs(before[at]), 0.0, v[at])
