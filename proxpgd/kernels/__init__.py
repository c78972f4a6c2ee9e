"""Compiled loops on plain arrays. Private: they know no operator and check no argument."""

import importlib
from typing import Any


class Lazy:
    """A stand-in for a module of this package, which imports it (and Numba) at first use."""

    def __init__(self, module: str) -> None:
        self._module = f"{__name__}.{module}"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Introspection, as by doctest or pickle, is not a use.
            raise AttributeError(name)
        value = getattr(importlib.import_module(self._module), name)
        setattr(self, name, value)
        return value
