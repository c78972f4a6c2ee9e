"""Primal-dual sweeps for total variation denoising on a graph (Pock and Chambolle, 2011)."""

from math import sqrt

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.jit import kernel


@kernel
def sweep(nodes: Array, flow: Array, edges: Array, limits: Array, count: int, step: float) -> None:
    """Take iterations with this primal step.

    ``nodes`` stacks the data, x, the extrapolated x, and zeros to work in, with a row for each node
    and a column for each channel. ``limits`` has, for each edge, its weight and the sum of the
    degrees at its ends, which sets its dual step.
    """
    channels = nodes.shape[2]
    for _ in range(count):
        for e in range(edges.shape[0]):
            i, j, weight = edges[e, 0], edges[e, 1], limits[e, 0]
            dual_step, squares = 1.0 / (step * limits[e, 1]), 0.0
            for c in range(channels):
                flow[e, c] += dual_step * (nodes[2, j, c] - nodes[2, i, c])
                squares += flow[e, c] * flow[e, c]
            length = sqrt(squares)
            shrink = weight / length if length > weight else 1.0
            for c in range(channels):
                flow[e, c] *= shrink
                nodes[3, i, c] += flow[e, c]
                nodes[3, j, c] -= flow[e, c]
        for i in range(nodes.shape[1]):
            for c in range(channels):
                move = step / (1.0 + step) * (nodes[0, i, c] + nodes[3, i, c] - nodes[1, i, c])
                nodes[1, i, c] += move
                nodes[2, i, c], nodes[3, i, c] = nodes[1, i, c] + move, 0.0
