"""One hypothesis strategy for each registered operator. Every module here is loaded."""

import importlib
import pkgutil

from verify.strategies.parts import STRATEGIES

for module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{module.name}")

__all__ = ["STRATEGIES"]
