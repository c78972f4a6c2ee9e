"""Attributes that are computed at their first use, for objects that a solve makes many of."""

from functools import cached_property
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    lazy = cached_property
else:

    class lazy:
        """`cached_property` without its checks and, in Python 3.11, one lock for all threads."""

        def __init__(self, method):
            self._method, self._name, self.__doc__ = method, method.__name__, method.__doc__

        def __get__(self, instance, owner):
            if instance is None:
                return self
            value = instance.__dict__[self._name] = self._method(instance)
            return value


__all__ = ["lazy"]
