"""Where the central path is entered: from nothing, or near the solution of a similar problem."""

from math import inf
from typing import Any

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import (
    add_at,
    after,
    clip,
    each,
    larger,
    largest,
    put,
    root,
    total,
    where,
)
from proxpgd.kernels.solve.cones.second_order import positive_part
from proxpgd.kernels.solve.program import algebra, cone_passes, curves, equations, path
from proxpgd.kernels.solve.program.equations import copy, dot
from proxpgd.kernels.solve.program.memory import PLAIN, Flat
from proxpgd.kernels.solve.program.units import peaks, typical, typical_curvature

# Variables and multipliers under this share of their typical sizes are measured as that large.
_LEAST_SIZE = 1e-3
# A cold start lies inside by this share of its worst violation. Where the solutions are not
# bounded, the path stays about as far out as it began, and the rounding there would hide the gap.
_OF_WORST = 0.1
# A warm start lies this share of its error inside, within these limits.
_DEPTH, _LEAST_DEPTH, _MOST_DEPTH = 0.1, 1e-8, 0.1
# The embedding keeps the ratio of the residuals to the products. It begins this many times further
# inside than the fit is, so that at the end the slacks have room for the last of the residuals.
_DEEP = 10.0
# The least share of its guessed size that y begins with, whose square is still far from underflow.
_FAINTEST = 1e-100


def _is_kink(w: Flat, i: Any) -> Any:
    return (w.least[i] > -inf) & (w.most[i] < inf)


def _end(w: Flat, at: Any) -> Any:
    return where(w.signs[at] > 0, w.most[w.side_rows[at]], w.least[w.side_rows[at]])


@subroutine
def _sizes(w: Flat) -> float:
    """Estimate the sizes of x and y, and return the slope that all the kinks have together."""
    sizes, of_variables = w.by_both, after(w.by_both, w.m)
    for i in each(w.m):
        sizes[i] = abs(w.r[i]) / w.row_units[i]
    length = typical(sizes, w.m)
    # The first step meets the squares and the equations, so their size need not be that of a slack.
    for i in each(w.m):
        sizes[i] = where((w.least[i] > -inf) | (w.most[i] < inf), sizes[i], 0.0)
    of_sides = typical(sizes, w.m)
    length = of_sides if 0 < of_sides < length else length
    for i in each(w.m):
        sizes[i] = (w.most[i] - w.least[i]) * w.row_units[i]
    for j in each(w.n):
        of_variables[j] = abs(w.dual[j]) * w.variable_units[j]
    slope = typical(sizes, w.both)
    stiffness = larger(typical_curvature(w), slope / length if length else 0.0)
    w.ratio = 1 / (stiffness if stiffness else slope if slope else 1.0)
    w.is_level = not (stiffness or slope)
    length = length if length else w.ratio * slope if slope else 1.0
    w.least_size = _LEAST_SIZE * length
    w.least_dual_size = _LEAST_SIZE * (slope if slope else length / w.ratio)
    for i in each(w.m):
        room = where(_is_kink(w, i), w.most[i] - w.y[i], 0.0)
        w.by_row[i] = where(w.r[i] > 0, room, where(w.r[i] < 0, -room, 0.0))
    for j in each(w.n):
        w.by_variable[j] = 0.0
    algebra.add_adjoint(w, w.by_row, PLAIN, w.by_variable)
    return peaks(w.x, w.by_variable, w.variable_units, w.n)[1]


@subroutine
def survey(w: Flat) -> float:
    """Do as `_sizes` does, at ``x`` and with each multiplier at an end or in the middle."""
    for i in each(w.m):
        end = where(w.least[i] > -inf, w.least[i], where(w.most[i] < inf, w.most[i], 0.0))
        w.y[i] = where(_is_kink(w, i), (w.least[i] + w.most[i]) / 2, end)
    equations.evaluate(w, w.x)
    equations.stationarity(w, w.y, w.dual)
    equations.residual(w, w.x, w.y)
    return _sizes(w)


@subroutine
def cold(w: Flat) -> bool:
    """Begin at a least-squares fit of the rows from ``x``, moved well inside (Mehrotra, 1992)."""
    y, s, z, b, dy = w.y, w.s, w.z, after(w.side, w.n), after(w.step, w.n)
    path.list_sides(w)
    # A constraint may have to resist all the kinks at once. From a far smaller multiplier, the path
    # would close its gap before it is feasible, and then cross the kinks one by one.
    kink_slope = survey(w)
    if w.matrix_size:
        _on_the_path(w, 1.0, 1 / w.ratio)
        cone_passes.scale_matrices(w)

    for i in each(w.m):
        is_hard = (w.softness[i] == 0) | _is_kink(w, i)
        w.scaling[i] = where(is_hard, w.ratio * w.row_units[i] * w.row_units[i], 0.0)
        b[i] = -w.r[i]
    for j in each(w.n):
        w.side[j] = -w.dual[j]
    cone_passes.isotropic(w, w.scaling)
    equations.use_scaling(w)
    if not equations.factorise(w):
        return False
    equations.solve(w, inf, 0, False)
    if not path.move(w, 1.0):
        return False
    for i in each(w.m):
        y[i] += where(_is_kink(w, i) | (w.ignored[i] != 0), 0.0, dy[i])
    equations.residual(w, w.x, y)

    size = _to_units(w)
    if w.is_embedded:
        _embed(w, kink_slope)
        return bool(w.error < inf)
    for at in each(w.sides):
        s[at] = where(_is_kink(w, w.side_rows[at]), larger(s[at], 0.0), s[at])
    size, degree = larger(size, w.least_size), max(w.plain + w.cone_degree, 1)
    dual_size = larger(larger(_mean(z, w.sides), _LEAST_SIZE * size / w.ratio), kink_slope)
    copy(z, w.dz, w.sides)
    _lift(w, s, size)
    _lift(w, w.dz, dual_size)
    products = count = 0.0
    for at in each(w.sides):
        is_kink = _is_kink(w, w.side_rows[at])
        z[at] = where(is_kink, z[at], w.dz[at])
        products += total(where(is_kink, 0.0, abs(s[at] * z[at])))
        count += total(~is_kink)
    product = larger(dot(s, z, w.sides) / degree, products / larger(count, 1.0))
    for at in each(w.sides):
        i = w.side_rows[at]
        is_kink = _is_kink(w, i)
        s[at] = where(is_kink, larger(s[at], product / 10 / z[at]), s[at]) * w.row_units[i]
        z[at] /= w.row_units[i]
        put(y, i, ~is_kink, _end(w, at) - w.signs[at] * z[at])
    path.measure(w)
    return True


@subroutine
def _embed(w: Flat, kink_slope: float) -> None:
    """Begin on the central path itself, where s and z are about as large as the fit calls for."""
    degree = max(w.plain + w.cone_degree, 1)
    miss = root(dot(w.s, w.s, w.sides) / degree)
    size = _DEEP * larger(miss, w.least_size)
    dual_size = larger(_DEEP * root(dot(w.z, w.z, w.sides) / degree), _LEAST_SIZE * size / w.ratio)
    if w.is_level and w.curves and miss > 0:
        # The size of y is a guess, and a high power of a small residual has a far smaller slope.
        share = clip(curves.steepest(w, miss) * w.ratio / (_LEAST_SIZE * miss), _FAINTEST, 1.0)
        dual_size, w.ratio = share * dual_size, w.ratio / share
        w.least_dual_size *= share
    dual_size = larger(dual_size, larger(kink_slope, w.heaviest / size))
    _on_the_path(w, size, dual_size)
    if w.curves:
        curves.evaluate(w)
        for c in each(w.curves):
            is_primal = after(w.signs, w.straight)[c] > 0
            w.by_row[c] = where(is_primal, w.curve_bends[c] * w.row_units[w.curve_rows[c]], 0.0)
        _on_the_path(w, size, larger(dual_size, typical(w.by_row, w.curves)))
    for at in each(w.sides):
        put(
            w.y, w.side_rows[at], ~_is_kink(w, w.side_rows[at]), _end(w, at) - w.signs[at] * w.z[at]
        )
    curves.begin(w)
    path.measure(w)
    w.first_products = w.products + w.kappa


@subroutine
def _on_the_path(w: Flat, size: float, dual_size: float) -> None:
    """Give s and z these sizes in the units of the rows. The slope of a kink is in its middle."""
    for at in each(w.plain):
        w.ds[at] = 1.0
    cone_passes.identity(w, w.ds)
    for at in each(w.sides):
        i = w.side_rows[at]
        z = where(_is_kink(w, i), (w.most[i] - w.least[i]) / 2, dual_size / w.row_units[i])
        w.s[at], w.z[at] = size * dual_size / z * w.ds[at], z * w.ds[at]
    w.kappa = size * dual_size


@subroutine
def _to_units(w: Flat) -> float:
    """Find the s and z that r and y call for, in the units of the rows. Return the mean of s."""
    for at in each(w.sides):
        i = w.side_rows[at]
        w.s[at] = w.signs[at] * w.r[i] / w.row_units[i]
        w.z[at] = w.signs[at] * (_end(w, at) - w.y[i]) * w.row_units[i]
    return _mean(w.s, w.sides)


@subroutine
def _mean(v: Array, count: int) -> float:
    size = 0.0
    for at in each(count):
        size += total(abs(v[at]))
    return size / max(count, 1)


@subroutine
def _positive_mean(v: Array, count: int, otherwise: float) -> float:
    size = used = 0.0
    for at in each(count):
        size += total(larger(v[at], 0.0))
        used += total(v[at] > 0)
    return size / used if used else otherwise


@subroutine
def _lift(w: Flat, v: Array, size: float) -> None:
    """Move every side inside, by ``size`` and by a share of the worst violation."""
    worst = 0.0
    for at in each(w.plain):
        worst = largest(worst, -v[at])
    for at in each(w.plain):
        v[at] = larger(v[at], 0.0) + size + _OF_WORST * worst
    cone_passes.lift(w, v, size)


@subroutine
def warm(w: Flat) -> None:
    """Begin near ``found_x`` and ``found_y``, the further inside the worse they fit."""
    path.list_sides(w)
    _smooth(w, _LEAST_DEPTH)
    _smooth(w, clip(_DEPTH * w.error, _LEAST_DEPTH, _MOST_DEPTH))


@subroutine
def _smooth(w: Flat, depth: float) -> None:
    """Move to slacks and slopes whose products are ``depth`` times that of their typical sizes.

    This is the smoothed projection of Chen, Harker, Kanzow and Smale, applied to ``s − κz``.
    """
    y, s, z, widths = w.y, w.s, w.z, w.by_row
    copy(w.found_x, w.x, w.n)
    for i in each(w.m):
        inside = where(w.in_cone[i], w.found_y[i], clip(w.found_y[i], w.least[i], w.most[i]))
        y[i] = where(w.ignored[i], 0.0, inside)
    equations.residual(w, w.x, y)
    _to_units(w)
    for at in each(w.sides):
        s[at] = where(_is_kink(w, w.side_rows[at]), larger(s[at], 0.0), s[at])
    size = _positive_mean(s, w.sides, w.least_size)
    dual_size = _positive_mean(z, w.sides, w.least_dual_size)
    mu, kappa = depth * size * dual_size, size / dual_size
    for at in each(w.sides):
        s[at] -= kappa * z[at]
    for at in each(w.plain):
        z[at] = positive_part(-s[at], mu * kappa)
        s[at] = positive_part(s[at], mu * kappa)
    cone_passes.split(w, after(s, w.plain), after(z, w.plain), mu * kappa)
    for i in each(w.m):
        widths[i] = 0.0
    for at in each(w.sides):
        s[at] *= w.row_units[w.side_rows[at]]
        z[at] /= kappa * w.row_units[w.side_rows[at]]
        add_at(widths, w.side_rows[at], z[at])
    for at in each(w.sides):  # The two sides of a kink share one slope.
        i = w.side_rows[at]
        is_kink = _is_kink(w, i)
        z[at] *= where(is_kink, (w.most[i] - w.least[i]) / widths[i], 1.0)
        s[at] = where(is_kink, larger(mu / z[at], w.signs[at] * w.r[i]), s[at])
        y[i] = _end(w, at) - w.signs[at] * z[at]
    path.measure(w)
