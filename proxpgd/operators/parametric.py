"""Losses and operators that hold a `Parameter`, and how they are built again for other values."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple, TypeAlias

from proxpgd._labels import Labels
from proxpgd._parameters import Expression, Parameter, as_expression, by_name, copied, held, mapped
from proxpgd._stored import is_exported, public, stored_as
from proxpgd._validate import EmptySet

# For each object that `rebuilt` has met, by its id: the values of its last version, and that one.
Versions: TypeAlias = dict[int, tuple[list[Any], Any]]


class Source(NamedTuple):
    """The call that built an object. ``cls`` is None if only a base class saw the parameters."""

    cls: Any
    args: tuple[Any, ...]
    options: dict[str, Any]
    parameters: tuple[Parameter, ...]

    def stored(self, protocol: Any) -> Any:
        """Serve as ``__reduce_ex__``."""
        return stored_as(self.cls.__name__, *self.args, **self.options)


class Parametric:
    """What losses, operators and `Composed` terms keep of the parameters that they were given."""

    _generic_base = True

    # The expression that was given for each argument. It is empty if only the objects among the
    # arguments hold parameters, and None if there is no parameter at any depth.
    _given: dict[str, Expression] | None = None
    _source: Source | None = None
    # The labels of the arguments that were pandas objects.
    _indexes: Labels = ()

    def _checked_matrices(self) -> dict[str, Any]:
        """Return the arguments that are not copied, each in a form that saves checking it again."""
        return {}

    def _take_caches(self, earlier: Any) -> None:
        """Take over from an earlier version whatever the new arguments leave true."""


def parameters_in(items: Any) -> list[Parameter]:
    """Return the distinct parameters of some expressions and objects, and of lists of those."""
    found: dict[int, Parameter] = {}
    for x in held(items, Expression | Parametric):
        if isinstance(x, Expression):
            found |= x._leaves
        elif x._source is not None:
            found |= {id(parameter): parameter for parameter in x._source.parameters}
    return list(found.values())


def build(init: Callable[..., None], target: Any, args: Any, options: Any) -> None:
    """Run a constructor on the values of its parameters, and record how it was called."""
    if not (Expression.in_use and (parameters := parameters_in((*args, *options.values())))):
        init(target, *args, **options)
        return

    def first(x: Any) -> Any:
        return x._argument(None) if isinstance(x, Expression) else x

    init(target, *mapped(first, args), **{name: mapped(first, x) for name, x in options.items()})
    cls, shared, given = type(target), target._checked_matrices(), {}

    def kept(name: str | None, x: Any) -> Any:
        if name is not None and held([x]) and not held([x], Parametric):
            with suppress(ValueError):  # A ragged list is no array.
                given[name] = as_expression(x)
        return x if name in shared else mapped(copied, x)

    source = Source(
        cls if inspect.unwrap(cls.__init__) is inspect.unwrap(init) else None,
        tuple(map(kept, _names(init, len(args)), args)),
        {name: kept(name, x) for name, x in options.items()},
        tuple(parameters),
    )
    vars(target).update(_given=given, _source=source)
    if source.cls is not None and is_exported(cls) and public(cls.__name__) is not None:
        vars(target)["__reduce_ex__"] = source.stored


def parameters_of(*terms: Any) -> dict[str, Parameter]:
    """Return the parameters of a problem by name, or raise if one could not take a new value."""
    for term in held(terms, Parametric):
        if (source := term._source) is not None and source.cls is not None:
            parameters_of(*source.args, *source.options.values())
        elif source is not None or parameters_in(vars(term).values()):
            raise TypeError(
                f"{type(term).__name__} holds a Parameter that was no argument of an __init__ in "
                "its class body, so it cannot be built again for a new value; make it one"
            )
    return by_name(parameters_in(terms))


def rebuilt(term: Any, values: Mapping[str, Any], versions: Versions | None = None) -> Any:
    """Return an object, or a list of them, for a clean value of each of its parameters.

    A part is reused if its parameters have the very values that they were made with, or that they
    had when the part was last built with the same ``versions``.
    """
    if type(term) is list or type(term) is tuple:
        return type(term)([rebuilt(x, values, versions) for x in term])
    if isinstance(term, Expression):
        return term._argument(values)
    if not isinstance(term, Parametric) or (source := term._source) is None:
        return term
    versions = {} if versions is None else versions
    before, last = versions.get(id(term)) or ([p.value for p in source.parameters], term)
    now = [values[p.name] for p in source.parameters]
    changed = {id(p) for p, a, b in zip(source.parameters, before, now, strict=True) if a is not b}
    if not changed:
        return last
    arguments = (*source.args, *source.options.values())
    for part in held(arguments, Parametric):  # Each of them names its own parameter in an error.
        rebuilt(part, values, versions)
    checked, cls = last._checked_matrices(), source.cls

    def argument(name: str | None, x: Any) -> Any:
        if name and name in checked and changed.isdisjoint(map(id, parameters_in([x]))):
            return checked[name]
        return rebuilt(x, values, versions)

    try:
        args = tuple(map(argument, _names(cls.__init__, len(source.args)), source.args))
        options = {name: argument(name, x) for name, x in source.options.items()}
        new = cls.__new__(cls, *args, **options)
        if term._indexes:  # They have been checked, and stay as they are.
            vars(new)["_indexes"] = term._indexes
        new.__init__(*args, **options)
    except (ValueError, TypeError) as error:
        own = [p for p in parameters_in(held(arguments)) if id(p) in changed]
        names = " and ".join(repr(p.name) for p in own or source.parameters if id(p) in changed)
        if isinstance(error, EmptySet):
            raise EmptySet(f"for this value of {names}, {error.args[0]}") from None
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"the new value of the parameter {names} is refused: {error}") from None
    if is_exported(cls):
        new._take_caches(last)
    versions[id(term)] = now, new
    return new


@cache
def _names(init: Callable[..., None], count: int) -> list[str | None]:
    """Return the names of so many positional arguments, with None for those in ``*args``."""
    _, *slots = inspect.signature(init).parameters.values()
    names = [slot.name for slot in slots if slot.kind < slot.VAR_POSITIONAL]
    return [*names, *[None] * count][:count]
