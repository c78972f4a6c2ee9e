"""Whether the cones of a program, or their duals, hold some rows."""

from math import inf
from typing import Any

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after, each, each_part, length_of, part, total
from proxpgd.kernels.runtime.workspace import ask
from proxpgd.kernels.solve.cones import exponential, power, second_order
from proxpgd.kernels.solve.cones.nonsymmetric import Vector
from proxpgd.kernels.solve.program.memory import MATRIX_CONTAINS, Flat


def of_kind(w: Flat, is_power: int) -> tuple[Array, Array, int]:
    """Return the starts and the exponents of the cones of one kind, and their number."""
    first = w.exponentials if is_power else 0
    count = w.triples - first if is_power else w.exponentials
    return after(w.cone_starts, w.lorentz + first), after(w.exponents, first), count


def triple(array: Array, starts: Array, c: Any) -> Vector:
    v = part(array, starts, c)
    return v[0], v[1], v[2]


def holds_triple(point: Vector, slack: Vector, alpha: Any, is_power: int, is_dual: bool) -> Any:
    if is_power:
        if is_dual:
            point, slack = power.from_dual(point, alpha), power.from_dual(slack, alpha)
        return power.contains(point, slack, alpha)
    if is_dual:
        point, slack = exponential.from_dual(point), (slack[2], slack[1], slack[0] + slack[2])
    return exponential.contains(point, slack)


@subroutine
def violation(w: Flat, v: Array, sizes: Array, share: float, is_dual: bool) -> float:
    """Return 0 if the cones or their duals hold these rows, and infinity if they do not.

    Return the share if they do once each entry may move by that much of its size.
    """
    for needed in (0.0, share):
        for i in each(w.m):
            w.by_row[i] = needed * abs(sizes[i])
        if _contain(w, v, w.by_row, is_dual):
            return needed
    return inf


@subroutine
def _contain(w: Flat, v: Array, slack: Array, is_dual: bool) -> bool:
    points, slacks, outside = w.in_cones, w.shadows, 0.0
    for at in each(w.cone_size):
        points[at], slacks[at] = v[w.cone_rows[at]], slack[w.cone_rows[at]]
    for c in each_part(w.cone_starts, w.lorentz):
        k = length_of(w.cone_starts, c)
        point, room = part(points, w.cone_starts, c), part(slacks, w.cone_starts, c)
        outside += total(~second_order.contains(point, room, k))
    if outside or not _contain_triples(w, points, slacks, is_dual):
        return False
    w.needs_symmetry = not is_dual
    return not w.matrix_size or bool(ask(w, MATRIX_CONTAINS, v, slack))


@subroutine
def _contain_triples(w: Flat, points: Array, slacks: Array, is_dual: bool) -> bool:
    """Return whether the cones or their duals hold some points, to within their slacks."""
    outside = 0.0
    for is_power in range(2):
        starts, alphas, count = of_kind(w, is_power)
        for c in each_part(starts, count):
            point, slack = triple(points, starts, c), triple(slacks, starts, c)
            outside += total(~holds_triple(point, slack, alphas[c], is_power, is_dual))
    return not outside
