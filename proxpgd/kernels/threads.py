"""A small thread pool for kernels that release the GIL.

Numba's own threading layers are not all safe under ``fork`` or concurrent calls, so they are not
used.
"""

import operator
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

# A thread takes some 30 microseconds to wake, which this many entries repay.
ENTRIES_PER_THREAD = 1 << 18
# Memory bandwidth, not arithmetic, limits the kernels beyond a few threads.
_MOST_BY_DEFAULT = 8

_limit: int | None = None
_pool: ThreadPoolExecutor


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(thread_name_prefix="proxpgd")  # Its threads start on demand.


_new_pool()
if hasattr(os, "register_at_fork"):  # A child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_new_pool)


def set_num_threads(count: int | None) -> None:
    """Cap the threads of one call to an operator. Results do not depend on the cap.

    Parameters
    ----------
    count
        At least 1. ``None`` restores the default: ``PROXPGD_NUM_THREADS``, else
        ``OMP_NUM_THREADS``, else the number of usable cores, up to 8.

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
    return min(cores or 1, _MOST_BY_DEFAULT)


def split(task: Callable[[int, int], T], units: int, entries: int) -> list[T]:
    """Run ``task(start, stop)`` on consecutive parts of ``range(units)``, and list the results.

    ``entries`` is the size of the whole job, which decides how many threads are worth waking.
    """
    parts = min(entries // ENTRIES_PER_THREAD, units)
    if parts < 2 or (parts := min(parts, get_num_threads())) < 2:
        return [task(0, units)]
    first, *others = [(units * i // parts, units * (i + 1) // parts) for i in range(parts)]
    futures = [_submit(task, *part) for part in others]
    results = [task(*first)]
    for future, part in zip(futures, others, strict=True):
        # A part that no thread has begun is done here, so a busy pool holds nobody up.
        results.append(task(*part) if future.cancel() else future.result())
    return results


def _submit(task: Callable[[int, int], T], start: int, stop: int) -> Future[T]:
    try:
        return _pool.submit(task, start, stop)
    except RuntimeError:  # The interpreter is shutting down.
        return Future()
