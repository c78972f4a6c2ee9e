"""An array as a batch of points: their layout, and a parameter with a value for each."""

from collections.abc import Callable
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from proxpgd import _labels, _validate
from proxpgd._arrays import Array, Shape, Tensor, namespace, per_point
from proxpgd._stored import is_exported

Axis: TypeAlias = int | tuple[int, ...]
# A radius or a total: one number, or a vector with one for each point of a stack.
Size: TypeAlias = Any


class Layout(NamedTuple):
    """The way from an array of some shape to a stack of its slices, and back."""

    shape: Shape
    axes: tuple[int, ...]
    point: Shape
    points: int
    # The transposition that puts the axes of a point last, or None if they are there already.
    order: tuple[int, ...] | None

    def stack(self, x: Tensor) -> Tensor:
        """Return the slices of an array."""
        if self.order is not None:
            x = namespace(x).permute_dims(x, self.order)
        return x.reshape(self.points, *self.point)

    def restore(self, stack: Tensor) -> Tensor:
        """Undo `stack`."""
        if (order := self.order) is None:
            return stack.reshape(self.shape)
        inverse = tuple([order.index(axis) for axis in range(len(order))])
        moved = stack.reshape([self.shape[axis] for axis in order])
        return namespace(stack).permute_dims(moved, inverse)


def clean_axis(axis: object) -> Axis:
    """Return an integer or a tuple of integers."""
    if type(axis) is int:
        return axis
    several = isinstance(axis, tuple | list)
    axes: Any = axis if several else [axis]
    if any(isinstance(one, bool) or not isinstance(one, int | np.integer) for one in axes):
        raise TypeError(f"axis must be an integer or a tuple of integers, got {axis!r}")
    return tuple([int(one) for one in axes]) if several else int(axes[0])


def lay_out(shape: Shape, axis: Axis | None) -> Layout:
    """Return the layout in which a point spans ``axis``, in that order. None stands for all."""
    everything = tuple(range(len(shape)))
    given = everything if axis is None else (axis,) if isinstance(axis, int) else axis
    for one in given:
        if not -len(shape) <= one < len(shape):
            raise np.exceptions.AxisError(one, len(shape))
    axes = tuple([one % len(shape) for one in given])
    if len(set(axes)) < len(axes):
        raise ValueError(f"axis must not name an axis twice, got {axis}")
    others = tuple([one for one in everything if one not in axes])
    point, points = tuple([shape[one] for one in axes]), prod([shape[one] for one in others])
    order = None if others + axes == everything else others + axes
    return Layout(shape, axes, point or (1,), points, order)


# For NumPy's shapes. Those of tensors may be symbolic.
known_layout = lru_cache(maxsize=64)(lay_out)


def size_or_sizes(g: Any, name: str, value: Any, *, allow_inf: bool = True) -> Size:
    """Return the size of a set as a number, or as an array, which ``g._per_point`` then names."""
    if isinstance(value, float | int) or _validate.floating(name, value).size == 1:
        return _validate.radius(name, value, allow_inf=allow_inf)
    if not is_exported(g._mathematics):
        raise ValueError(
            f"{name} must be a single number, as {type(g).__name__} has mathematics of its own"
        )
    sizes = _validate.parameter(name, value, allow_inf=allow_inf)
    _validate.radius(name, sizes.min(initial=0.0))
    vars(g).update(_per_point=name, _indexes=_labels.check({name: value}))
    return sizes


def for_each(name: str, values: Array, shape: Shape, axes: tuple[int, ...]) -> Array:
    """Return a vector with the value for each point, in the order of the stack."""
    wanted = tuple([1 if axis in axes else length for axis, length in enumerate(shape)])
    try:
        return np.broadcast_to(values, wanted).flatten()
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, but for points along the axes {axes} of an array "
            f"of shape {shape} it must broadcast to {wanted}: pass the axis that a point spans, "
            f"and give {name} the length 1 along it"
        ) from None


def against(size: Size, stack: Tensor) -> Size:
    """Shape a size so that it broadcasts against a stack."""
    return per_point(size, stack) if isinstance(size, np.ndarray) else size


def size_by_size(project: Callable[[Array, float], Array], stack: Array, size: Size) -> Array:
    """Call a projection that takes one size at a time, once for each size that occurs."""
    if not isinstance(size, np.ndarray):
        return project(stack, size)
    order = np.argsort(size, kind="stable")
    runs = np.split(order, np.flatnonzero(size[order[1:]] != size[order[:-1]]) + 1)
    results = np.concatenate([project(stack[run], float(size[run[0]])) for run in runs])
    return results[np.argsort(order)]
