"""The wrapper of constructors, for arguments that are more than numbers.

Labels are checked by `_labels`, and a `Parameter` is recorded by `parametric`.

A traced tensor has no entries to validate or to factorise. So the constructor does not run: the
object becomes a `Deferred`, which remembers the call. A layer makes that call each time that it has
the entries, and so also sees a parameter that an optimiser has changed in place.
"""

import sys
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from proxpgd import _labels
from proxpgd._arrays import Tensor
from proxpgd._foreign import is_live
from proxpgd._imports import sparse
from proxpgd._parameters import Expression, held
from proxpgd._stored import is_exported, public
from proxpgd.linalg.maps import LinearMap
from proxpgd.operators import parametric
from proxpgd.operators.layers import entry
from proxpgd.operators.layers.recipe import signature
from proxpgd.operators.layers.stand_ins import Deferred as Deferred
from proxpgd.operators.layers.stand_ins import holds_live
from proxpgd.operators.parametric import Parametric

_Init = TypeVar("_Init", bound=Callable[..., None])
# A sparse matrix, one of these types or a tuple of them goes straight to the constructor.
_PLAIN = frozenset({np.ndarray, np.float64, float, int, bool, str, type(None), LinearMap})


def multiple(g: Any, factor: Tensor) -> Any:
    """Return an operator or a loss times a tensor."""
    return _stand_in("Scaled", {"g": g, "factor": factor}) if is_live(factor) else g * float(factor)


def took_over(init: Callable[..., None], target: Any, /, *args: Any, **options: Any) -> bool:
    """Finish an object in place of its unwrapped constructor, if its arguments call for that."""
    if _deferred(target, args, options):
        return True
    if live := Expression.in_use and bool(held((*args, *options.values()))):
        parametric.build(init, target, args, options)
    return live


def constructor(init: _Init, *, ours: bool = True) -> _Init:
    """Let a constructor take a `Parameter` and, if it is ours, labels and live tensors too."""

    @entry.untraced
    def general(self: Any, /, *args: Any, **options: Any) -> None:
        if not _deferred(self, args, options):
            labelled = _labels.claim(self, (*args, *options.values()))
            parametric.build(init, self, args, options)
            if labelled:
                _labels.keep(self, init, args, options)

    def method(self: Any, /, *args: Any, **options: Any) -> None:
        if "torch._dynamo" not in sys.modules:
            for x in (*args, *options.values()) if options else args:
                if type(x) not in _PLAIN and (
                    x._source is not None or x._indexes
                    if isinstance(x, Parametric)
                    else not _PLAIN.issuperset(map(type, x))
                    if type(x) is tuple
                    else not sparse.issparse(x)
                ):
                    break
            else:
                return init(self, *args, **options)
        return general(self, *args, **options)

    def of_user(self: Any, /, *args: Any, **options: Any) -> None:
        parametric.build(init, self, args, options)

    return cast(_Init, wraps(init)(method if ours else of_user))


def _deferred(target: Any, args: Any, options: Any) -> bool:
    """Turn an object under construction into a `Deferred`, if an argument is a live tensor."""
    if "torch" not in sys.modules and "jax" not in sys.modules:
        return False
    if not any([holds_live(x) for x in (*args, *options.values())]):  # noqa: C419
        return False
    if not is_exported(cls := type(target)) or public(cls.__name__) is None:
        return False
    _defer(target, args, options)
    return True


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
