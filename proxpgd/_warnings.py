"""The library's warnings."""

import sys
import warnings
from types import FrameType


class ConvergenceWarning(UserWarning):
    """A solver or an iterative operator stopped before it reached its tolerance."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line of the caller's own, however deep in the library this is."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("proxpgd."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
