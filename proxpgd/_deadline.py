"""How long work is cut short, by the time limit of a solve or by Ctrl-C.

A solve sets a `limit`. Under it, each loop that may run for long calls `poll`, and each long call
into a library goes through `interruptible`. Both raise `TimeLimit`, which only the code that set
the limit catches. So the limit decides where the work ends, and never which work is done.
"""

import atexit
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextvars import ContextVar, copy_context
from math import inf
from typing import Any, TypeVar

T = TypeVar("T")

clock = time.monotonic

# Work may go on for so many seconds past a limit, so that a short step is finished, and not lost.
GRACE = 0.25
# A call that may take so many seconds gets a thread, which costs a thousandth of that.
LONG = 0.1
# The seconds between two looks at the clock. On Windows, Ctrl-C too is seen only then.
_WAKING = 0.02
# Abandoned calls hold memory and cores, so with this many running a new one has to wait.
_MOST_ABANDONED = 4

_cutoff: ContextVar[float | None] = ContextVar("cutoff", default=None)
_abandoned: set[Future[Any]] = set()


class TimeLimit(BaseException):
    """The time is up. Like KeyboardInterrupt, it passes through ``except Exception``."""


class limit:
    """Cut work short `GRACE` seconds after a time on the `clock`, or after now if that is later.

    It holds for this thread alone, and replaces any limit around it. ``limit(inf)`` lifts one.
    """

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline

    def __enter__(self) -> None:
        cutoff = None if self._deadline == inf else max(self._deadline, clock()) + GRACE
        self._token = _cutoff.set(cutoff)

    def __exit__(self, *error: object) -> None:
        _cutoff.reset(self._token)


def poll() -> None:
    """Raise `TimeLimit` if the time is up. Nothing that outlives the solve may be half changed."""
    if (cutoff := _cutoff.get()) is not None and clock() > cutoff:
        raise TimeLimit


def interruptible(seconds: float, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
    """Make a call that may take about this long, in a way that lets the caller stop waiting.

    A long call runs on a thread of its own. If `TimeLimit` or Ctrl-C ends the wait, the call is
    abandoned, and runs on to its end. So it must release the GIL, take no lock, and write to
    nothing that is used afterwards.
    """
    poll()
    # Signals reach only the main thread, so without a limit nothing can stop any other.
    if seconds < LONG or (
        _cutoff.get() is None and threading.current_thread() is not threading.main_thread()
    ):
        return function(*args, **kwargs)
    while len(running := _abandoned.copy()) >= _MOST_ABANDONED:
        wait(running, _WAKING, FIRST_COMPLETED)
        poll()
    # NumPy keeps its error state in the context.
    future, context = Future[T](), copy_context()

    def work() -> None:
        try:
            future.set_result(context.run(function, *args, **kwargs))
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=work, name="proxpgd-call", daemon=True)
    try:
        try:
            thread.start()
        except RuntimeError:  # No thread can start during shutdown.
            work()
        while not wait([future], _WAKING).done:
            poll()
    finally:
        if thread.ident is not None and not future.done():
            _abandoned.add(future)
            future.add_done_callback(_abandoned.discard)
    return future.result()


def _wait_for_abandoned() -> None:
    """OpenBLAS ends its threads at a fork and at exit, which a running call does not survive."""
    while running := {future for future in _abandoned.copy() if not future.done()}:
        wait(running, _WAKING)


def _at_exit() -> None:
    # A script that Ctrl-C has ended dies of the signal, and then no library cleans up.
    dying = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    if not _abandoned or (dying and not hasattr(sys, "ps1") and os.name == "posix"):
        return
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C during the wait does the same.
    _wait_for_abandoned()


def _in_child() -> None:
    """A child has none of the parent's threads, and does not take part in its solve."""
    _abandoned.clear()
    _cutoff.set(None)


atexit.register(_at_exit)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_wait_for_abandoned, after_in_child=_in_child)
