"""Primal-dual sweeps for total variation on a grid of any dimension, with channels.

They minimise ``Σ (curvature·x²/2 − linear·x) + Σ |∇x|`` between bounds, by the iteration of
Chambolle and Pock (2011). The grid is cut into rows along one axis. A row of the *state* holds, for
each channel, the planes below and then the flow along each axis, that of the row first. Each plane
ends in padding, and rows of zeros come before the first, which both stand for the border.
"""

from typing import Any

from proxpgd._arrays import Array
from proxpgd.kernels import scheduler, simd
from proxpgd.kernels.jit import kernel, subroutine
from proxpgd.kernels.simd import LANES, Pointer, address

# The image, the extrapolated image, the linear coefficient, and the first flow.
IMAGE, AHEAD, LINEAR, FLOW = range(4)
# The sweeps of one pass through memory, each as close behind the one before as it may be.
DEPTH = 4
# Counters of progress lie a cache line apart.
LINE = 8


@subroutine
def _get(row: Pointer, at: int) -> Any:
    return simd.load(address(row, at), 0, LANES, 0.0)


@subroutine
def _put(row: Pointer, at: int, vector: Any) -> None:
    simd.store(address(row, at), 0, LANES, vector)


@subroutine
def _ascend(row: Pointer, after: Pointer, inside: Pointer, step: float, grid: Any) -> None:
    """Step the flows of a row. ``after`` has the offset of the next row along each further axis."""
    n, stride, channels, lags, isotropic = grid
    size, squares = (FLOW + len(lags)) * stride, address(inside, stride)
    first = 0
    for a in range(len(lags)):
        for c in range(channels):
            ahead = address(row, c * size + AHEAD * stride)
            flow, beyond = address(row, c * size + (FLOW + a) * stride), address(ahead, after[a])
            fresh = a == first and c == 0
            for j in range(0, n, LANES):
                difference = step * (_get(beyond, j) - _get(ahead, j))
                moved = _get(flow, j) + (difference if a else difference * _get(inside, j))
                _put(flow, j, moved)
                _put(squares, j, moved * moved if fresh else _get(squares, j) + moved * moved)
        if a == len(lags) - 1 or not isotropic:  # The flows from `first` to here share a length.
            for j in range(0, n, LANES):
                _put(squares, j, 1.0 / simd.root(simd.maximum(_get(squares, j), 1.0)))
            for b in range(first, a + 1):
                for c in range(channels):
                    flow = address(row, c * size + (FLOW + b) * stride)
                    for j in range(0, n, LANES):
                        _put(flow, j, _get(flow, j) * _get(squares, j))
            first = a + 1


@subroutine
def _ascend_plane(row: Pointer, below: int, inside: Pointer, step: float, grid: Any) -> None:
    """Do the same in a single loop, for two axes and one channel."""
    n, stride, _, _, isotropic = grid
    ahead, across = address(row, AHEAD * stride), address(row, FLOW * stride)
    down = address(across, stride)
    for j in range(0, n, LANES):
        here = _get(ahead, j)
        a = _get(across, j) + step * (_get(ahead, j + 1) - here) * _get(inside, j)
        b = _get(down, j) + step * (_get(ahead, j + below) - here)
        if isotropic:
            shrink = 1.0 / simd.root(simd.maximum(a * a + b * b, 1.0))
            a, b = a * shrink, b * shrink
        else:
            a = simd.minimum(simd.maximum(a, -1.0), 1.0)
            b = simd.minimum(simd.maximum(b, -1.0), 1.0)
        _put(across, j, a)
        _put(down, j, b)


@subroutine
def _descend(row: Pointer, model: Any, step: float, grid: Any) -> None:
    """Step one channel of the image on a row."""
    (n, stride, channels, lags, _), (damping, lower, upper) = grid, model
    size = channels * (FLOW + len(lags)) * stride
    for j in range(0, n, LANES):
        slope = _get(row, LINEAR * stride + j)
        for a in range(len(lags)):
            flow = (FLOW + a) * stride + j
            slope = slope + (_get(row, flow) - _get(row, flow - (lags[a] * size if a else 1)))
        old = _get(row, IMAGE * stride + j)
        new = (old + step * slope) * _get(damping, j)
        new = simd.minimum(simd.maximum(new, _get(lower, j)), _get(upper, j))
        _put(row, IMAGE * stride + j, new)
        _put(row, AHEAD * stride + j, new + (new - old))


@subroutine
def _line(values: Any, index: int) -> Pointer:
    """Point at a row of coefficients, given the first and the distance between two."""
    return address(values[0], index * values[1])


@kernel
def sweep(
    state: Array,
    after: Array,
    work: Array,
    model: Any,
    steps: Any,
    grid: Any,
    progress: Array,
    counters: Array,
    leader: bool,
) -> None:
    """Take iterations. ``steps`` holds their count, the dual step and the primal one, τ.

    ``model`` has rows of ``1 / (1 + τ·curvature)`` and of the two bounds; a single row serves for
    all. ``grid`` is ``(columns, stride, channels, lags, isotropic)``, where ``lags`` counts the
    rows between neighbours along each axis, in rising order.

    A sweep works in place, and needs the one before it to be only the last lag ahead. So threads
    take passes in a pipeline, and the result does not depend on their number.
    """
    (n, stride, channels, lags, _), (count, dual_step, step) = grid, steps
    rows, lag, size = after.shape[0], lags[len(lags) - 1], (FLOW + len(lags)) * stride
    damping = address(model[0], 0), stride * (model[0].shape[0] > 1)
    lower = address(model[1], 0), stride * (model[1].shape[0] > 1)
    upper = address(model[2], 0), stride * (model[2].shape[0] > 1)
    first, offsets = address(state, (lag + 1) * channels * size), address(after, 0)
    inside, done = address(work, 0), address(progress, 0)
    for j in range(stride):
        inside[j] = 1.0 if j < n - 1 else 0.0
    passes = (count + DEPTH - 1) // DEPTH
    for _ in range(passes):
        own = scheduler.add(address(counters, scheduler.FIRST_PHASE), 1)
        if own >= passes:
            break
        depth = min(DEPTH, count - own * DEPTH)
        for front in range(rows + (depth - 1) * lag):
            if own > 0:
                needed = min(front + lag + 1, rows)
                scheduler.wait(address(done, (own - 1) * LINE), needed, scheduler.FOREVER)
            for t in range(depth):
                i = front - t * lag
                if i < 0 or i >= rows:
                    continue
                row, beyond = address(first, i * channels * size), address(offsets, i * len(lags))
                if channels == 1 and len(lags) == 2:
                    _ascend_plane(row, beyond[1], inside, dual_step, grid)
                else:
                    _ascend(row, beyond, inside, dual_step, grid)
                for c in range(channels):
                    at = i * channels + c
                    lines = _line(damping, at), _line(lower, at), _line(upper, at)
                    _descend(address(row, c * size), lines, step, grid)
                if t == depth - 1:
                    scheduler.add(address(done, own * LINE), 1)
    if leader:
        scheduler.wait(address(done, (passes - 1) * LINE), rows, scheduler.FOREVER)
