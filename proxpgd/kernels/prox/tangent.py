"""Project directions onto the face of a simplex or an ℓ1 ball that a projection lies on."""

from proxpgd._arrays import Array
from proxpgd.kernels.runtime import simd, threads
from proxpgd.kernels.runtime.jit import kernel
from proxpgd.kernels.runtime.loops import inlined, next_units, report
from proxpgd.kernels.runtime.threads import LEAST_SHARED, NO_COUNTERS

# The entries in one unit of shared work.
_UNIT = 1 << 13


@inlined
def _stayed(v: simd.Pointer, x: simd.Pointer, d: int) -> bool:
    i = 0
    while i < d and v[i] == x[i]:
        i += 1
    return i == d


@inlined
def _project(x: simd.Pointer, u: simd.Pointer, out: simd.Pointer, d: int) -> None:
    """Keep the entries where x is not 0, less their mean along the signs of x."""
    sums, count = simd.splat(0.0), 0
    for i in range(0, d, simd.lanes_like(x)):
        entries = simd.load_like(x, i, d, 0.0, x)
        live = simd.strip_sign(entries, False) > 0.0
        if simd.count(live) > 0:  # A sparse x leaves most of u unread.
            moves = simd.where(live, simd.load_like(u, i, d, 0.0, x), 0.0)
            sums = sums + simd.widen(simd.where(entries < 0.0, 0.0 - moves, moves))
            count += simd.count(live)
    mean = simd.total(sums) / max(count, 1)
    for i in range(0, d, simd.lanes_like(x)):
        entries, moves = simd.load_like(x, i, d, 0.0, x), simd.splat_like(x, 0.0)
        live = simd.strip_sign(entries, False) > 0.0
        if simd.count(live) > 0:
            moves = simd.load_like(u, i, d, 0.0, x) - simd.where(entries < 0.0, -mean, mean)
            moves = simd.where(live, moves, 0.0)
        simd.store(out, i, d, moves)


@kernel
def _rows(
    v: Array, x: Array, u: Array, out: Array, d: int, solid: bool, counters: Array, leader: bool
) -> bool:
    first, last, unit = 0, 0, (_UNIT // d + 1) * d
    while True:
        first, last = next_units(counters, first, last, (x.size + unit - 1) // unit, leader)
        if first == last:
            return bool(report(counters, True))
        for at in range(first * unit, min(last * unit, x.size), d):
            if solid and _stayed(simd.address(v, at), simd.address(x, at), d):
                simd.move(simd.address(out, at), simd.address(u, at), d)
            else:
                _project(simd.address(x, at), simd.address(u, at), simd.address(out, at), d)


def project(v: Array, x: Array, u: Array, out: Array, d: int, solid: bool) -> None:
    """Fill ``out`` from flat rows of one type. In a ``solid`` set, a row that stayed is inside."""
    if x.nbytes < LEAST_SHARED:
        _rows(v, x, u, out, d, solid, NO_COUNTERS, True)
    else:
        threads.share(lambda *team: _rows(v, x, u, out, d, solid, *team), x.nbytes)
