"""Norms of groups, and their shrinkage.

``labels`` has each entry's group and ``parents``, if not empty, each group's parent, which comes
after it. Both use −1 for none, so tables over the groups start with a spare slot. A vector of
weights with a single entry stands for all.
"""

from math import hypot, inf, sqrt

from proxpgd._arrays import Array
from proxpgd.kernels import simd
from proxpgd.kernels.bundles import bundled
from proxpgd.kernels.jit import kernel, subroutine
from proxpgd.kernels.loops import rowwise
from proxpgd.kernels.simd import LANES, Pointer

# Squares of numbers between these can be summed without overflow or underflow.
_SMALL, _LARGE = 1e-140, 1e140
# A cut under this is lost in the rounding of a norm that overflows.
_NEGLIGIBLE = 1e290


@subroutine
def _survey(v: Pointer, n: int) -> tuple[bool, bool]:
    """Return whether the entries are finite, and whether they are *plain*: safe to square."""
    most, least = simd.splat(0.0), simd.splat(1.0)
    for i in range(0, n, LANES):
        size = simd.minimum(simd.strip_sign(simd.load(v, i, n, 0.0), False), inf)
        most = simd.maximum(size, most)
        least = simd.minimum(simd.where(size > 0.0, size, 1.0), least)
    return simd.largest(most) < inf, simd.smallest(least) > _SMALL and simd.largest(most) < _LARGE


@subroutine
def _soften(v: Pointer, out: Pointer, n: int, l1: Array, step: float) -> Pointer:
    """Soft-threshold rows into ``out``, unless the weight is 0. Return where the result is."""
    each, cuts = l1.size > 1, simd.address(l1, 0)
    common, d = step * cuts[0], l1.size if each else n
    if not (each or common > 0):
        return v
    for at in range(0, n, d):
        for i in range(0, d, LANES):
            x = simd.load(v, at + i, at + d, 0.0)
            cut = simd.load(cuts, i, d, 0.0) * step if each else simd.splat(common)
            simd.store(out, at + i, at + d, x - simd.minimum(simd.maximum(x, 0.0 - cut), cut))
    return out


@subroutine
def _gather(v: Pointer, d: int, labels: Pointer, plain: bool, sums: Pointer) -> None:
    """Add each entry to its group's total: a sum of squares if ``plain``, else a norm."""
    if plain:
        for i in range(d):
            x = v[i] + 0.0
            sums[labels[i]] += x * x
    else:
        for i in range(d):
            sums[labels[i]] = hypot(sums[labels[i]], v[i] + 0.0)


@subroutine
def _shares(table: Pointer, n: int, cut: float) -> None:
    """Replace each sum of squares by the share of its root that the cut leaves."""
    for g in range(n):
        length = sqrt(table[g])
        table[g] = (length - cut) / length if length > cut else 0.0


@subroutine
def _kept(length: float, cut: float) -> float:
    """Return the share of a length that a cut leaves, or NaN if overflow hides it."""
    if length == inf and (cut < _NEGLIGIBLE or cut == inf):
        return 0.0 if cut == inf else 1.0
    return max(length - cut, 0.0) / length if length > 0 else 0.0


@kernel
def lengths(v: Array, labels: Array, parents: Array, out: Array) -> None:
    """Write the norms of each row's groups to a row of zeros in ``out``, after the spare slot."""
    d, count = v.shape[1], out.shape[1] - 1
    for row in range(v.shape[0]):
        source, sums = simd.address(v, row * d), simd.address(out, row * (count + 1) + 1)
        _, plain = _survey(source, d)
        _gather(source, d, simd.address(labels, 0), plain, sums)
        for g in range(parents.size):
            up = parents[g]
            sums[up] = sums[up] + sums[g] if plain else hypot(sums[up], sums[g])
        for g in range(count if plain else 0):
            sums[g] = sqrt(sums[g])


@bundled
@rowwise(work=lambda n: 3 * n, cost=4)
def shrink_forest(
    rows: Array,
    results: Array,
    room: Array,
    d: int,
    labels: Array,
    parents: Array,
    count: int,
    weights: Array,
    l1: Array,
    step: float,
) -> bool:
    """Soft-threshold the entries, then shorten each group, children first.

    A group is only rescaled, so one pass up finds the factors and one pass down multiplies them.
    """
    out, label, weight = simd.address(results, 0), simd.address(labels, 0), simd.address(weights, 0)
    v = _soften(simd.address(rows, 0), out, rows.size, l1, step)
    finite, plain = _survey(v, rows.size)
    points, width, each = rows.size // d, count + 1, weights.size > 1
    alike = plain and not each and not parents.size
    simd.clear(simd.address(room, 0), points * width)
    for p in range(points):
        _gather(simd.address(v, p * d), d, label, plain, simd.address(room, p * width + 1))
    if alike:
        _shares(simd.address(room, 0), points * width, step * weight[0])
    for p in range(points):
        table = simd.address(room, p * width + 1)
        for g in range(0 if alike else count):
            length, cut = sqrt(table[g]) if plain else table[g], step * weight[g * each]
            table[g] = _kept(length, cut)
            finite &= table[g] <= 1
            if parents.size and length > cut:
                up, rest = parents[g], length - cut
                table[up] = table[up] + rest * rest if plain else hypot(table[up], rest)
        table[-1] = 1.0
        for g in range(parents.size - 1, -1, -1):
            table[g] *= table[parents[g]]
        for i in range(d):
            out[p * d + i] = v[p * d + i] * table[label[i]] + 0.0
    return finite


@bundled
@rowwise(work=lambda n: n, cost=2)
def shrink_blocks(
    rows: Array, results: Array, room: Array, d: int, cut: float, l1: Array, step: float
) -> bool:
    """Soft-threshold the entries, then shorten each block of ``d``."""
    n, out, table = rows.size, simd.address(results, 0), simd.address(room, 0)
    v = _soften(simd.address(rows, 0), out, n, l1, step)
    finite, plain = _survey(v, n)
    blocks = n // d
    if plain:
        for b in range(blocks):
            squares, i, end = simd.splat(0.0), b * d, (b + 1) * d
            while i < end:
                x = simd.load(v, i, end, 0.0)
                squares, i = squares + x * x, i + LANES
            table[b] = simd.total(squares)
        _shares(table, blocks, cut)
    else:
        for b in range(blocks):
            length = 0.0
            for i in range(b * d, (b + 1) * d):
                length = hypot(length, v[i] + 0.0)
            table[b] = _kept(length, cut)
            finite &= table[b] <= 1
    for b in range(blocks):
        i, end = b * d, (b + 1) * d
        while i + LANES <= end:
            simd.store(out, i, end, simd.load(v, i, end, 0.0) * table[b] + 0.0)
            i += LANES
        while i < end:
            out[i] = v[i] * table[b] + 0.0
            i += 1
    return finite
