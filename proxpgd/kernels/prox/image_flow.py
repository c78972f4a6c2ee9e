"""Accelerated projected gradient on the dual of anisotropic total variation in two dimensions.

The dual variable is a *flow* ``u`` down and across from each pixel, bounded by the weight. It gives
the image ``x = v + div u``. A *state* has the shape ``(rows + 2, PLANES, stride)``. Its first and
last rows, and at least one entry at the end of each row, are zeros that stand for the border.
"""

from typing import Any

from proxpgd._arrays import Array
from proxpgd.kernels.runtime import scheduler, simd
from proxpgd.kernels.runtime.jit import kernel, subroutine
from proxpgd.kernels.runtime.simd import LANES, Pointer, address

# The data, the flow, the extrapolated flow, and the primal estimate.
DATA, DOWN, ACROSS, NEXT_DOWN, NEXT_ACROSS, GUESS = range(PLANES := 6)
# The iterations of one pass through memory, each a row behind the one before.
DEPTH = 16
_RING = DEPTH + 2
# The rows of work space that `advance` needs, each of one stride.
ROOM = _RING * PLANES + DEPTH + 1
# The reciprocal of the squared norm of the gradient.
_STEP = 0.125


@subroutine
def get(row: Pointer, at: int) -> Any:
    """Load a whole vector."""
    return simd.load(address(row, at), 0, LANES, 0.0)


@subroutine
def put(row: Pointer, at: int, vector: Any) -> None:
    """Store a whole vector."""
    simd.store(address(row, at), 0, LANES, vector)


@subroutine
def _image(above: Pointer, row: Pointer, j: int, stride: int, plane: int) -> Any:
    """Return ``v + div u`` at eight pixels, for the flow that starts at ``plane``."""
    down, across = plane * stride + j, (plane + 1) * stride + j
    vertical = get(row, down) - get(above, down)
    return get(row, j) + vertical + (get(row, across) - get(row, across - 1))


@subroutine
def _update(
    row: Pointer,
    below: Pointer,
    x: Pointer,
    steps: Pointer,
    down_step: float,
    k: float,
    problem: Any,
) -> Any:
    """Take one step on a row, whose image is ``x``, and leave that of the next row in ``x``.

    Returns the row's part of the gradient restart test: the sum is positive if the momentum points
    uphill.
    """
    _, n, stride, weight = problem
    # This form of FISTA's momentum needs no state, so a band can begin at any iteration.
    momentum = k / (k + 3.0)
    restart_test = simd.splat(0.0)
    for j in range(0, n, LANES):
        here, under = get(x, j), _image(row, below, j, stride, NEXT_DOWN)
        from_a, from_b = get(row, NEXT_DOWN * stride + j), get(row, NEXT_ACROSS * stride + j)
        a = from_a + down_step * (under - here)
        b = from_b + get(steps, j) * (get(x, j + 1) - here)
        a = simd.minimum(simd.maximum(a, -weight), weight)
        b = simd.minimum(simd.maximum(b, -weight), weight)
        move_a, move_b = a - get(row, DOWN * stride + j), b - get(row, ACROSS * stride + j)
        restart_test = restart_test + ((from_a - a) * move_a + (from_b - b) * move_b)
        put(x, j, under)
        put(row, DOWN * stride + j, a)
        put(row, ACROSS * stride + j, b)
        put(row, NEXT_DOWN * stride + j, a + momentum * move_a)
        put(row, NEXT_ACROSS * stride + j, b + momentum * move_b)
    return restart_test


@subroutine
def _band(
    states: Any, work: Pointer, restart_test: Pointer, rows: Any, k: int, depth: int, problem: Any
) -> None:
    """Take ``depth`` iterations on a range of rows, from one state to the other.

    The ``depth`` rows on either side (the halo) are computed too, and discarded. So the result
    is the same however the image is cut into bands.
    """
    (source, target), (top, bottom), (m, n, stride, _) = states, rows, problem
    size = PLANES * stride
    steps = address(work, (ROOM - 1) * stride)
    for j in range(stride):
        steps[j] = _STEP if j < n - 1 else 0.0
    for front in range(max(top - depth, 0), bottom + depth):
        if front <= m + 1:
            simd.move(address(work, front % _RING * size), address(source, front * size), size)
        for t in range(max(front - 1 - m, 0), depth):
            i, first = front - 1 - t, max(top - (depth - 1 - t), 1)
            if i < first:
                break
            row, x = address(work, i % _RING * size), address(work, _RING * size + t * stride)
            if i == first:
                above = address(work, (i - 1) % _RING * size)
                for j in range(0, n, LANES):
                    put(x, j, _image(above, row, j, stride, NEXT_DOWN))
            below, down_step = address(work, (i + 1) % _RING * size), _STEP if i < m else 0.0
            row_test = _update(row, below, x, steps, down_step, float(k + t), problem)
            if t == depth - 1:
                restart_test[i] = simd.total(row_test)
                simd.move(address(target, i * size + stride), address(row, stride), size - stride)


@kernel
def advance(
    source: Array,
    target: Array,
    work: Array,
    restart_test: Array,
    k: int,
    count: int,
    problem: Any,
    counters: Array,
    leader: bool,
) -> None:
    """Take ``count`` iterations, from iteration ``k`` since the last restart, in a band a thread.

    ``problem`` is ``(rows, columns, stride, weight)``. For several threads the states
    must be apart, and ``count`` at most `DEPTH`. For a larger count they must be the same.
    """
    shared, states = address(counters, 0), (address(source, 0), address(target, 0))
    m, bands = problem[0], counters[0]
    # Bands are too few for `scheduler.claim`, which keeps the last units for the leader.
    for _ in range(bands):
        band = scheduler.add(address(shared, scheduler.FIRST_PHASE), 1)
        if band >= bands:
            break
        rows = 1 + band * m // bands, 1 + (band + 1) * m // bands
        for done in range(0, count, DEPTH):
            depth = min(DEPTH, count - done)
            _band(
                states, address(work, 0), address(restart_test, 0), rows, k + done, depth, problem
            )
        scheduler.add(address(shared, scheduler.FIRST_PHASE + 1), 1)
    if leader:
        scheduler.wait(address(shared, scheduler.FIRST_PHASE + 1), bands, scheduler.FOREVER)


@kernel
def measure(state: Array, inside: Array, problem: Any) -> tuple[float, float]:
    """Return the duality gap of the estimate and the flow, and ``‖v + div u‖²``.

    The gap is summed from terms that are not negative. ``inside`` is 1 at each edge of a row.
    """
    m, n, stride, weight = problem
    gap = square = simd.splat(0.0)
    for i in range(1, m + 1):
        row = address(state, i * PLANES * stride)
        above, estimate = address(row, -PLANES * stride), address(row, GUESS * stride)
        below = address(estimate, PLANES * stride if i < m else 0)
        for j in range(0, n, LANES):
            x, z = _image(above, row, j, stride, DOWN), get(estimate, j)
            a, b = get(below, j) - z, get(address(inside, 0), j) * (get(estimate, j + 1) - z)
            length = simd.strip_sign(a, False) + simd.strip_sign(b, False)
            pairing = a * get(row, DOWN * stride + j) + b * get(row, ACROSS * stride + j)
            gap = gap + ((weight * length - pairing) + 0.5 * (x - z) * (x - z))
            square = square + x * x
    return simd.total(gap), simd.total(square)


@subroutine
def _find(parent: Pointer, p: int) -> int:
    while parent[p] != p:  # A parent has a lower index than its child.
        parent[p] = parent[parent[p]]
        p = parent[p]
    return p


@kernel
def flatten(state: Array, parents: Array, sums: Array, problem: Any) -> None:
    """Estimate x by the mean of ``v + div u`` over each region that unsaturated edges connect.

    That is the exact answer once the right edges are at their bounds.
    """
    m, n, stride, weight = problem
    parent, total, size = address(parents, 0), address(sums, 0), address(sums, m * n)
    for i in range(m):
        row = address(state, (i + 1) * PLANES * stride)
        over = address(row, (DOWN - PLANES) * stride)
        root, left = 0, 0.0
        for j in range(n):
            p, right = i * n + j, row[ACROSS * stride + j]
            root = root if (j > 0) & (abs(left) < weight) else p
            parent[p], size[p] = root, 1.0
            total[p] = row[j] + (row[DOWN * stride + j] - over[j]) + (right - left)
            if i > 0 and abs(over[j]) < weight and parent[p - n] != root:
                other = _find(parent, p - n)
                parent[max(root, other)] = min(root, other)
                root = min(root, other)
            left = right
    for p in range(m * n):
        root = parent[p] = parent[parent[p]]
        if root != p:
            total[root] += total[p]
            size[root] += 1.0
    for i in range(m):
        estimate = address(state, ((i + 1) * PLANES + GUESS) * stride)
        for j in range(n):
            root = parent[i * n + j]
            estimate[j] = total[root] / size[root]
