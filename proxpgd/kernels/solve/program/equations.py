"""The residuals of a program, and Newton's equations ``H·dx + Kᵀdy = a`` and ``K·dx − D·dy = b``.

Proximal terms make the matrix regular (Friedlander and Orban, 2012), so dependent rows and flat
directions need no treatment. Generalised conjugate residuals then take them out of the solution.

A method sets ``diagonal``, which is D, and ``extra``, which only the factors have on top of it. The
rows that are ``off`` and the variables that are ``fixed`` are left out, and stay as they are.
"""

from math import inf

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after, clip, each, index, root, smaller, total, where
from proxpgd.kernels.runtime.workspace import ask
from proxpgd.kernels.solve.program import algebra, scalings
from proxpgd.kernels.solve.program.memory import CURVE, EVALUATE, HUGE, PLAIN, Flat

# The relative weights of the proximal terms: the least, the first and the largest.
_LEAST, _FIRST, _LARGEST = 1e-20, 1e-9, 1e-5
# Each weight answers for at least this share of all the squared rounding.
_SHARED = 1e-2


@subroutine
def dot(a: Array, b: Array, count: int) -> float:
    product = 0.0
    for i in each(count):
        product += total(a[i] * b[i])
    return product


@subroutine
def copy(source: Array, target: Array, count: int) -> None:
    for i in each(count):
        target[i] = source[i]


@subroutine
def evaluate(w: Flat, x: Array) -> bool:
    """Find ``loss`` and ``gradient``, with the cost in the latter. Return whether they exist."""
    if w.is_external:
        return bool(ask(w, EVALUATE, x, w.gradient))
    algebra.hessian_times(w, x, PLAIN, w.gradient)
    w.loss = dot(x, w.gradient, w.n) / 2
    for j in each(w.n):
        w.gradient[j] += w.cost[j]
    return bool(abs(w.loss) < inf)


@subroutine
def update_hessian(w: Flat, x: Array) -> None:
    if w.is_curved and ask(w, CURVE, x, x):
        algebra.describe(w)


@subroutine
def residual(w: Flat, x: Array, y: Array) -> None:
    """Find ``r = Kx − offset − softness·y``, which is 0 in a row that is on its kink."""
    algebra.apply(w, x, PLAIN, w.r)
    for i in each(w.m):
        w.r[i] = where(w.ignored[i], 0.0, w.r[i] - w.offset[i] - w.softness[i] * y[i])


@subroutine
def stationarity(w: Flat, y: Array, out: Array) -> None:
    """Write ``gradient + Kᵀy`` to ``out``."""
    copy(w.gradient, out, w.n)
    algebra.add_adjoint(w, y, PLAIN, out)


@subroutine
def reset(w: Flat) -> None:
    w.is_careful = False
    w.primal_weight = w.dual_weight = _FIRST


@subroutine
def stabilise(w: Flat, factor: float) -> bool:
    """Raise the proximal weights, unless they are at their limit. Matrices first get more care."""
    if w.matrix_size and not w.is_careful:
        w.is_careful = True
        return True
    is_free = w.primal_weight < _LARGEST or w.dual_weight < _LARGEST
    w.primal_weight = smaller(factor * w.primal_weight, _LARGEST)
    w.dual_weight = smaller(factor * w.dual_weight, _LARGEST)
    return is_free


@subroutine
def use_scaling(w: Flat) -> None:
    """Take ``scaling`` plus the softness for D, with every row and variable in the equations."""
    for i in each(w.m):
        w.diagonal[i] = w.scaling[i] + smaller(w.softness[i], HUGE)
        w.extra[i], w.off[i] = 0.0, w.softness[i] >= HUGE
    for j in each(w.n):
        w.fixed[j] = 0


@subroutine
def factorise(w: Flat) -> bool:
    """Factorise, and find the ``scales`` that put a right-hand side into the units of x."""
    rows = after(w.scales, w.n)
    while True:
        primal, dual = w.primal_weight / w.ratio, w.dual_weight * w.ratio
        for j in each(w.n):
            unit = w.variable_units[j]
            w.shift[j] = where(w.fixed[j], HUGE, primal / (unit * unit) + w.hessian_diagonal[j])
            w.scales[j] = w.ratio * unit
        for i in each(w.m):
            w.regular[i] = dual * w.row_units[i] * w.row_units[i] + w.extra[i]
            rows[i] = 1 / w.row_units[i]
        # The cones of an embedded run need no proximal term, and nor does any side beside a matrix.
        # Matrices are eliminated exactly, and leave no error to measure.
        for at in each(0 if w.matrix_size else w.plain if w.is_embedded else w.sides, w.sides):
            i = w.side_rows[at]
            w.regular[i], rows[i] = w.extra[i], where(index(at) < w.first_matrix, rows[i], 0.0)
        if algebra.factorise(w):
            return True
        if not stabilise(w, 100.0):
            return False


@subroutine
def _leave_out(w: Flat, v: Array) -> None:
    rows = after(v, w.n)
    for j in each(w.n):
        v[j] = where(w.fixed[j], 0.0, v[j])
    for i in each(w.m):
        rows[i] = where(w.off[i], 0.0, rows[i])


@subroutine
def _times(w: Flat, v: Array, out: Array) -> None:
    """Write the scaled product with the matrix that has no proximal terms."""
    y, b = after(v, w.n), after(out, w.n)
    algebra.hessian_times(w, v, PLAIN, out)
    algebra.add_adjoint(w, y, PLAIN, out)
    algebra.apply(w, v, PLAIN, b)
    copy(y, w.by_row, w.m)
    scalings.times(w, w.by_row, w.diagonal, False)
    for i in each(w.m):
        b[i] -= w.by_row[i]
    _leave_out(w, out)
    for at in each(w.both):
        out[at] *= w.scales[at]


@subroutine
def scaled_norm(w: Flat, v: Array) -> float:
    squares = 0.0
    for at in each(w.both):
        squares += total(v[at] * w.scales[at] * (v[at] * w.scales[at]))
    return root(squares)


@subroutine
def substitute(w: Flat, side: Array, step: Array) -> None:
    """Solve the equations with their proximal terms."""
    algebra.substitute(w, side, step)
    _leave_out(w, step)


@subroutine
def solve(w: Flat, enough: float, most: int, may_rebalance: bool) -> None:
    """Solve for ``side`` into ``step``, and `refine` that."""
    substitute(w, w.side, w.step)
    refine(w, enough, most, may_rebalance)


@subroutine
def refine(w: Flat, enough: float, most: int, may_rebalance: bool) -> None:
    """Correct ``step`` until its scaled error is small enough.

    ``first_error`` and ``solve_error`` are those before and after at most so many corrections.
    """
    step, left, both = w.step, w.left, w.both
    w.solve_error = 0.0
    if enough == inf:
        return
    _times(w, step, left)
    for at in each(both):
        left[at] = w.side[at] * w.scales[at] - left[at]
    if w.is_embedded:
        scalings.drop_rounding(w, after(left, w.n))
    w.first_error = error = root(dot(left, left, both))
    if error > enough and may_rebalance:
        _rebalance(w)
    source = left
    for count in range(most):
        if not error > enough:
            break
        u, product = after(w.basis, 2 * count * both), after(w.basis, (2 * count + 1) * both)
        for at in each(both):
            w.unscaled[at] = where(w.scales[at] > 0, source[at] / w.scales[at], 0.0)
        substitute(w, w.unscaled, u)
        _times(w, u, product)
        if w.is_embedded:
            scalings.drop_rounding(w, after(product, w.n))
        for old in range(count):
            v, image = after(w.basis, 2 * old * both), after(w.basis, (2 * old + 1) * both)
            share = dot(product, image, both)
            for at in each(both):
                u[at] -= share * v[at]
                product[at] -= share * image[at]
        length = root(dot(product, product, both))
        if not 0 < length < inf:
            break
        share, before = dot(product, left, both) / length, error
        for at in each(both):
            u[at] /= length
            product[at] /= length
            left[at] -= share * product[at]
        error = root(dot(left, left, both))
        # Along a direction that is nearly flat, the gain may come only after a step with none. The
        # residual is then the same as before, so the next direction comes from the product.
        source = product if error > 0.9 * before else left
        if error > 0.9 * before and (w.is_embedded or not (may_rebalance or w.has_ray)):
            break
        for at in each(both):
            step[at] += share * u[at]
    w.solve_error = error


@subroutine
def _rebalance(w: Flat) -> None:
    """Move the proximal weights towards where their error equals that of rounding.

    A small pivot of a variable leaves its rounding in the rows, and one of a row in the variables.
    """
    primal = dual = of_variables = of_rows = 0.0
    dy, left = after(w.step, w.n), after(w.left, w.n)
    for j in each(w.n):
        part = w.primal_weight * w.step[j] / w.variable_units[j]
        primal += total(part * part)
        of_variables += total((w.left[j] - part) * (w.left[j] - part))
    for i in each(w.m):
        part = w.regular[i] * dy[i] / w.row_units[i]
        dual += total(part * part)
        of_rows += total((left[i] + part) * (left[i] + part))
    rounding = of_variables + of_rows
    # Near the boundary of a cone there is rounding that no proximal term would lessen.
    most = 1.0 if rounding < primal or rounding < dual or w.is_embedded else 10.0
    least = rounding if w.is_embedded else _SHARED * rounding
    w.primal_weight = _moved(w.primal_weight, max(of_rows, least), primal, most)
    w.dual_weight = _moved(w.dual_weight, max(of_variables, least), dual, most)


@subroutine
def _moved(weight: float, rounding: float, error: float, most: float) -> float:
    factor = root((root(rounding) + 1e-300) / (root(error) + 1e-300))
    return clip(weight * (clip(factor, 0.03, most) if factor >= 0 else 10.0), _LEAST, _LARGEST)
