"""Objects that are fixed once built, and that print and pickle as the call that builds them."""

import inspect
from typing import TYPE_CHECKING, Any

import numpy as np

from proxpgd._stored import is_exported, rebuild, stored_as

_rebuild = rebuild  # Pickles of version 1 call it by this name.
_LONGEST_PRINTED_ARRAY = 100


class Immutable:
    """Attributes can be set once. Each argument of ``__init__`` is kept under its own name."""

    _generic_base = True

    if not TYPE_CHECKING:  # A type checker would take this as leave to set any attribute.

        def __setattr__(self, name: str, value: object) -> None:
            cls = type(self)
            trait = name[0] != "_" and hasattr(cls, name) and is_exported(cls)
            if trait or name in self.__dict__:
                self.__delattr__(name)
            object.__setattr__(self, name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(
            f"cannot change {name!r}: {type(self).__name__} is immutable, so build a new one"
        )

    def _call(self) -> inspect.BoundArguments | None:
        """Return the arguments that build this object, or None if it has not kept them."""
        builder: Any = type(self).__init__
        bound = (lambda: None) if builder is object.__init__ else builder.__get__(self)
        signature = inspect.signature(bound)
        if not all(hasattr(self, name) for name in signature.parameters):
            return None
        call = signature.bind_partial()
        call.arguments.update({name: getattr(self, name) for name in signature.parameters})
        return call

    def __repr__(self) -> str:
        if (call := self._call()) is None:
            return f"{type(self).__name__}(...)"
        texts: list[str] = []
        for name, value in call.arguments.items():
            slot = call.signature.parameters[name]
            if slot.kind is slot.VAR_POSITIONAL:
                texts.extend(map(_text, value))
            elif slot.kind is not slot.KEYWORD_ONLY or _text(value) != _text(slot.default):
                texts.append(f"{name}={_text(value)}")
        return f"{type(self).__name__}({', '.join(texts)})"

    def __reduce_ex__(self, protocol: Any) -> Any:
        # The library's own classes are stored as a public name and arguments, which outlast any
        # change to their insides. A user's class may keep other things under those names.
        if is_exported(type(self)) and (call := self._call()) is not None:
            return stored_as(type(self).__name__, *call.args, **call.kwargs)
        return super().__reduce_ex__(protocol)


def _text(value: object) -> str:
    if isinstance(value, np.ndarray):
        small = value.size <= _LONGEST_PRINTED_ARRAY
        return repr(value.tolist()) if small else f"<array of shape {value.shape}>"
    return " ".join(repr(value).split())
