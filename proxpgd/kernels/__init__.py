"""Compiled loops on plain arrays. Private: they know no operator and check no argument."""

import importlib
import os
import threading
from typing import Any

# Held while kernels are imported, loaded or compiled. A fork waits for it, because the child would
# inherit Python's and Numba's locks without the thread that has to release them.
loading = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=loading.acquire, after_in_parent=loading.release, after_in_child=loading.release
    )


class Lazy:
    """A stand-in for a module of this package, which imports it at first use."""

    def __init__(self, module: str) -> None:
        self._module = f"{__name__}.{module}"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Introspection, as by doctest or pickle, is not a use.
            raise AttributeError(name)
        with loading:
            value = getattr(importlib.import_module(self._module), name)
        setattr(self, name, value)
        return value
