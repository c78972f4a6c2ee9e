"""Operators and losses that follow the parameters of a `torch.nn.Module`, even to new tensors.

`torch.func.functional_call`, ``to_empty`` and ``load_state_dict(assign=True)`` put another tensor
under a parameter's name. So a stand-in must learn which module owns its parameter, and by what
name. PyTorch reports only submodules and parameters as they are assigned, and so the stand-in is a
submodule. It has no parameter of its own, which leaves the ``state_dict`` as it was.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from torch.nn import Module, ModuleList
from torch.nn.modules.module import (
    register_module_module_registration_hook,
    register_module_parameter_registration_hook,
)

from proxpgd._arrays import Tensor
from proxpgd.operators.layers import entry
from proxpgd.operators.layers.stand_ins import Deferred, DeferredSum


class Learned(Deferred, Module):  # type: ignore[misc]
    """A `Deferred` that holds, for each tensor whose owner is known, that module and the name."""

    @entry.untraced
    def __init__(self, name: str, arguments: Mapping[str, Any]) -> None:
        Module.__init__(self)
        Deferred.__init__(self, name, arguments)
        self.__dict__["_sources"] = self.__dict__.pop("tensors")

    @property
    def tensors(self) -> tuple[Tensor, ...]:  # type: ignore[override]
        """The tensors as they are now."""
        return tuple([getattr(*x) if type(x) is tuple else x for x in self._sources])

    def follow(self, owner: Module, name: str, parameter: Tensor) -> None:
        """Look this parameter up in its owner from now on, if it is among the tensors."""
        sources = [(owner, name) if x is parameter else x for x in self._sources]
        self.__dict__["_sources"] = tuple(sources)

    def _sum(self, terms: list[Any]) -> DeferredSum:
        return LearnedSum(terms)


class LearnedSum(DeferredSum, Module):  # type: ignore[misc]
    """A sum of losses, whose learned terms are its submodules."""

    def __init__(self, terms: list[Any]) -> None:
        Module.__init__(self)
        DeferredSum.__init__(self, terms)
        self.learned = ModuleList([term for term in terms if isinstance(term, Learned)])

    def _sum(self, terms: list[Any]) -> DeferredSum:
        return LearnedSum(terms)


def _learned_in(module: Module) -> Iterator[Learned]:
    return (one for one in module.modules() if isinstance(one, Learned))


def _on_submodule(parent: Module, name: str, child: Module | None) -> None:
    for g in () if child is None else _learned_in(child):
        if all(type(x) is tuple for x in g._sources):
            continue
        for owner in parent.modules():
            for key, parameter in owner.named_parameters(recurse=False):
                g.follow(owner, key, parameter)


def _on_parameter(owner: Module, name: str, parameter: Tensor) -> None:
    for g in _learned_in(owner):
        g.follow(owner, name, parameter)


register_module_module_registration_hook(_on_submodule)
register_module_parameter_registration_hook(_on_parameter)
