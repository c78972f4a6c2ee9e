"""Mehrotra's predictor-corrector steps along the central path.

A row's optimality condition is ``r − softness·y = s₊ − s₋``. Each finite end of its slopes is a
*side*, with a slack ``s >= 0`` that is complementary to the distance ``z >= 0`` of y from that end.
So a kink, a bound and an equation all leave one diagonal entry in Newton's equations. The rows of a
cone are sides too, with s and ``z = −y`` in the cone.
"""

from math import inf

from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import (
    add_at,
    after,
    append,
    clip,
    each,
    index,
    larger,
    largest,
    smaller,
    total,
    where,
)
from proxpgd.kernels.runtime.workspace import ask
from proxpgd.kernels.solve.program import algebra, cone_passes, equations
from proxpgd.kernels.solve.program.equations import copy, dot
from proxpgd.kernels.solve.program.memory import DAMP, PLAIN, Flat
from proxpgd.kernels.solve.program.units import peaks

_TO_BOUNDARY = 0.99
# A step may miss Newton's equations by this share of the residuals that it is to remove.
_ACCURACY, _MOST_CORRECTIONS = 1e-2, 6
# That is checked at every step under this error, and above it once in so many steps.
_DELICATE, _CHECK_EVERY = 1e-4, 3
# After a predictor step shorter than this, its second-order term is trusted only in proportion.
_SHORT = 1 / 3


@subroutine
def list_sides(w: Flat) -> None:
    """Begin a run: list the upper sides, the lower ones and then the cones."""
    count = 0
    for i in each(w.m):
        count = append(w.side_rows, count, (w.most[i] < inf) & (w.in_cone[i] == 0), index(i))
    upper = count
    for i in each(w.m):
        count = append(w.side_rows, count, w.least[i] > -inf, index(i))
    w.plain, w.sides = count, count + w.cone_size
    of_cones = after(w.side_rows, count)
    for at in each(w.cone_size):
        of_cones[at] = w.cone_rows[at]
    for at in each(w.sides):
        w.signs[at] = where((index(at) < upper) | (index(at) >= count), 1.0, -1.0)
    w.unchecked, w.best_error = 0, inf


@subroutine
def measure(w: Flat) -> None:
    """Find how far the point is from optimal, and in ``infeasibility`` the linear part of that."""
    x, y = w.x, w.y
    if not equations.evaluate(w, x):
        w.error = inf
        return
    equations.residual(w, x, y)
    equations.stationarity(w, y, w.dual)
    objective = w.loss + dot(w.cost, x, w.n)
    for i in each(w.m):
        w.primal[i] = w.r[i]
        objective += total(y[i] * (w.r[i] + where(w.ignored[i], 0.0, w.softness[i] * y[i] / 2)))
    for at in each(w.sides):
        add_at(w.primal, w.side_rows[at], -w.signs[at] * w.s[at])
    w.products, violation = dot(w.s, w.z, w.sides), dot(y, w.primal, w.m)
    size, slope = peaks(x, w.gradient, w.variable_units, w.n)
    primal, dual_size = peaks(w.primal, y, w.row_units, w.m)
    w.primal_size = larger(size, w.least_size)
    w.dual_size = larger(larger(slope, dual_size), w.least_dual_size)
    w.ratio, w.primal_error = w.primal_size / w.dual_size, primal / w.primal_size
    dual = peaks(x, w.dual, w.variable_units, w.n)[1]
    w.infeasibility = larger(w.primal_error, dual / w.dual_size)
    gap = w.products + abs(violation) + abs(dot(x, w.dual, w.n))
    gap /= larger(abs(objective - violation), 1e-9 * w.primal_size * w.dual_size)
    w.error = larger(gap, w.infeasibility) if gap < inf else inf
    if w.error < w.best_error:
        w.best_error = w.error
        copy(x, w.best_x, w.n)
        copy(y, w.best_y, w.m)


@subroutine
def step(w: Flat) -> bool:
    """Take a step, unless there is none to be had."""
    s, z, ds, dz, mu = w.s, w.z, w.ds, w.dz, 0.0
    equations.update_hessian(w, w.x)
    for i in each(w.m):
        w.scaling[i] = 0.0
    for at in each(w.plain):
        add_at(w.scaling, w.side_rows[at], s[at] / z[at])
    cone_passes.scaling(w)
    equations.use_scaling(w)
    if not equations.factorise(w):
        return False
    for at in each(w.sides):
        w.target[at] = -s[at]
    if w.products > 0:
        (primal, dual), shrink = _direction(w, 1.0, inf), 0.0
        for at in each(w.sides):
            shrink += total((s[at] + primal * ds[at]) * (z[at] + dual * dz[at]))
        shrink = clip(shrink / w.products, 0.0, 1.0)
        mu = shrink * shrink * shrink * w.products / (w.plain + w.cones)
        trust = smaller(1.0, smaller(primal, dual) / _SHORT)
        for at in each(w.plain):
            w.target[at] = (mu - trust * ds[at] * dz[at]) / z[at] - s[at]
        cone_passes.corrector(w, mu, trust)
    enough, w.unchecked = inf, w.unchecked - 1
    if w.unchecked <= 0 or w.error < _DELICATE:
        copy(w.dual, w.side, w.n)
        copy(w.primal, after(w.side, w.n), w.m)
        floor = _ACCURACY * smaller(w.error, 1.0) * w.primal_size
        enough = _ACCURACY * larger(equations.scaled_norm(w, w.side), floor)
    primal, dual = _centred(w, mu, enough)
    if enough < inf:
        w.unchecked = _CHECK_EVERY if w.first_error < _ACCURACY * enough else 0
    is_spoilt = w.solve_error > enough / _ACCURACY and smaller(primal, dual) < 0.1
    if is_spoilt and equations.stabilise(w, 10.0):
        return True
    if not move(w, primal):
        return False
    primal, dual, dy = w.share * primal, w.share * dual, after(w.step, w.n)
    for i in each(w.m):
        w.y[i] += dual * dy[i]
    for at in each(w.sides):
        s[at] += primal * ds[at]
        z[at] += dual * dz[at]
    measure(w)
    return True


@subroutine
def move(w: Flat, length: float) -> bool:
    """Move x by a ``share`` of this multiple of the step, which the server damps for its loss."""
    dx, w.share = w.step, 1.0
    for j in each(w.n):
        dx[j] *= length
    if w.is_curved:
        algebra.hessian_times(w, dx, PLAIN, w.by_variable)
        algebra.apply(w, dx, PLAIN, w.by_row)
        model = dot(dx, w.by_variable, w.n)
        for i in each(w.m):
            model += total(where(w.diagonal[i] > 0, w.by_row[i] * w.by_row[i] / w.diagonal[i], 0.0))
        w.model = larger(model, abs(dot(w.dual, dx, w.n)))
        if not ask(w, DAMP, w.x, dx):
            return False
    for j in each(w.n if w.share else 0):
        w.x[j] += w.share * dx[j]
    return True


@subroutine
def _centred(w: Flat, mu: float, enough: float) -> tuple[float, float]:
    """Lengthen a step by drawing the products that block it towards mu (Gondzio, 1996)."""
    primal, dual = _direction(w, _TO_BOUNDARY, enough)
    for _ in range(w.correctors):
        if smaller(primal, dual) > 0.95:
            break
        copy(w.target, w.by_side, w.plain)
        first, second = smaller(1.0, 1.5 * primal + 0.2), smaller(1.0, 1.5 * dual + 0.2)
        for at in each(w.plain):
            product = (w.s[at] + first * w.ds[at]) * (w.z[at] + second * w.dz[at])
            w.target[at] += larger(clip(product, mu / 10, 10 * mu) - product, -10 * mu) / w.z[at]
        first, second = _direction(w, _TO_BOUNDARY, enough)
        if first + second < 1.01 * (primal + dual):
            copy(w.by_side, w.target, w.plain)
            return _direction(w, _TO_BOUNDARY, enough)
        primal, dual = first, second
    return primal, dual


@subroutine
def _direction(w: Flat, share: float, enough: float) -> tuple[float, float]:
    """Find a step, and return the primal and dual lengths that go this share to the boundary."""
    b, dy, primal, dual = after(w.side, w.n), after(w.step, w.n), 0.0, 0.0
    for j in each(w.n):
        w.side[j] = -w.dual[j]
    for i in each(w.m):
        b[i] = -w.primal[i]
    for at in each(w.sides):
        add_at(b, w.side_rows[at], w.signs[at] * w.target[at])
    equations.solve(w, enough, _MOST_CORRECTIONS, True)
    for i in each(w.m):
        dy[i] = where(w.ignored[i], 0.0, dy[i])
    for at in each(w.sides):
        w.dz[at] = -w.signs[at] * dy[w.side_rows[at]]
    for at in each(w.plain):
        change = w.dz[at] / w.z[at]
        w.ds[at] = w.target[at] - w.s[at] * change
        primal, dual = largest(primal, -w.ds[at] / w.s[at]), largest(dual, -change)
    primal, dual = cone_passes.direction(w, primal, dual)
    if w.cones or w.is_curved:
        primal = dual = larger(primal, dual)
    return share / larger(primal, share), share / larger(dual, share)
