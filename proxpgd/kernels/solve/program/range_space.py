"""A guess at the active set from the dual problem, whose Hessian a sequence of solves shares.

With only the equations in force, the other rows answer a change of their multipliers by −G times
that. The dual is then a quadratic within bounds, on which one row enters or leaves for one
update to a small factor, as in DAQP (Arnström, Bemporad and Axehill, 2022). The two bounds on an
entry are one variable with a kink. Only machine code runs this.
"""

from math import inf, nan, sqrt

from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after
from proxpgd.kernels.runtime.simd import as_array
from proxpgd.kernels.solve.active_set import descend
from proxpgd.kernels.solve.cholesky import add_multiple
from proxpgd.kernels.solve.program import algebra, equations
from proxpgd.kernels.solve.program.memory import HUGE, PLAIN, Flat

# The work space has a row of each of these.
_LOWER, _UPPER, _JUMP, _KINK, _SLOPE, _VALUE, _NOISE, _SCALE = range(WORK := 8)
# The share of the largest residual under which a violation may be an error of G.
_RESOLUTION = 1e-9


def _is_equation(w: Flat, i: int) -> bool:
    return bool(w.least[i] == -inf and w.most[i] == inf and not w.ignored[i])


@subroutine
def _list_rows(w: Flat) -> bool:
    """List the rows that have a variable in the dual, and return whether G still serves them."""
    count, is_same = 0, w.has_dual_hessian != 0
    for i in range(w.m):
        if w.partner[i] >= i and not _is_equation(w, i):
            if count == w.duals:
                return False
            is_same &= w.dual_rows[count] == i
            w.dual_rows[count], count = i, count + 1
    if not (is_same and count == w.dual_count):
        w.dual_count = count
        w.has_dual_hessian = _form_hessian(w)
    return w.has_dual_hessian != 0


@subroutine
def _form_hessian(w: Flat) -> bool:
    """Find G, scaled to a diagonal of 1."""
    count, G, scales = w.dual_count, w.dual_hessian, after(w.dual_work, _SCALE * w.dual_count)
    for i in range(w.m):
        w.off[i], w.extra[i] = not _is_equation(w, i), 0.0
        w.diagonal[i] = HUGE if w.off[i] else w.softness[i]
    for j in range(w.n):
        w.fixed[j] = 0
    if not equations.factorise(w):
        return False
    for a in range(count):
        for at in range(w.both):
            w.side[at] = w.by_both[at] = 0.0
        w.by_both[w.dual_rows[a]] = 1.0
        algebra.add_adjoint(w, w.by_both, PLAIN, w.side)
        algebra.substitute(w, w.side, w.step)
        algebra.apply(w, w.step, PLAIN, w.by_both)
        for b in range(count):
            G[a * count + b] = w.by_both[w.dual_rows[b]]
        i = w.dual_rows[a]
        G[a * count + a] += w.regular[i] + min(w.stated_softness[i], HUGE)
        scales[a] = 1 / sqrt(abs(G[a * count + a]))
    for a in range(count):
        for b in range(a + 1):
            mean = (G[a * count + b] + G[b * count + a]) / 2
            G[a * count + b] = G[b * count + a] = scales[a] * mean * scales[b]
    return True


@subroutine
def _state_dual(w: Flat) -> int:
    """Write the dual at ``found_y``, moved within its bounds. Return the size of the face."""
    count, T, y, top = w.dual_count, w.dual_work, w.found_y, 0.0
    slopes, values, size = after(T, _SLOPE * count), after(T, _VALUE * count), 0
    for a in range(count):
        i, scale = w.dual_rows[a], T[_SCALE * count + a]
        other = w.partner[i]
        i, other = (other, other) if w.ignored[i] else (i, i) if w.ignored[other] else (i, other)
        least, most = (0.0, 0.0) if w.ignored[i] else (w.least[i], w.most[other])
        jump = (w.offset[other] - w.offset[i]) / 2
        T[_LOWER * count + a], T[_UPPER * count + a] = least / scale, most / scale
        T[_JUMP * count + a], T[_KINK * count + a] = jump * scale, nan if other == i else 0.0
        slopes[a], values[a] = (jump - w.r[i]) * scale, (y[i] + (other != i) * y[other]) / scale
        top = max(top, abs(w.r[i]) * scale if w.state[i] == 0 else 0.0, abs(values[a]))
    for a in range(count):
        i, value = w.dual_rows[a], values[a]
        lower, upper = T[_LOWER * count + a], T[_UPPER * count + a]
        values[a] = min(max(value, lower), upper)
        if w.partner[i] != i and (y[i] > 0 or y[w.partner[i]] < 0):
            values[a] = 0.0
        if values[a] != value:
            add_multiple(slopes, values[a] - value, after(w.dual_hessian, a * count), count)
        T[_NOISE * count + a] = _RESOLUTION * top
        if lower < values[a] < upper and values[a] != T[_KINK * count + a]:
            w.dual_face[size], size = a, size + 1
    return size


@subroutine
def guess(w: Flat) -> bool:
    """Set the states and ``found_y`` from a point that solves the equations of the present ones."""
    if not _list_rows(w):
        return False
    count, T, size = w.dual_count, w.dual_work, _state_dual(w)
    values, none, rows = after(T, _VALUE * count), as_array(T, 0), as_array(T, (0, count))
    descend(
        as_array(w.dual_hessian, (count, count)),
        (as_array(w.dual_face, 0), as_array(w.dual_face, 0), none),
        as_array(after(T, _SLOPE * count), count),
        as_array(T, (4, count)),
        rows,
        rows,
        none,
        as_array(after(T, _NOISE * count), count),
        as_array(values, count),
        none,
        as_array(w.dual_factor, (count, count)),
        as_array(w.dual_face, count),
        size,
        min(size, 0),
        int(min(4.0 * count * count * count + 1e5, 1e9)),
    )
    for a in range(count):
        i, value = w.dual_rows[a], values[a]
        is_inside = T[_LOWER * count + a] < value < T[_UPPER * count + a]
        for row in i, w.partner[i]:
            y = min(max(value * T[_SCALE * count + a], w.least[row]), w.most[row])
            if not w.ignored[row]:
                w.found_y[row] = y
                if w.partner[i] != i:
                    w.state[row] = 0 if y != 0 else 1 if row == i else -1
                else:
                    w.state[row] = 0 if is_inside else 1 if value > T[_LOWER * count + a] else -1
                if w.state[row] == 0 and w.coefficient[row] != 0 and w.softness[row] == 0:
                    w.holder[w.column[row]] = row
    return True
