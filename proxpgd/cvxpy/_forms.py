"""Affine forms: the arrays ``Kx + offset``, where x has the entries of all the variables."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np

from proxpgd._arrays import Array, Shape
from proxpgd._imports import sparse
from proxpgd.cvxpy._numbers import (
    Numbers,
    Values,
    added_at,
    filled,
    first_value,
    is_single,
    joined,
    lifted,
    now,
    picked,
    plus,
    times,
    varies,
)
from proxpgd.cvxpy._parts import Part, Product, Selection, entries_of


class Form:
    """The sum of some ``parts`` and an ``offset``, which is flat or one number."""

    __slots__ = "offset", "parts", "shape", "size"

    def __init__(self, shape: Shape, parts: list[Part], offset: Numbers = 0.0) -> None:
        self.shape, self.size, self.parts, self.offset = shape, prod(shape), parts, offset

    @property
    def selection(self) -> Selection | None:
        """The only part, if that is a selection."""
        is_one = len(self.parts) == 1 and type(self.parts[0]) is Selection
        return self.parts[0] if is_one else None  # type: ignore[return-value]

    def at(self, x: Array, values: Values) -> Array:
        """Return the flat value at a point, for these values of the parameters."""
        found = np.zeros(self.size) + now(self.offset, values)
        for part in self.parts:
            if type(part) is Product:
                rows = np.arange(self.size) if part.rows is None else part.rows
                own = (now(part.matrix, values) @ x[part.columns]).ravel() * now(part.scale, values)
            else:
                rows, own = part.entries.rows, x[part.columns] * now(part.entries.values, values)
            found += np.bincount(rows, own, self.size)
        return np.asarray(found)

    def reshaped(self, shape: Shape) -> "Form":
        return self if shape == self.shape else Form(shape, self.parts, self.offset)

    def scaled(self, factor: Numbers) -> "Form":
        if isinstance(factor, float) and factor == 1:
            return self
        parts = [part.scaled(factor) for part in self.parts]
        return Form(self.shape, parts, times(self.offset, factor))

    def __neg__(self) -> "Form":
        return self.scaled(-1.0)

    def __add__(self, other: "Form") -> "Form":
        return added([self, other], self.shape)

    def __sub__(self, other: "Form") -> "Form":
        shape = self.shape
        shape = shape if other.shape in (shape, ()) else np.broadcast_shapes(shape, other.shape)
        return added([self, -other], shape)

    def moved(self, targets: Array, shape: Shape) -> "Form":
        """Add entry i to entry ``targets[i]`` of an array of zeros."""
        parts: list[Part] = [part.moved(targets) for part in self.parts]
        return Form(shape, parts, added_at(self.offset, targets, prod(shape)))

    def summed(self, shape: Shape = ()) -> "Form":
        if self.size == 1:
            return self.reshaped(shape)
        return self.moved(np.zeros(self.size, np.intp), shape)

    def taken(self, sources: Array) -> "Form":
        """Return the entries at these flat indices, in their shape."""
        flat = sources.ravel()
        parts = [part.taken(flat) for part in self.parts]
        parts = [part for part in parts if part.columns.size]
        return Form(sources.shape, parts, picked(self.offset, flat))

    def rearranged(self, function: Callable[[Array], Any], shape: Shape) -> "Form":
        """Apply a function that picks entries of an array. It is quick for a few of many."""

        def apply(v: Array) -> Array:
            return np.asarray(function(v.reshape(self.shape)), v.dtype).ravel()

        def numbers(x: Numbers) -> Numbers:
            return x if is_single(x) else lifted(apply, x)

        if (own := self.selection) is not None:
            own = Selection(apply(own.columns), numbers(own.scale))
            return Form(shape, [own], numbers(self.offset))
        if not self.parts:
            return Form(shape, [], numbers(self.offset))
        return self.taken(apply(np.arange(self.size)).reshape(shape))

    def permuted(self, function: Callable[[Array], Any], shape: Shape) -> "Form":
        """Do as `rearranged` does with a permutation, which leaves a product as it is."""
        if (self.size in self.shape and self.size in shape) or self.size == 1:
            return self.reshaped(shape)
        if not any(type(part) is Product for part in self.parts):
            return self.rearranged(function, shape)
        sources = np.asarray(function(np.arange(self.size).reshape(self.shape)), np.intp).ravel()
        return self.moved(sources.argsort(), shape)

    def transposed(self) -> "Form":
        return self.permuted(np.transpose, self.shape[::-1])

    def broadcast(self, shape: Shape) -> "Form":
        if self.size == prod(shape):
            return self.reshaped(shape)
        if not self.parts and is_single(self.offset):
            return Form(shape, [], self.offset)
        return self.rearranged(lambda v: np.broadcast_to(v, shape), shape)

    def behind(self, M: Any) -> "Form":
        """Return ``M @ self`` with two axes, for a form with one or two."""
        (height, inner), width = M.shape, self.size // M.shape[1]
        parts: list[Part] = []
        for part in self.parts:
            if type(part) is Selection and is_single(part.scale):
                parts.append(Product(M, part.columns.reshape(inner, width), part.scale))
            elif type(part) is Product and _can_multiply(M, part, width):
                matrix = lifted(lambda a, b: a @ b, M, part.with_scale_inside())
                parts.append(Product(matrix, part.columns))
            else:
                i, j, values = entries_of(M)
                i, j = ((k[:, None] * width + np.arange(width)).ravel() for k in (i, j))
                own = part.taken(j).scaled(values.repeat(width) if width > 1 else values).moved(i)
                parts += [own] if own.columns.size else []
        offset = self.offset
        if not (isinstance(offset, float) and offset == 0):
            offset = lifted(lambda a, b: (a @ b).ravel(), M, filled(offset, (inner, width)))
        return Form((height, width), parts, offset)


def _can_multiply(M: Any, part: Product, width: int) -> bool:
    """Return whether a matrix times a product is a product, with a pattern that stays as it is."""
    are_sparse = all(sparse.issparse(first_value(one)) for one in (M, part.matrix))
    if part.rows is not None or part.shape[1] != width or (are_sparse and _has_parameters(M, part)):
        return False
    return width == 1 or is_single(part.scale)


def _has_parameters(M: Any, part: Product) -> bool:
    return any(map(varies, (M, part.matrix, part.scale)))


def added(forms: Sequence[Form], shape: Shape) -> Form:
    parts: list[Part] = []
    offset: Numbers = 0.0
    for form in forms:
        own = form if form.shape == shape else form.broadcast(shape)
        parts += own.parts
        offset = plus(offset, own.offset)
    return Form(shape, parts, offset)


def stacked(forms: Sequence[Form]) -> Form:
    """Return the entries of some forms in one vector. One form is returned as it is."""
    if len(forms) == 1:
        return forms[0]
    sizes = [form.size for form in forms]
    offset, parts, start = joined([form.offset for form in forms], sizes), list[Part](), 0
    if len(own := [one for form in forms if (one := form.selection)]) == len(forms):
        columns = np.concatenate([one.columns for one in own])
        parts.append(Selection(columns, joined([one.scale for one in own], sizes)))
        return Form((sum(sizes),), parts, offset)
    for form in forms:
        parts += [part.shifted(start) for part in form.parts]
        start += form.size
    return Form((start,), parts, offset)


def side_by_side(forms: Sequence[Form], count: int) -> Form:
    """Return ``count`` rows, each with an equal share of the entries of each form."""
    whole = stacked(forms)
    shape = count, whole.size // count
    if count == 1:
        return whole.reshaped(shape)
    ends = np.cumsum([form.size for form in forms])[:-1]
    sources = np.hstack([one.reshape(count, -1) for one in np.split(np.arange(whole.size), ends)])
    return whole.moved(sources.ravel().argsort(), shape)
