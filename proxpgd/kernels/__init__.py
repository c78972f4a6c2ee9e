"""Compiled loops on plain arrays. Private: they know no operator and check no argument."""

from proxpgd._imports import Module
from proxpgd._imports import loading as loading


class Lazy(Module):
    """A stand-in for a module of this package, which imports it at first use."""

    def __init__(self, module: str) -> None:
        super().__init__(f"{__name__}.{module}")
