"""A dual active-set method that keeps one factorisation for a whole sequence of solves.

With only the equations in force, the other rows answer a change of their multipliers by −G times
that. The dual is then a quadratic within bounds, in which a row enters or leaves for one update to
a small factor, as in DAQP (Arnström, Bemporad and Axehill, 2022). The two bounds on an entry are
one variable with a kink. Only machine code runs this.
"""

from math import inf, nan, sin, sqrt

from proxpgd._arrays import EPS
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after, larger, largest, total
from proxpgd.kernels.runtime.simd import as_array
from proxpgd.kernels.solve.active_set import descend
from proxpgd.kernels.solve.program import algebra, equations
from proxpgd.kernels.solve.program.memory import HUGE, PLAIN, Flat

# The work space has a row of each of these.
_LOWER, _UPPER, _JUMP, _KINK, _SLOPE, _VALUE, _NOISE, _SCALE, _LAST = range(WORK := 9)
# A round leaves an error of about the first share of its move. The last changes by the second.
_RESOLUTION, _SETTLED, _MOST_ROUNDS = 1e-8, 1e-12, 5
# The proximal weights that are tried, and the largest error of a solve with the best of them.
_WEIGHTS, _LARGEST_ERROR = (EPS, 1e-12, 1e-9), 1e-4
# Where x has directions with no curvature, the rounds are proximal steps with this weight. They
# find the active set, but x stays uncertain along those directions, by less than the second share.
_FLAT_WEIGHT, _FLAT_SETTLED = 1e-6, 1e-4
# What is known of G.
UNKNOWN, USABLE, UNUSABLE = range(3)


def _is_equation(w: Flat, i: int) -> bool:
    return (w.least[i] == -inf) & (w.most[i] == inf) & (w.ignored[i] == 0)


@subroutine
def applies(w: Flat) -> bool:
    """Return whether the dual is at hand, and smaller than the problem in the free variables."""
    pins = changes = 0.0
    for i in range(w.m):
        pins += total((w.state[i] == 0) & (w.coefficient[i] != 0) & (w.softness[i] == 0))
        changes += total(_is_equation(w, i) != w.was_equation[i])
        w.was_equation[i] = _is_equation(w, i)
    if changes:
        w.dual_status = UNKNOWN
    if 2 * pins > w.n or w.observations or not w.curvature:
        return False
    if w.dual_status == UNKNOWN:
        w.dual_status = USABLE if _list_rows(w) and _choose_weight(w) else UNUSABLE
        if w.dual_status == USABLE:
            _form_hessian(w)
    return w.dual_status == USABLE and (w.has_base_factors != 0 or _factorise(w))


@subroutine
def _list_rows(w: Flat) -> bool:
    w.dual_count = w.dual_face_size = 0
    for i in range(w.m):
        if w.partner[i] >= i and not _is_equation(w, i):
            if w.dual_count == w.duals:
                return False
            w.dual_rows[w.dual_count] = i
            w.dual_count += 1
    return True


@subroutine
def _factorise(w: Flat) -> bool:
    for i in range(w.m):
        w.diagonal[i], w.extra[i] = w.softness[i] if _is_equation(w, i) else HUGE, 0.0
        w.off[i] = not _is_equation(w, i)
    for j in range(w.n):
        w.fixed[j] = 0
    w.primal_weight = w.dual_weight = w.base_weight
    has_factors = equations.factorise(w)
    w.has_base_factors = has_factors
    return has_factors


@subroutine
def _choose_weight(w: Flat) -> bool:
    """Factorise with the weight that gives the best solve."""
    best, least = _FLAT_WEIGHT, _LARGEST_ERROR
    for weight in _WEIGHTS:
        w.base_weight = weight
        if _factorise(w):
            for at in range(w.both):
                w.side[at] = sin(at + 1.0) / w.scales[at] if at < w.n else 0.0
            equations.solve(w, 0.0, 0, False)
            if w.first_error < least * sqrt(w.n):
                best, least = weight, w.first_error / sqrt(w.n)
    w.base_weight = best
    return _factorise(w)


@subroutine
def _form_hessian(w: Flat) -> None:
    """Find G, scaled to a diagonal of 1."""
    count, G, scales = w.dual_count, w.dual_hessian, after(w.dual_work, _SCALE * w.dual_count)
    for a in range(count):
        i = w.dual_rows[a]
        for at in range(w.both):
            w.side[at] = w.by_both[at] = 0.0
        w.by_both[i] = 1.0
        algebra.add_adjoint(w, w.by_both, PLAIN, w.side)
        algebra.substitute(w, w.side, w.step)
        algebra.apply(w, w.step, PLAIN, w.by_both)
        usual = w.ratio * w.row_units[i] * w.row_units[i]
        for b in range(count):
            G[a * count + b] = w.by_both[w.dual_rows[b]]
        G[a * count + a] = larger(w.by_both[i], EPS * usual) + min(w.stated_softness[i], HUGE)
        scales[a] = 1 / sqrt(G[a * count + a])
    for a in range(count):
        for b in range(a + 1):
            mean = (G[a * count + b] + G[b * count + a]) / 2
            G[a * count + b] = G[b * count + a] = scales[a] * mean * scales[b]


@subroutine
def _state_dual(w: Flat) -> None:
    """Write the pieces of the dual, and the point ``found_y`` within them, with its face."""
    count, T, y, size, inside = w.dual_count, w.dual_work, w.found_y, w.dual_face_size, 0
    is_inside = after(T, _LAST * count)
    for a in range(count):
        i, scale = w.dual_rows[a], T[_SCALE * count + a]
        other = w.partner[i]
        value = y[i] + (y[other] if other != i else 0.0)
        i, other = (other, other) if w.ignored[i] else (i, i) if w.ignored[other] else (i, other)
        least, most = (0.0, 0.0) if w.ignored[i] else (w.least[i], w.most[other])
        if w.state[i] != 0 and w.state[other] != 0:
            value = 0.0 if other != i else most if w.state[i] > 0 else least
        value, kink = min(max(value, least), most), nan if other == i else 0.0
        T[_LOWER * count + a], T[_UPPER * count + a] = least / scale, most / scale
        T[_JUMP * count + a] = (w.offset[other] - w.offset[i]) / 2 * scale
        T[_KINK * count + a], T[_VALUE * count + a], w.dual_sources[a] = kink, value / scale, i
        is_inside[a] = least < value < most and value != kink
        inside += is_inside[a] != 0
    for at in range(size):
        size = size if is_inside[w.dual_face[at]] else -1
    if size != inside:  # The factor of the last face does not serve.
        w.dual_face_size = w.dual_factor_size = 0
        for a in range(count):
            if is_inside[a]:
                w.dual_face[w.dual_face_size] = a
                w.dual_face_size += 1


@subroutine
def _read_off(w: Flat) -> None:
    """Set the multipliers and the states of the rows from the dual."""
    count, T = w.dual_count, w.dual_work
    for a in range(count):
        i, value = w.dual_rows[a], T[_VALUE * count + a]
        other, y = w.partner[i], value * T[_SCALE * count + a]
        if other != i:
            w.found_y[i], w.state[i] = min(y, 0.0), y >= 0
            w.found_y[other], w.state[other] = (
                max(y, 0.0),
                0 if y > 0 else 1 if w.ignored[other] else -1,
            )
        elif w.ignored[i]:
            w.found_y[i] = 0.0
        elif value >= T[_UPPER * count + a]:
            w.found_y[i], w.state[i] = w.most[i], 1
        elif value <= T[_LOWER * count + a]:
            w.found_y[i], w.state[i] = w.least[i], -1
        else:
            w.found_y[i], w.state[i] = y, 0


@subroutine
def _solve_equations(w: Flat) -> float:
    """Move x and the multipliers of the equations to suit the others. Return the move of x."""
    x, y, b, dy = w.found_x, w.found_y, after(w.side, w.n), after(w.step, w.n)
    equations.evaluate(w, x)
    equations.stationarity(w, y, w.side)
    for j in range(w.n):
        w.side[j] = -w.side[j]
    for i in range(w.m):
        b[i] = -w.r[i]
    algebra.substitute(w, w.side, w.step)
    size = move = 0.0
    for j in range(w.n):
        x[j] += w.step[j]
        size = largest(size, abs(x[j]) / w.variable_units[j])
        move = largest(move, abs(w.step[j]) / w.variable_units[j])
    for i in range(w.m):
        y[i] += dy[i]
    w.found_size = size
    return move


@subroutine
def _descend(w: Flat, move: float) -> float:
    """Minimise the dual from the residuals ``r``, and return the relative change."""
    count, T = w.dual_count, w.dual_work
    slopes, values, last = (
        after(T, _SLOPE * count),
        after(T, _VALUE * count),
        after(T, _LAST * count),
    )
    for a in range(count):
        i, scale = w.dual_sources[a], T[_SCALE * count + a]
        slopes[a], last[a] = T[_JUMP * count + a] - w.r[i] * scale, values[a]
        T[_NOISE * count + a] = (
            (_RESOLUTION * move + 4 * EPS * w.found_size) * w.row_units[i] * scale
        )
    none, rows = as_array(T, 0), as_array(T, (0, count))
    w.dual_face_size = w.dual_factor_size = descend(
        as_array(w.dual_hessian, (count, count)),
        (as_array(w.dual_face, 0), as_array(w.dual_face, 0), none),
        as_array(slopes, count),
        as_array(T, (4, count)),
        rows,
        rows,
        none,
        as_array(after(T, _NOISE * count), count),
        as_array(values, count),
        none,
        as_array(w.dual_factor, (count, count)),
        as_array(w.dual_face, count),
        w.dual_face_size,
        w.dual_factor_size,
        int(min(4.0 * count * count * count + 1e5, 1e9)),
    )
    size = change = 0.0
    for a in range(count):
        size, change = largest(size, abs(values[a])), largest(change, abs(values[a] - last[a]))
    return change / size if change else 0.0


@subroutine
def solve(w: Flat) -> bool:
    """Solve the equations and the dual in turn, and return whether they have settled."""
    x, y = w.found_x, w.found_y
    _state_dual(w)
    _read_off(w)
    equations.residual(w, x, y)
    move, is_settled = _solve_equations(w), False
    for count in range(_MOST_ROUNDS):
        equations.residual(w, x, y)
        change = _descend(w, 0.0 if count else move)
        _read_off(w)
        move = _solve_equations(w)
        change = larger(change, move / w.found_size if move else 0.0)
        is_settled = change <= _SETTLED
        if is_settled or (w.base_weight == _FLAT_WEIGHT and change <= _FLAT_SETTLED):
            break
    for a in range(w.dual_face_size):
        i = w.dual_rows[w.dual_face[a]]
        i = i if w.state[i] == 0 else w.partner[i]
        if w.coefficient[i] != 0 and w.softness[i] == 0:
            x[w.column[i]], w.holder[w.column[i]] = w.offset[i] / w.coefficient[i] + 0.0, i
    return is_settled
