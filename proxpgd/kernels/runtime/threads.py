"""A small thread pool for kernels that release the GIL.

Numba's own threading layers are not all safe under ``fork`` or concurrent calls, so they are not
used.
"""

import ctypes
import operator
import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from queue import SimpleQueue
from typing import TypeVar

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.quota import cpu_quota

T = TypeVar("T")

# A thread takes some 100 microseconds to wake, which this much input repays.
BYTES_PER_THREAD = 1 << 20
LEAST_SHARED = 2 * BYTES_PER_THREAD
_COUNTERS = 8
# A thread that works alone needs no counters, which take longer to make than a short loop to run.
NO_COUNTERS = np.empty(0, np.int64)
# Memory bandwidth, not arithmetic, limits the kernels beyond a few threads.
_MOST_BY_DEFAULT = 8

_limit: int | None = None


class _Role(threading.local):
    """What the current thread is doing, which decides how `jit` runs a kernel for it."""

    is_worker = False
    has_workers = False


role = _Role()


def set_num_threads(count: int | None) -> None:
    """Cap the threads of one call to an operator. Results do not depend on the cap.

    Parameters
    ----------
    count
        At least 1. ``None`` restores the default: ``PROXPGD_NUM_THREADS``, else
        ``OMP_NUM_THREADS``, else the number of usable cores, up to 8. A container's CPU quota
        caps the threads in any case.

    Examples
    --------
    >>> set_num_threads(1)
    >>> get_num_threads()
    1
    >>> set_num_threads(None)
    """
    global _limit
    if count is not None and operator.index(count) < 1:
        raise ValueError(f"the number of threads must be at least 1, got {count}")
    _limit = None if count is None else int(count)


def get_num_threads() -> int:
    """Return the most threads that one call to an operator uses. See `set_num_threads`."""
    global _limit
    if _limit is None:
        _limit = _default_limit()
    return _limit


def _default_limit() -> int:
    if own := os.environ.get("PROXPGD_NUM_THREADS"):
        if not own.isdecimal() or int(own) < 1:
            raise ValueError(f"PROXPGD_NUM_THREADS must be a positive integer, got {own!r}")
        return int(own)
    shared = os.environ.get("OMP_NUM_THREADS", "")
    if shared.isdecimal() and int(shared) >= 1:
        return int(shared)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, cpu_quota(), _MOST_BY_DEFAULT)


def share(task: Callable[[Array, bool], T], size: int, *, join: bool = False) -> T:
    """Run ``task(counters, leader)`` here as the leader, and on workers if ``size`` bytes repay it.

    The task is a kernel that divides its work as `scheduler` describes. In the leader it returns
    only when all the work is done, so nothing here waits for a worker. But one may still hold the
    task's arrays for a while, unless ``join`` is set.
    """
    counters = np.zeros(_COUNTERS, np.int64)
    wanted = size // BYTES_PER_THREAD
    counters[0] = count = min(wanted, get_num_threads(), cpu_quota()) if wanted > 1 else 1
    # A worker with no other core to run on could only take turns with the leader.
    if count == 1 or (cores := _other_cores()) == set():
        counters[0] = 1
        return task(counters, True)
    # The offer is withdrawn at the end, so that a worker that is late holds on to no arrays.
    offered, workers = [partial(task, counters, False)], _pool.workers(count - 1)
    locks = [threading.Lock() for _ in workers]
    for worker, lock in zip(workers, locks, strict=True):
        worker.offer(partial(_help, offered, lock), cores)
    role.has_workers = True
    try:
        result = task(counters, True)
    finally:
        role.has_workers = False
        offered.clear()
    for lock in locks if join else ():
        lock.acquire()
        lock.release()
    return result


def _help(offered: Sequence[Callable[[], object]], lock: threading.Lock) -> None:
    with lock:
        for task in offered:
            task()
            del task


class _Worker:
    """A thread that runs what it is offered."""

    def __init__(self) -> None:
        self._tasks: SimpleQueue[Callable[[], object]] = SimpleQueue()
        self._cores: set[int] = set()
        self._thread = threading.Thread(target=self._serve, name="proxpgd", daemon=True)
        self._thread.start()

    def offer(self, task: Callable[[], object], cores: set[int] | None) -> None:
        if not self._tasks.empty():  # It is behind already.
            return
        if cores and cores != self._cores and self._thread.native_id:
            self._cores = cores
            with suppress(OSError):
                os.sched_setaffinity(self._thread.native_id, cores)
        self._tasks.put(task)

    def _serve(self) -> None:
        role.is_worker = True
        while True:
            # A kernel cannot fail once it runs, and the leader reports what fails before that.
            with suppress(Exception):
                self._tasks.get()()


class _Pool:
    """Workers, which start on demand."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._workers: list[_Worker] = []

    def workers(self, count: int) -> list[_Worker]:
        if len(self._workers) < count:
            with self._lock, suppress(RuntimeError):  # No thread can start during shutdown.
                while len(self._workers) < count:
                    self._workers.append(_Worker())
        return self._workers[:count]


def _other_cores() -> set[int] | None:
    """Return the usable cores other than the caller's, where the system tells.

    Under a hypervisor, Linux often wakes a thread on its waker's core, where the two take turns.
    """
    if sys.platform != "linux":
        return None
    return os.sched_getaffinity(0) - {_libc().sched_getcpu()}


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.PyDLL(None)


def _new_pool() -> None:
    global _pool
    _pool = _Pool()


_pool = _Pool()
if hasattr(os, "register_at_fork"):  # A child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_new_pool)
