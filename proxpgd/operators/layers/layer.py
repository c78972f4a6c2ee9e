"""`Layer`: a function of NumPy arrays with its derivatives, which either library can then call.

Nothing here knows a library. `in_jax` and `in_torch` turn a `Layer` and its `Derivative` into
operations, and use the rules here for batches and for second derivatives.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from proxpgd._arrays import Array, Shape, Tensor, namespace
from proxpgd.operators.derivatives.linearized import Map

Flags: TypeAlias = tuple[bool, ...]
Formula: TypeAlias = Callable[..., Any]


class Spec(NamedTuple):
    """An array without its entries."""

    shape: Shape
    dtype: Any


class Layer:
    """Its first output is the result. Any others only serve the derivatives."""

    outputs = 1

    def specs(self, inputs: Sequence[Spec]) -> list[Spec]:
        """Describe the outputs."""
        raise NotImplementedError

    def evaluate(self, inputs: Sequence[Array]) -> list[Array]:
        """Return the outputs, as new arrays of the types that `specs` gives."""
        raise NotImplementedError

    def linearize(self, inputs: Sequence[Array], outputs: Sequence[Array], wanted: Flags) -> Map:
        """Return the map from a list with a change of each wanted input to that of the result."""
        raise NotImplementedError

    def require_derivatives(self, wanted: Flags) -> None:
        """Raise TypeError if a wanted input has no derivative."""

    def formula(self, library: Any) -> Formula | None:
        """Return the result as tensor code, if that exists. It gives the second derivatives."""
        return None

    def mapped(self, batched: Flags) -> "Layer":
        """Return the layer whose outputs, and some of whose inputs, have a new first axis."""
        return Mapped(self, batched)


class Mapped(Layer):
    """A layer on each member of a batch in turn."""

    def __init__(self, layer: Layer, batched: Flags) -> None:
        self._layer, self._batched, self.outputs = layer, batched, layer.outputs

    def _count(self, inputs: Sequence[Any]) -> Any:
        """Return the size of the batch, which may be symbolic."""
        return inputs[self._batched.index(True)].shape[0]

    def _member(self, inputs: Sequence[Array], i: int) -> list[Array]:
        return [x[i, ...] if own else x for x, own in zip(inputs, self._batched, strict=True)]

    def specs(self, inputs: Sequence[Spec]) -> list[Spec]:
        member = [
            Spec(x.shape[own:], x.dtype) for x, own in zip(inputs, self._batched, strict=True)
        ]
        return [Spec((self._count(inputs), *x.shape), x.dtype) for x in self._layer.specs(member)]

    def evaluate(self, inputs: Sequence[Array]) -> list[Array]:
        if not (count := self._count(inputs)):
            return [np.empty(*x) for x in self.specs([Spec(x.shape, x.dtype) for x in inputs])]
        results = [self._layer.evaluate(self._member(inputs, i)) for i in range(count)]
        return [np.stack(parts) for parts in zip(*results, strict=True)]

    def linearize(self, inputs: Sequence[Array], outputs: Sequence[Array], wanted: Flags) -> Map:
        maps = [
            self._layer.linearize(self._member(inputs, i), [x[i, ...] for x in outputs], wanted)
            for i in range(self._count(inputs))
        ]
        shared = [not own for own in chosen(self._batched, wanted)]

        def push(changes: list[Array]) -> Array:
            pairs = list(zip(changes, shared, strict=True))
            each = ([d if same else d[i, ...] for d, same in pairs] for i in range(len(maps)))
            return np.array([one.push(own) for one, own in zip(maps, each, strict=True)])

        def pull(u: Array) -> list[Array]:
            parts = zip(*(one.pull(u[i, ...]) for i, one in enumerate(maps)), strict=True)
            pairs = zip(parts, shared, strict=True)
            return [np.sum(part, 0) if same else np.array(part) for part, same in pairs]

        return Map(push, pull)

    def require_derivatives(self, wanted: Flags) -> None:
        self._layer.require_derivatives(wanted)

    def formula(self, library: Any) -> Formula | None:
        inner, axes = self._layer.formula(library), tuple([0 if b else None for b in self._batched])
        return inner and library.vmap(inner, axes)


@dataclass(frozen=True)
class Derivative:
    """The derivative of a layer in some inputs, as a function that is linear in its last arguments.

    The arguments are the layer's inputs, its outputs, and then a change of each wanted input or, in
    ``reverse``, of the result. Those changes have ``copies`` further axes in front.
    """

    layer: Layer
    wanted: Flags
    reverse: bool = False
    copies: int = 0

    @property
    def T(self) -> "Derivative":
        """The transpose."""
        return replace(self, reverse=not self.reverse)

    def split(self, arguments: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        """Return the inputs, the outputs and the changes."""
        n, m = len(self.wanted), len(self.wanted) + self.layer.outputs
        return list(arguments[:n]), list(arguments[n:m]), list(arguments[m:])

    def specs(self, arguments: Sequence[Any]) -> list[Spec]:
        """Describe the results."""
        inputs, outputs, changes = self.split(arguments)
        models = chosen(inputs, self.wanted) if self.reverse else outputs[:1]
        return [Spec((*changes[0].shape[: self.copies], *x.shape), x.dtype) for x in models]

    def evaluate(self, arguments: Sequence[Array]) -> list[Array]:
        """Return the change of the result or, in reverse, of each wanted input."""
        (inputs, outputs, changes), specs = self.split(arguments), self.specs(arguments)
        if not (outputs[0].size and changes[0].size + (not self.copies)):
            return [np.zeros(*spec) for spec in specs]
        with np.errstate(all="ignore"):
            linear = self.layer.linearize(inputs, outputs, self.wanted)

            def apply(own: list[Array]) -> Any:
                return linear.pull(own[0]) if self.reverse else [linear.push(own)]

            if not self.copies:
                pairs = zip(apply(changes), specs, strict=True)
                return [_own_array(x, spec, changes) for x, spec in pairs]
            results = [np.empty(*spec) for spec in specs]
            for i in np.ndindex(changes[0].shape[: self.copies]):
                for whole, x in zip(
                    results, apply([np.asarray(d[i]) for d in changes]), strict=True
                ):
                    whole[i] = np.reshape(x, whole.shape[self.copies :])
            return results

    def batched(
        self, arguments: Sequence[Tensor], axes: Sequence[int | None], size: int
    ) -> tuple["Derivative", list[Tensor], int]:
        """Return the derivative and its arguments for a batch, and the axis of its results."""
        (inputs, outputs, changes), (own, *others) = self.split(arguments), self.split(axes)
        if all(axis is None for axis in (*own, *others[0])):  # One linearisation serves them all.
            moved = [
                _with_axis(d, axis, 0, size) for d, axis in zip(changes, others[1], strict=True)
            ]
            return replace(self, copies=self.copies + 1), [*inputs, *outputs, *moved], 0
        # Each member has a derivative of its own, even in an input that they share.
        flags = tuple([axis is not None or b for axis, b in zip(own, self.wanted, strict=True)])
        places = [*(0 if b else None for b in flags), *[0] * len(outputs)]
        places += [self.copies] * len(changes)
        moved = [
            x if to is None else _with_axis(x, axis, to, size)
            for x, axis, to in zip(arguments, axes, places, strict=True)
        ]
        return replace(self, layer=self.layer.mapped(flags)), moved, self.copies

    def formula(self, library: Any) -> Formula:
        """Return this as tensor code in the inputs and a list of the changes, or raise."""
        if (result := self.layer.formula(library)) is None:
            raise NotImplementedError(NO_SECOND_DERIVATIVE)

        def linear(inputs: list[Tensor], changes: list[Tensor]) -> list[Tensor]:
            own = holding(result, inputs, self.wanted)
            if self.reverse:
                return list(library.vjp(own, *chosen(inputs, self.wanted))[1](changes[0]))
            return [forward_mode(library, own, chosen(inputs, self.wanted), changes)]

        for _ in range(self.copies):
            linear = library.vmap(linear, (None, 0))
        return linear


NO_SECOND_DERIVATIVE = (
    "this layer has first derivatives only. Second ones exist for the operators that have a tensor "
    "formula in the operator table, when their parameters are plain numbers"
)


def chosen(items: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    """Return the items whose flag is set."""
    return [item for item, flag in zip(items, flags, strict=True) if flag]


def scattered(items: Sequence[Any], flags: Sequence[bool], others: Sequence[Any]) -> list[Any]:
    """Put the items in place of those of the others whose flag is set."""
    rest = iter(items)
    return [next(rest) if flag else other for flag, other in zip(flags, others, strict=True)]


def holding(function: Formula, arguments: Sequence[Any], free: Sequence[bool]) -> Formula:
    """Return a function of the free arguments alone."""
    return lambda *own: function(*scattered(own, free, arguments))


def forward_mode(library: Any, function: Formula, at: list[Tensor], changes: list[Tensor]) -> Any:
    """Differentiate by transposing reverse mode, since PyTorch's forward mode does not nest."""
    value, pull = library.vjp(function, *at)
    return library.vjp(pull, value)[1](tuple(changes))[0]


def _with_axis(x: Tensor, axis: int | None, to: int, size: int) -> Tensor:
    xp = namespace(x)
    if axis is None:
        x, axis = xp.broadcast_to(x, (size, *x.shape)), 0
    # PyTorch has no rule to batch moveaxis, only its twin.
    return x.movedim(axis, to) if hasattr(x, "movedim") else xp.moveaxis(x, axis, to)


def _own_array(x: Array, spec: Spec, others: list[Array]) -> Array:
    """Return a result in its shape and type, in writable memory that it shares with no argument."""
    x = np.asarray(x).reshape(spec.shape)
    shared = not x.flags.writeable or any(np.may_share_memory(x, other) for other in others)
    return x.astype(spec.dtype, copy=shared)
