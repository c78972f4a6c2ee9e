"""The optimality conditions of a prepared problem, linearised at its minimiser.

They are ``P·dx + Kᵀ(dy + e) = a`` and, for the rows on their kinks, ``K·dx − softness·dy = b``. Any
other row has ``dy = 0``, and e is the change of a multiplier that x has no part in. The system is
symmetric, so it serves both modes of differentiation. Only machine code runs this.
"""

from math import inf, sin, sqrt

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after
from proxpgd.kernels.solve.program import active_set, algebra, equations, likelihoods
from proxpgd.kernels.solve.program.memory import HUGE, MOST_CORRECTIONS, PLAIN, Flat

# A record has a status, these vectors over the variables, and then those over the rows. The caller
# writes a, b and e, which give way to dx, dy and K·dx.
DX, X = range(OF_VARIABLES := 2)
# END is 1 or −1 if y is at its greatest or least, and RATE is its derivative in a row's weight.
DY, K_DX, Y, END, RATE = range(OF_ROWS := 5)

# A solution is refined down to the first relative error, and is accepted up to the second.
_EXACT, _NEARLY_EXACT = 1e-13, 1e-10
_MOST_REFINEMENTS = 4
# A row whose multiplier is this near to an end, relatively, holds without being needed.
_WEAK = 1e-6
# Along a flat direction the inverse is as large as the proximal term allows, which is 1e9. Rows
# are softened for that test, since their rounding would otherwise pass for curvature.
_LARGEST_INVERSE, _SOFTENING = 1e7, 1e-5


def _of_rows(w: Flat, record: Array, which: int) -> Array:
    return after(record, 1 + OF_VARIABLES * w.n + which * w.m)


@subroutine
def describe(w: Flat, record: Array) -> bool:
    """Write out the solution that was found, and return whether every row has derivatives."""
    w.is_factorised &= active_set.pin(w)
    active_set.measure(w)
    y, end, rate = _of_rows(w, record, Y), _of_rows(w, record, END), _of_rows(w, record, RATE)
    equations.copy(w.found_x, after(record, 1 + X * w.n), w.n)
    algebra.apply(w, w.found_x, PLAIN, w.r)
    for i in range(w.observations):
        w.predictions[i] = w.r[i] - w.stated_offset[i]
    if w.observations:
        likelihoods.model(w)
    has_derivatives = True
    for i in range(w.m):
        r, least, most = w.r[i] - w.stated_offset[i], w.stated_least[i], w.stated_most[i]
        y[i], end[i], rate[i] = w.found_y[i] + w.taken[i], 0.0, 0.0
        if i < w.observations:
            has_derivatives &= w.weights[i] > 0
            rate[i] = y[i] / w.weights[i]
        elif w.state[i] == 0 or (least == -inf and most == inf):
            rate[i] = r if w.stated_softness[i] > 0 else 0.0
        else:
            has_derivatives &= w.stated_softness[i] < inf
            end[i] = 1.0 if (y[i] >= most if least < most else r >= 0) else -1.0
    return has_derivatives


@subroutine
def _swap_bounds(w: Flat, v: Array) -> None:
    """Two bounds that meet are one equation, which belongs to the one that x presses on."""
    for i in range(w.m):
        other = w.partner[i]
        if other > i and w.most[i] == inf and w.found_y[i] > 0:
            v[i], v[other] = v[other], v[i]


@subroutine
def solve(w: Flat, record: Array) -> bool:
    """Solve for the right side in a record, and return whether there is a solution."""
    a, b, e = after(record, 1), _of_rows(w, record, DY), _of_rows(w, record, K_DX)
    dx, dy, rows, steps = w.x, w.y, after(w.side, w.n), after(w.step, w.n)
    if not (active_set.pin(w) or equations.factorise(w)):
        return False
    w.is_factorised = True
    _swap_bounds(w, b)
    for j in range(w.n):
        dx[j] = b[w.holder[j]] / w.coefficient[w.holder[j]] if w.fixed[j] else 0.0
    equations.copy(e, dy, w.m)
    first = error = 0.0
    for count in range(_MOST_REFINEMENTS + 1):
        algebra.hessian_times(w, dx, PLAIN, w.dual)
        algebra.add_adjoint(w, dy, PLAIN, w.dual)
        algebra.apply(w, dx, PLAIN, w.r)
        for j in range(w.n):
            w.dual[j] = a[j] - w.dual[j]
            w.side[j] = 0.0 if w.fixed[j] else w.dual[j]
        for i in range(w.m):
            rows[i] = 0.0 if w.off[i] else b[i] - w.r[i] + w.diagonal[i] * (dy[i] - e[i])
        error = equations.scaled_norm(w, w.side)
        first = first if count else error
        if not error > _EXACT * first or count == _MOST_REFINEMENTS:
            break
        equations.solve(w, inf if count < 2 else _EXACT * first, MOST_CORRECTIONS, False)
        for j in range(w.n):
            dx[j] += w.step[j]
        for i in range(w.m):
            dy[i] += steps[i]
    for i in range(w.m):
        b[i], e[i] = dy[i] - e[i], w.r[i]
    for j in range(w.n):
        if w.fixed[j]:
            b[w.holder[j]] = w.dual[j] / w.coefficient[w.holder[j]]
    _swap_bounds(w, b)
    equations.copy(dx, a, w.n)
    return error <= _NEARLY_EXACT * first < inf


@subroutine
def is_unique(w: Flat, by_squares: bool) -> bool:
    """Return whether the rows that are needed clearly leave no direction without curvature.

    With ``by_squares`` only the squares count, and the answer holds for any active set.
    """
    for j in range(w.n):
        w.fixed[j] = 0
    for i in range(w.m):
        room = min(w.found_y[i] - w.least[i], w.most[i] - w.found_y[i])
        is_needed = w.state[i] == 0 and room * w.row_units[i] > _WEAK * w.found_dual_size
        if by_squares:
            is_needed = w.state[i] == 0 and room == inf and w.softness[i] > 0
        if is_needed and w.coefficient[i] != 0 and w.softness[i] == 0:
            w.fixed[w.column[i]], is_needed = 1, False
        w.diagonal[i] = min(w.softness[i], HUGE) if is_needed else HUGE
    equations.reset(w)
    w.ratio, w.dual_weight = 1 / w.curvature if w.curvature else w.ratio, _SOFTENING
    if not equations.factorise(w) or w.is_indefinite:
        return False
    for at in range(w.both):
        w.side[at] = 0.0
    growth = 1.0
    for count in range(2):  # Inverse iteration, from a vector that is as good as a random one.
        for j in range(w.n):
            entry = w.step[j] / w.variable_units[j] / growth if count else sin(j * j + 1.0)
            w.side[j] = 0.0 if w.fixed[j] else entry / w.scales[j]
        algebra.substitute(w, w.side, w.step)
        squares = 1e-300
        for j in range(w.n):
            squares += 0.0 if w.fixed[j] else (w.step[j] / w.variable_units[j]) ** 2
        growth = sqrt(squares)
    return growth <= _LARGEST_INVERSE
