"""Operators and losses whose parameters are tensors that carry derivatives.

A traced tensor has no entries to validate or to factorise. So the constructor does not run: the
object becomes a `Deferred`, which remembers the call. A layer makes that call each time that it has
the entries, and so also sees a parameter that an optimiser has changed in place.
"""

import sys
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, TypeVar, cast

from proxpgd._arrays import Tensor
from proxpgd._foreign import is_live
from proxpgd._stored import is_exported, public
from proxpgd.operators.layers import entry
from proxpgd.operators.layers.recipe import signature
from proxpgd.operators.layers.stand_ins import Deferred as Deferred
from proxpgd.operators.layers.stand_ins import holds_live

_Init = TypeVar("_Init", bound=Callable[..., None])


def multiple(g: Any, factor: Tensor) -> Any:
    """Return an operator or a loss times a tensor."""
    return _stand_in("Scaled", {"g": g, "factor": factor}) if is_live(factor) else g * float(factor)


def took_over(target: Any, /, *args: Any, **options: Any) -> bool:
    """Turn an object under construction into a `Deferred`, if its arguments call for that."""
    if "torch" not in sys.modules and "jax" not in sys.modules:
        return False
    if not any([holds_live(x) for x in (*args, *options.values())]):  # noqa: C419
        return False
    if not is_exported(cls := type(target)) or public(cls.__name__) is None:
        return False
    _defer(target, args, options)
    return True


def deferrable(init: _Init) -> _Init:
    """Let a constructor take tensors that carry derivatives."""

    @wraps(init)
    def method(self: Any, /, *args: Any, **options: Any) -> None:
        if not took_over(self, *args, **options):
            init(self, *args, **options)

    return cast(_Init, entry.untraced(method))


@entry.untraced
def _defer(target: Any, args: Any, options: Any) -> None:
    name = type(target).__name__
    deferred = _stand_in(name, signature(public(name)).bind(*args, **options).arguments)
    object.__setattr__(target, "__class__", type(deferred))
    vars(target).update(vars(deferred))


@entry.untraced
def _stand_in(name: str, arguments: Mapping[str, Any]) -> Deferred:
    """Return a `Deferred`, which is also a module if it holds the parameters of one."""
    if (torch := sys.modules.get("torch")) is not None:
        given = [x if isinstance(x, list | tuple) else [x] for x in arguments.values()]
        kinds = {kind for group in given for kind in map(type, group)}
        if any(issubclass(kind, torch.nn.Parameter | torch.nn.Module) for kind in kinds):
            from proxpgd.operators.layers.torch_module import Learned

            return Learned(name, arguments)
    return Deferred(name, arguments)
