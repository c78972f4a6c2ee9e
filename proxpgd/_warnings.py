"""The library's warnings."""

import sys
import warnings
from types import FrameType

# Once PyTorch's compiler is loaded, a frame of it stands between our own.
_INTERNAL = "proxpgd.", "torch._dynamo."


class ConvergenceWarning(UserWarning):
    """A solver or an iterative operator stopped before it reached its tolerance."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line of the caller's own, however deep in the library this is."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
