"""The stored form of an object: a public name and arguments, which outlast any change inside."""

import pkgutil
import sys
from collections.abc import Callable
from typing import Any

# What stands in for a constructor that would refuse some stored arguments. `_migrations` fills it.
builders: dict[str, Callable[..., Any]] = {}


def stored_as(name: str, /, *args: Any, **kwargs: Any) -> Any:
    """Return what ``__reduce__`` must, to pickle an object as a call of ``proxpgd.<name>``."""
    return rebuild, (name, args, kwargs)


def rebuild(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Load a pickle. Stored pickles refer to this function, so it must not move or change."""
    return (builders.get(name) or pkgutil.resolve_name(f"proxpgd.{name}"))(*args, **kwargs)


def public(name: str) -> Any:
    """Return the class that a stored name stands for, or None if the package has none."""
    return getattr(sys.modules["proxpgd"], name, None)


def is_exported(cls: type) -> bool:
    """Return whether a class can be found again by its name, which a user's subclass cannot."""
    return cls.__module__.startswith("proxpgd.")
