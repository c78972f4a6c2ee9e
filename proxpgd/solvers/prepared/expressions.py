"""The arithmetic of `rows` on whole stacks of values, and its derivatives.

Every array here has a first axis that counts the problems, whose length is 1 if they share it.
"""

import operator
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from proxpgd._arrays import Array, Shape
from proxpgd._parameters import Expression, Parameter, _call_with, held
from proxpgd.solvers.prepared.rows import NotFlat

# The derivative of each entrywise function in each of its operands, given their values.
_SLOPES: dict[Any, Callable[..., tuple[Any, ...]]] = {
    operator.add: lambda a, b: (1.0, 1.0),
    operator.sub: lambda a, b: (1.0, -1.0),
    operator.mul: lambda a, b: (b, a),
    operator.neg: lambda a: (-1.0,),
}
# A part that is used twice is computed twice here, so a caller's long formula is refused.
_DEEPEST = 8


class Stacked(NamedTuple):
    """A value, and its derivative in some parameters.

    ``push(changes)`` returns its change, given theirs by name. ``pull(u, gradients)`` adds to
    theirs, given the gradient in the value.
    """

    value: Array
    push: Callable[[Mapping[str, Array]], Any] = lambda changes: 0.0
    pull: Callable[[Array, dict[str, Array]], None] = lambda u, gradients: None
    moves: bool = False


def stacked(e: Any, known: Mapping[str, Any], wanted: Any = (), depth: int = 0) -> Stacked:
    """Evaluate an expression or a constant, or raise NotFlat. ``wanted`` names parameters."""
    if not isinstance(getattr(e, "value", e), np.ndarray | np.generic | float | int):
        raise NotFlat
    if not isinstance(e, Expression):
        return Stacked(np.asarray(e)[None])
    if isinstance(e, Parameter):
        value = known[e.name] if e.name in known else e.value[None]
        if e.name not in wanted:
            return Stacked(value)
        return Stacked(value, operator.itemgetter(e.name), partial(_add, e.name), True)
    if depth == _DEEPEST:
        raise NotFlat
    function, args = e._function, e._args
    if function in _SLOPES:
        return _entrywise(function, [stacked(x, known, wanted, depth + 1) for x in args], e.ndim)
    if len(inner := held((*args, *e._options.values()))) != 1:
        raise NotFlat
    part = stacked(inner[0], known, wanted, depth + 1)
    if function is operator.matmul and type(M := args[0]) is np.ndarray and e.ndim == 2:
        return _through(part, M @ part.value, lambda d: M @ d, lambda u: M.T @ u)
    is_method = isinstance(function, operator.methodcaller)
    if is_method and function.__reduce__()[1] == ("sum",) and not part.moves:
        return Stacked(part.value.reshape(len(part.value), -1).sum(axis=1))
    if function is np.concatenate or (is_method and function.__reduce__()[1][:1] == ("reshape",)):
        return _rearranged(part, partial(_call_with, function, args, e._options))
    raise NotFlat


def _add(name: str, u: Array, gradients: dict[str, Array]) -> None:
    gradients[name] = gradients[name] + u if name in gradients else u


def aligned(x: Any, ndim: int) -> Any:
    """Return a stack of arrays with so many axes, as broadcasting would have them."""
    return x.reshape(len(x), *[1] * (ndim + 1 - x.ndim), *x.shape[1:]) if np.ndim(x) else x


def summed(u: Array, shape: Shape) -> Array:
    """Return the transpose of broadcasting a stack of this shape."""
    lengths = shape[0], *[1] * (u.ndim - len(shape)), *shape[1:]
    axes = tuple([i for i, length in enumerate(lengths) if length != u.shape[i]])
    return np.asarray(u.sum(axes) if axes else u).reshape(shape)


def _times(d: Any, slope: Any) -> Any:
    """An infinite weight counts for nothing where nothing changes."""
    return d * slope if type(slope) is float else np.where(d == 0, 0.0, d * slope)


def _entrywise(function: Any, parts: list[Stacked], ndim: int) -> Stacked:
    values = [aligned(part.value, ndim) for part in parts]
    pairs = [pair for pair in zip(parts, _SLOPES[function](*values), strict=True) if pair[0].moves]
    value = function(*values)

    def push(changes: Mapping[str, Array]) -> Any:
        terms = (_times(aligned(part.push(changes), ndim), slope) for part, slope in pairs)
        return sum(terms, np.zeros(value.shape))

    def pull(u: Array, gradients: dict[str, Array]) -> None:
        for part, slope in pairs:
            part.pull(summed(_times(u, slope), part.value.shape), gradients)

    return Stacked(value, push, pull, bool(pairs))


def _through(part: Stacked, value: Array, push: Any, pull: Any) -> Stacked:
    """Return an affine function of a part."""
    if not part.moves:
        return Stacked(value)
    return Stacked(
        value,
        lambda changes: push(part.push(changes)),
        lambda u, gradients: part.pull(pull(u), gradients),
        True,
    )


def _rearranged(part: Stacked, function: Callable[[Array], Array]) -> Stacked:
    """Apply a function that puts each entry in one place, and may put constants beside them."""
    count, *shape = part.value.shape
    rest = function(np.zeros(shape))
    numbered = function(np.arange(1.0, np.prod(shape) + 1).reshape(shape))
    sources = np.where(numbered == rest, 0.0, numbered).ravel()
    places = np.flatnonzero(sources)[np.argsort(sources[sources != 0])]

    def push(d: Array) -> Array:
        whole = np.zeros((count, rest.size))
        whole[:, places] = d.reshape(count, -1)
        return whole.reshape(count, *rest.shape)

    def pull(u: Array) -> Array:
        return u.reshape(count, -1)[:, places].reshape(part.value.shape)

    return _through(part, push(part.value) + rest, push, pull)
