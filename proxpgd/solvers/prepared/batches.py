"""Many values of some parameters, solved in one kernel on all the threads."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd._parameters import Parameter
from proxpgd.kernels.runtime import threads
from proxpgd.kernels.solve.program import run
from proxpgd.kernels.solve.program.prepared import HEADER
from proxpgd.linalg.core import Core, place_of
from proxpgd.solvers.prepared.arrays import HESSIAN, Slot

# A thread takes about this many multiplications at a time, and at most so many inputs.
_PORTION, _MOST_ENTRIES = 4e5, 1e6


def solve_each(
    core: Core,
    slots: list[Slot],
    values: Mapping[str, Any],
    stacks: Mapping[str, Any],
    count: int,
    most_steps: int,
) -> Array:
    """Return the report on each problem. ``slots`` are those that the stacks fill."""
    w, origin = core.w, place_of(core.w.cost)
    w.new_matrix |= any(slot.kind for slot in slots)
    w.new_hessian |= any(slot.kind == HESSIAN for slot in slots)
    parts = [_places(slot.view) - origin for slot in slots]
    places = np.concatenate([np.zeros(0), *parts])
    width, reports = len(places), np.zeros((count, HEADER + w.both))
    size = int(min(_PORTION / core.step_work, _MOST_ENTRIES / (width + w.both))) + 1
    portions = deque(range(0, count, size))

    def solve(counters: Array, is_leader: bool) -> None:
        mine = core.copy()
        while True:
            try:
                start = portions.popleft()
            except IndexError:
                return
            own = slice(start, stop := min(start + size, count))
            table = np.empty(2 + width + (stop - start) * (width + reports.shape[1]))
            table[:2], table[2 : 2 + width] = (stop - start, width), places
            rows, at = table[2 + width :].reshape(stop - start, -1), 0
            for slot, own_places in zip(slots, parts, strict=True):
                entries = _entries(slot, values, stacks, own)
                rows[:, at : (at := at + len(own_places))] = entries.reshape(len(rows), -1)
            mine.call(run.SOLVE_EACH, most_steps, table)
            reports[own] = rows[:, width:]

    try:
        with np.errstate(all="ignore"):
            threads.share(solve, len(portions) * threads.BYTES_PER_THREAD, join=True)
    finally:
        portions.clear()
    return reports


def _places(view: Any) -> Array:
    """Return where each entry of a view lies in the memory of its workspace."""
    places = np.array(place_of(view))
    for length, stride in zip(view.shape, view.strides, strict=True):
        places = np.add.outer(places, np.arange(length) * (stride // view.itemsize))
    return places.ravel()


def _entries(slot: Slot, values: Mapping[str, Any], stacks: Mapping[str, Any], own: slice) -> Array:
    """Return what fills a slot in some of the problems, stacked."""
    entries, expression = slot.entries or np.asarray, slot.expression
    if isinstance(expression, Parameter) and isinstance(stacks[expression.name], np.ndarray):
        return entries(stacks[expression.name][own])
    names, found, values = stacks.keys() & expression.parameters, [], dict(values)
    for i in range(own.start, own.stop):
        for name in names:
            values[name] = stacks[name][i]
        found.append(entries(expression.evaluate(values)))
    return np.array(found)
