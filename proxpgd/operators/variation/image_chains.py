"""Anisotropic total variation by exact solves along columns and rows in turn.

A gradient step couples neighbouring pixels, and one of these a whole row. It costs far more,
which pays on thin images with long flat regions: twofold at eight rows, and far more at four.
"""

from math import log, sqrt

import numpy as np

from proxpgd._arrays import Array
from proxpgd._deadline import poll
from proxpgd.linalg.momentum import Momentum
from proxpgd.operators.variation.image_dual import Start, Workspace
from proxpgd.operators.variation.reports import Reports
from proxpgd.operators.variation.total_variation_1d import TotalVariation1D

# The time of an iteration, in gradient steps.
COST = 20
# An image is thin if one side is this many times the other.
THIN = 4
# Up to this many pixels, the calls cost more than the iterations that they save.
_SMALL = 1 << 10
# Regions grow long once the weight is this many times the mean difference of neighbours. Above
# this many rows, the weight has to grow with them.
_HEAVY, _FEW_ROWS = 3.0, 24


def suits(v: Array, weight: float) -> bool:
    """Say whether this is likely to beat the gradient iteration."""
    m, n = v.shape
    if n < THIN * m or v.size <= _SMALL:
        return False
    return m == 2 or weight > _HEAVY * max(1, m / _FEW_ROWS) * float(np.abs(np.diff(v)).mean())


def iterate(
    v: Array, weight: float, max_iter: int, goal: float, start: Start | None = None
) -> Reports:
    """Minimise over each flow in turn, with momentum on the second (Chambolle and Pock, 2015).

    Reports are costly, so they come sparsely until the gap nears the goal.
    """
    workspace, chain = Workspace(v, weight), TotalVariation1D(weight)
    state, turned = workspace.new_state(), np.empty(v.shape[::-1])
    # What the flow across adds to each pixel: now, and with momentum.
    across, ahead, lifted = np.zeros((3, *v.shape))
    if start is not None:
        yield 0, workspace.resume(state, *start)
        across = np.diff(start.flow[1], prepend=0.0)
        ahead = across.copy()
    momentum, due, first_gap = Momentum(), 0, 0.0
    for done in range(1, max_iter + 1):
        poll()
        turned[...] = np.add(v, ahead, out=lifted).T
        columns = chain._prox_stack(turned, 1.0)
        lifted[...] = columns.T
        lifted -= ahead
        rows = chain._prox_stack(lifted, 1.0)
        before, across = across, rows - lifted
        move = np.subtract(across, before, out=before)
        ahead -= across
        # BLAS would start threads for this product, which then compete with the kernel's.
        momentum.advance(restart=np.einsum("ij,ij->", ahead, move) > 0)
        move *= momentum.share()
        np.add(across, move, out=ahead)
        if done >= min(due, max_iter):
            down = row_flow(columns, columns - turned, weight).T
            workspace.set_flow(state, down, row_flow(rows, across, weight))
            yield done, (report := workspace.read(state))
            first_gap = first_gap or report.gap
            due = done + _wait(done, first_gap, report.gap, goal)


def _wait(done: int, first_gap: float, gap: float, goal: float) -> int:
    """Return half the iterations that the goal needs at the mean rate so far, within limits."""
    needed = log(gap / goal) / log(first_gap / gap) if 0 < goal < gap < first_gap / 2 else 0.0
    return int(max(sqrt(done), done * min(needed / 2, 1.0)))


def row_flow(x: Array, added: Array, weight: float) -> Array:
    """Return the flow along each row that adds this much, exactly at its bound where x jumps."""
    jumps = np.diff(x)
    carried = added[:, :-1].cumsum(axis=1).clip(-weight, weight)
    return np.where(jumps == 0, carried, np.copysign(weight, jumps))
