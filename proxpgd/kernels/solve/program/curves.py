"""The rows with a smooth value, which the path takes by their own slope and curvature.

Each has one side, from ``straight`` to ``plain``, and a convex function φ of a positive number v.
Its slope is ``scale·u^q/q`` for ``u = v/unit``, or ``scale·log(u)`` if the order q is 0.

In a *primal* curve v is the slack, and the row has the value φ(r). So ``y = φ′(s) − z``, and the
path stays in the domain however far r is from s. In a *dual* curve v is ``z = y``, and the row has
the conjugate of φ for its value. So ``r = φ′(z) − s``. A dual curve has the sign −1.

The left side of that equation is the *level*, which moves linearly. What it misses counts only by
its share in the gap: where v tends to ``exp(−1000)``, no step could keep it small.
"""

from math import inf
from typing import Any

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import (
    after,
    each,
    exponential,
    largest,
    logarithm,
    smaller,
    total,
    where,
)
from proxpgd.kernels.solve.program.memory import Flat


def _own(w: Flat, v: Array) -> Array:
    return after(v, w.straight)


def _is_primal(w: Flat, c: Any) -> Any:
    return _own(w, w.signs)[c] > 0


def _parts(w: Flat, c: Any, s: Array, z: Array) -> tuple[Any, Any]:
    """Return v and its complement, or their changes."""
    slack, slope = _own(w, s)[c], _own(w, z)[c]
    return where(_is_primal(w, c), slack, slope), where(_is_primal(w, c), slope, slack)


@subroutine
def evaluate(w: Flat) -> float:
    """Find the misses and ``v·φ″``. Return what the curves add to the Lagrangian beside y·r."""
    value = gap = 0.0
    for c in each(w.curves):
        (v, other), q, scale = _parts(w, c, w.s, w.z), w.curve_orders[c], w.curve_scales[c]
        logs = logarithm(v / w.curve_units[c])
        bend = scale * exponential(q * logs)
        slope = where(q == 0, scale * logs, bend / q)
        area = where(q == -1, -scale * logs, v * where(q == 0, slope - scale, slope / (q + 1)))
        miss = slope - other - w.curve_levels[c]
        value += total(where(_is_primal(w, c), area - v * slope, -area))
        gap += total(v * abs(miss) * smaller(abs(miss) / bend, 1.0))
        w.curve_misses[c], w.curve_bends[c] = miss, bend
    w.off_centre += gap
    return value


@subroutine
def steepest(w: Flat, size: float) -> float:
    """Return the largest slope of a power at this size, both in the units of the rows.

    It is infinite if any curve is no power.
    """
    top = 0.0
    for c in each(w.curves):
        q, scale, unit = w.curve_orders[c], w.curve_scales[c], w.curve_units[c]
        row = w.row_units[w.curve_rows[c]]
        of_primal = scale / q * exponential(q * logarithm(size * row / unit))
        of_dual = unit * exponential(logarithm(abs(q) * size * row / scale) / q)
        top = largest(top, where(q > 0, row * where(_is_primal(w, c), of_primal, of_dual), inf))
    return top


@subroutine
def begin(w: Flat) -> None:
    """Give the levels the values that s and z call for."""
    for c in each(w.curves):
        w.curve_levels[c] = 0.0
    evaluate(w)
    for c in each(w.curves):
        w.curve_levels[c] = w.curve_misses[c]
        w.y[w.curve_rows[c]] = where(_is_primal(w, c), w.curve_levels[c], _own(w, w.z)[c])


@subroutine
def residual(w: Flat) -> None:
    for c in each(w.curves):
        i = w.curve_rows[c]
        w.primal[i] = w.r[i] - where(_is_primal(w, c), _own(w, w.s)[c], w.curve_levels[c])


@subroutine
def scaling(w: Flat) -> None:
    s, z = _own(w, w.s), _own(w, w.z)
    for c in each(w.curves):
        bend, i = w.curve_bends[c], w.curve_rows[c]
        w.scaling[i] = where(_is_primal(w, c), s[c] / (z[c] + bend), (s[c] + bend) / z[c])


@subroutine
def add_targets(w: Flat, share: float, target: Array, b: Array) -> None:
    """Add to the right-hand side of the rows their targets, and a share of their misses."""
    s, z, own = _own(w, w.s), _own(w, w.z), _own(w, target)
    for c in each(w.curves):
        miss = share * w.curve_misses[c]
        of_primal = (z[c] * own[c] - s[c] * miss) / (z[c] + w.curve_bends[c])
        b[w.curve_rows[c]] += where(_is_primal(w, c), of_primal, miss - own[c])


@subroutine
def change_of_gap(w: Flat, share: float, dy: Array) -> float:
    """Return the part that the misses have in it, for a step towards the targets."""
    s, z, target, change = _own(w, w.s), _own(w, w.z), _own(w, w.target), 0.0
    for c in each(w.curves):
        miss, own = w.curve_misses[c], dy[w.curve_rows[c]]
        ds = (z[c] * target[c] + s[c] * (own - share * miss)) / (z[c] + w.curve_bends[c])
        change += total(miss * where(_is_primal(w, c), ds, own))
    return change


@subroutine
def direction(w: Flat) -> None:
    """Given the targets in ds, and in dz what it would be without the curves, find dz."""
    s, z, ds, dz = _own(w, w.s), _own(w, w.z), _own(w, w.ds), _own(w, w.dz)
    for c in each(w.curves):
        bend, miss = w.curve_bends[c], (w.reduction + w.d_tau) * w.curve_misses[c]
        of_primal = z[c] / (z[c] + bend) * (dz[c] + miss + bend / s[c] * ds[c])
        dz[c] = where(_is_primal(w, c), of_primal, dz[c])


@subroutine
def move(w: Flat, length: float) -> None:
    """Move the levels, once y has moved and before s and z do."""
    for c in each(w.curves):
        (v, _), (dv, other) = _parts(w, c, w.s, w.z), _parts(w, c, w.ds, w.dz)
        change = (w.reduction + w.d_tau) * w.curve_misses[c] + w.curve_bends[c] / v * dv - other
        of_dual = w.curve_levels[c] + length * change
        w.curve_levels[c] = where(_is_primal(w, c), w.y[w.curve_rows[c]], of_dual)
