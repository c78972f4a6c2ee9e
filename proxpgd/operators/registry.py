"""The names under which operators are listed and verified."""

import re
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import TypeVar

from proxpgd.operators.base import Operator
from proxpgd.operators.base import registered as _classes

OperatorClass = TypeVar("OperatorClass", bound=type[Operator])

registry: Mapping[str, type[Operator]] = MappingProxyType(_classes)


def register(name: str) -> Callable[[OperatorClass], OperatorClass]:
    """Return a class decorator that enters an operator in `registry`.

    Parameters
    ----------
    name
        A snake_case name that no other class has. Defining the same class again, as a notebook
        does, replaces it.
    """
    if not isinstance(name, str):
        raise TypeError(f'register takes a name, as in @register("my_set"), got {name!r}')
    if not re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", name):
        raise ValueError(f"an operator's name must be snake_case, got {name!r}")

    def enter(cls: OperatorClass) -> OperatorClass:
        if not (isinstance(cls, type) and issubclass(cls, Operator)):
            raise TypeError(f"only subclasses of Operator can be registered, got {cls!r}")
        known = _classes.get(name, cls)
        if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
            raise ValueError(f"the name {name!r} is taken by {known.__name__}; choose another")
        _classes[name] = cls
        return cls

    return enter
