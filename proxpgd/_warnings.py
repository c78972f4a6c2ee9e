"""The library's warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

# Once PyTorch's compiler is loaded, a frame of it stands between our own.
_INTERNAL = "proxpgd.", "torch._dynamo."
_WITHHELD: ContextVar[tuple[type[Warning], list[str]] | None] = ContextVar("withheld", default=None)


class ConvergenceWarning(UserWarning):
    """A solver or an iterative operator stopped before it reached its tolerance."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line of the caller's own, however deep in the library this is."""
    held = _WITHHELD.get()
    if held is not None and held[0] is category:
        held[1].append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def withheld(category: type[Warning]) -> Iterator[list[str]]:
    """Collect the messages of one category in place of warning. Other threads still warn."""
    messages: list[str] = []
    token = _WITHHELD.set((category, messages))
    try:
        yield messages
    finally:
        _WITHHELD.reset(token)
