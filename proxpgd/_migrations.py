"""All that pickles of earlier versions need, so that no other module has to know of them.

Importing this module puts three tables into effect:

- `_MOVED` and `_RENAMED` make the private names in old pickles importable again.
- `_ARGUMENTS` mends the arguments of a stored call, where the constructor has become stricter.
- `_ATTRIBUTES` brings up to date an object that was stored as its attributes. Version 1 stored
  every loss so, and all versions store a user's subclass so.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from proxpgd import _stored
from proxpgd.losses.function import Function
from proxpgd.losses.linear_model import LinearModel
from proxpgd.losses.poisson import Poisson

State: TypeAlias = dict[str, Any]

_MOVED = {
    "_linear_map": "linalg.maps",
    "losses.hessians": "linalg.gram",
    **{
        f"operators.penalties.{name}": f"operators.variation.{name}"
        for name in (
            "graph_total_variation",
            "total_variation",
            "total_variation_1d",
            "total_variation_2d",
        )
    },
}
_RENAMED = {("operators.immutable", "_rebuild"): _stored.rebuild}


def _linear_model(state: State) -> State:
    """Version 1 kept only the centred copy of its matrix, and a Hessian in another form."""
    if state.get("_means") is None or "_uncentred" in state:
        return state | {"_constant_hessian": None}
    A, means = state["_map"].matrix, state["_means"]
    if sparse.issparse(A):
        means = sparse.csr_array(np.ones((A.shape[0], 1))) @ sparse.csr_array(means[None])
    return state | {"_constant_hessian": None, "_uncentred": A + means}


_ARGUMENTS: dict[str, Callable[..., Any]] = {}
_ATTRIBUTES: dict[type, Callable[[State], State]] = {
    Function: lambda state: {"_hess": None, "_hessp": None} | state,
    LinearModel: _linear_model,
    Poisson: lambda state: {"_link": "log"} | state,
}


def _set_state(self: Any, stored: Any) -> None:
    """Do what pickle does for a class without ``__setstate__``, but upgrade the state first."""
    state, slots = stored if isinstance(stored, tuple) else (stored, {})
    state = state or {}
    for cls in type(self).__mro__:
        if cls in _ATTRIBUTES:
            state = _ATTRIBUTES[cls](state)
    vars(self).update(state)
    for name, value in slots.items():
        setattr(self, name, value)


def _install() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"proxpgd.{old}"] = import_module(f"proxpgd.{new}")
    for (module, name), value in _RENAMED.items():
        setattr(import_module(f"proxpgd.{module}"), name, value)
    _stored.builders.update(_ARGUMENTS)
    for cls in _ATTRIBUTES:
        cls.__setstate__ = _set_state  # type: ignore[attr-defined]


_install()
