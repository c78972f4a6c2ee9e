"""The gradient iteration behind anisotropic total variation on images.

Its flows saturate exactly, so the means over the regions between them give the exact answer. The
sweeps that serve every other grid take seven to forty times as long to come within 1e-6 of it.
"""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from proxpgd._arrays import CACHE_LINE, Array, aligned_zeros
from proxpgd._deadline import poll
from proxpgd.kernels import Lazy
from proxpgd.kernels.runtime import threads
from proxpgd.operators.variation.reports import Report, Reports

if TYPE_CHECKING:
    from proxpgd.kernels.prox import image_flow
else:
    image_flow = Lazy("prox.image_flow")

# Up to this many pixels, a call to the kernel costs too much to make one for each pass.
_SMALL = 1 << 10
# A band has to be this high, and this large, to repay its overlap and the waking of a thread.
_BAND_ROWS, _BAND_PIXELS = 32, 1 << 13
# The most updates of a pixel between two returns to Python, where Ctrl-C can act.
_LONGEST_CALL = 1 << 27


class Start(NamedTuple):
    """A flow within the weight, which is 0 across the border, and a guess at the image."""

    flow: Array
    guess: Array


class Workspace:
    """Lays out the states of one problem, and reads a guess and its gap from their flows."""

    def __init__(self, v: Array, weight: float) -> None:
        self._v, (m, n) = v, v.shape
        self.stride = (n + 2 * CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE
        self.problem = m, n, self.stride, weight
        self._inside = 1.0 * (np.arange(self.stride) < n - 1)
        self._regions = np.empty(v.size, np.intp), np.empty(2 * v.size)

    def new_state(self) -> Array:
        state = aligned_zeros((len(self._v) + 2, image_flow.PLANES, self.stride))
        state[1:-1, image_flow.DATA, : self._v.shape[1]] = self._v
        return state

    def set_flow(self, state: Array, down: Array, across: Array) -> None:
        state[1:-2, image_flow.DOWN, : down.shape[1]] = down
        state[1:-1, image_flow.ACROSS, : across.shape[1]] = across

    def resume(self, state: Array, flow: Array, guess: Array) -> Report:
        """Start from a flow, and report on it with the better of its own guess and this one."""
        n = self._v.shape[1]
        self.set_flow(state, flow[0, :-1], flow[1, :, :-1])
        state[:, image_flow.NEXT_DOWN] = state[:, image_flow.DOWN]
        state[:, image_flow.NEXT_ACROSS] = state[:, image_flow.ACROSS]
        state[1:-1, image_flow.GUESS, :n] = guess
        gap, _ = image_flow.measure(state, self._inside, self.problem)
        if (report := self.read(state)).gap > gap:
            report.x()[...] = guess
            return report._replace(gap=gap)
        return report

    def read(self, state: Array) -> Report:
        image_flow.flatten(state, *self._regions, self.problem)
        gap, square = image_flow.measure(state, self._inside, self.problem)
        guess = state[1:-1, image_flow.GUESS, : self._v.shape[1]]
        planes = state[1:-1, image_flow.DOWN : image_flow.ACROSS + 1, : self._v.shape[1]]
        flow = partial(np.array, planes.swapaxes(0, 1), order="C")
        return Report(lambda: guess, flow, gap, square**0.5)


def iterate(v: Array, weight: float, max_iter: int, start: Start | None = None) -> Reports:
    """Denoise an image that is scaled near 1. Report on a start, then at growing intervals."""
    workspace = Workspace(v, weight)
    bands = min(len(v) // _BAND_ROWS, v.size // _BAND_PIXELS, threads.get_num_threads())
    state = workspace.new_state()
    if start is not None:
        yield 0, workspace.resume(state, *start)
    spare = workspace.new_state() if bands > 1 else state
    rooms = [aligned_zeros((image_flow.ROOM, workspace.stride)) for _ in range(max(bands, 1))]
    against = np.zeros(len(v) + 1)

    # All that changes is bound to the task, as a helper thread may start it late.
    def task(job: tuple[Array, Array, int, int], free: list[Array], *team: Any) -> None:
        source, target, age, count = job
        image_flow.advance(
            source, target, free.pop(), against, age, count, workspace.problem, *team
        )

    depth = max(1, min(image_flow.DEPTH, _LONGEST_CALL // v.size))
    done = age = due = 0
    while done < max_iter:
        poll()
        passes = min(1 + age // (4 * depth), 64) if v.size <= _SMALL else 1
        count = min(passes * depth, max_iter - done)
        run = partial(task, (state, spare, age, count), rooms.copy())
        threads.share(run, bands * threads.BYTES_PER_THREAD)
        state, spare, done = spare, state, done + count
        age = 0 if against.sum() >= 0 else age + count
        if done >= min(due, max_iter):
            yield done, workspace.read(state)
            # This spacing balances the cost of the reports against that of stopping late.
            due = done + int((40 * done) ** 0.5)


def gradient(x: Array) -> Array:
    """Return the differences down and across from each pixel, which are 0 across the border."""
    differences = np.zeros((2, *x.shape))
    np.subtract(x[1:], x[:-1], out=differences[0, :-1])
    np.subtract(x[:, 1:], x[:, :-1], out=differences[1, :, :-1])
    return differences


def divergence(flow: Array) -> Array:
    """Return minus the adjoint of `gradient`, for a flow that is 0 across the border."""
    total: Array = flow[0] + flow[1]
    total[1:] -= flow[0, :-1]
    total[:, 1:] -= flow[1, :, :-1]
    return total


def carrying_weight(v: Array, isotropic: bool) -> float:
    """Return a weight at which a simple flow levels the image: along rows, then down columns."""
    means = v.mean(axis=1)
    across = np.abs((v - means[:, None]).cumsum(axis=1)[:, :-1]).max(initial=0.0)
    down = np.abs((means - means.mean()).cumsum()[:-1]).max(initial=0.0)
    return float(np.hypot(across, down) if isotropic else max(across, down))
