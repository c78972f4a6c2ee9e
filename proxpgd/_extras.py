"""Import optional libraries, with an error that names the extra."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Return a module that one of the package's extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which proxpgd[{extra}] installs: "
            f'run pip install ".[{extra}]" in a clone of proxpgd'
        ) from error
