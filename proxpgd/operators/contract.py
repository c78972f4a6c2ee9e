"""The input contract, written once for every operator: types, axes, steps and ``out``."""

from math import prod
from typing import Any, ClassVar, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, Tensor, library
from proxpgd.operators import tensors
from proxpgd.operators.immutable import Immutable

Step: TypeAlias = float | Array


class Contract(Immutable):
    """Turns what a caller passes into a stack of points, and the result back."""

    _generic_base = True
    separable: bool
    accepts_complex: bool

    # 1: hooks see points flattened. 2: points are matrices. None: hooks see points as they are.
    _ndim: int | None = 1
    # The attributes that hold a value for each entry, and so must broadcast to a point.
    _entrywise: ClassVar[tuple[str, ...]] = ()
    # The shape of a point, if the parameters fix it. A vector stands for any shape of its size.
    _shape: Shape | None = None
    # Whether a parameter is complex, which makes the result complex.
    _is_complex: bool = False
    # Whether a step for each entry is valid input although `separable` is false.
    _takes_step_arrays: bool = False

    def _check_point(self, shape: Shape) -> None:
        """Raise ValueError unless a point can have this shape."""
        fixed = self._shape
        if fixed not in (None, shape, (prod(shape),)):
            raise ValueError(
                f"{type(self).__name__} takes points of shape {fixed}, got {shape}; "
                "to treat each row as a point, pass axis=-1"
            )
        for name in self._entrywise:
            _check_broadcast(name, getattr(self, name), shape)

    def _prox_vector(self, v: Array, step: float) -> Array | None:
        """Take a shortcut for a plain one-dimensional ndarray, or return None to decline."""
        return None

    def _prox_raw(self, v: Array, step: Step, out: Array | None) -> Array:
        raise NotImplementedError

    def _run(self, v: ArrayLike, step: Any, axis: int | None, out: Array | None) -> Array:
        plain = axis is None and out is None and type(step) is float
        if plain and type(v) is np.ndarray and v.ndim == 1:
            quick = self._prox_vector(v, step)
            if quick is not None:
                return quick
        if type(v) is not np.ndarray and library(v):
            return cast(Array, self._run_tensor(v, step, axis, out))
        v = self._clean("v", v)
        if axis is not None:
            axis = self._clean_axis(axis, v.ndim)
        stack = self._stack(v, axis)
        _check_broadcast("step", step, stack.shape[1:])
        moved = axis is not None and axis != v.ndim - 1
        target = None
        if out is not None:
            _check_out(out, v)
            if not moved and out.dtype == v.dtype and out.flags.c_contiguous:
                apart = not np.may_share_memory(out, stack)
                target = stack if out is v else np.asarray(out).reshape(stack.shape)
                target = target if apart != (out is v) else None

        x = self._prox_raw(stack, step, target) if stack.size else stack.copy()
        if out is not None and x is target:
            return out
        if axis is not None and moved:
            x = x.reshape(v.swapaxes(axis, -1).shape).swapaxes(axis, -1)
        else:
            x = x.reshape(v.shape)
        if out is None:
            return x
        out[...] = x
        return out

    def _run_tensor(self, v: Tensor, step: Any, axis: int | None, out: object) -> Tensor:
        v, step, dtype = tensors.clean(self, v, step, out)
        if axis is not None:
            axis = self._clean_axis(axis, v.ndim)
        stack = self._stack(v, axis)
        _check_broadcast("step", step, stack.shape[1:])
        x = tensors.guarded(self, stack, step, dtype)
        if axis is None:
            return x.reshape(v.shape)
        return x.reshape(v.swapaxes(axis, -1).shape).swapaxes(axis, -1)

    def _clean(self, name: str, value: object) -> Array:
        x = _validate.floating(name, value)
        if x.dtype.kind == "c":
            self._check_complex(name)
        elif self._is_complex:
            x = x.astype(np.result_type(x, np.complex64))
        return x

    def _check_complex(self, name: str) -> None:
        if not self.accepts_complex:
            raise TypeError(
                f"{name} is complex, but {type(self).__name__} is defined on real input"
            )

    def _clean_step(self, step: ArrayLike) -> Step:
        steps = _validate.finite_array("step", step)
        if steps.size == 1:
            return _validate.positive("step", steps)
        if not (self.separable or self._takes_step_arrays):
            raise ValueError(
                f"step must be a single number, as {type(self).__name__} is not separable; "
                f"got shape {steps.shape}"
            )
        _validate.positive("step", steps.min(initial=1.0))
        return steps

    def _clean_axis(self, axis: int, ndim: int) -> int:
        if self._ndim == 2:
            raise ValueError(f"{type(self).__name__} takes the last two axes; leave axis as None")
        if isinstance(axis, bool) or not isinstance(axis, int | np.integer):
            raise TypeError(f"axis must be None or an integer, got {axis!r}")
        if not -ndim <= axis < ndim:
            raise np.exceptions.AxisError(axis, ndim)
        return int(axis) % ndim

    def _stack(self, x: Array, axis: int | None = None) -> Array:
        """Arrange an array as a stack of points, and check their shape."""
        if axis is not None:
            x = x.swapaxes(axis, -1)
            split = x.ndim - 1
        elif self._ndim != 2:
            split = 0
        elif (split := x.ndim - 2) < 0:
            raise ValueError(f"{type(self).__name__} takes matrices, got shape {x.shape}")
        point = tuple(x.shape[split:]) or (1,)
        self._check_point(point)
        return x.reshape(prod(x.shape[:split]), *point)

    def _finite_stack(self, name: str, value: object) -> Array:
        if library(value):
            tensors.require_support(self, name, value)
        stack = self._stack(self._clean(name, value))
        _validate.require_finite(name, stack)
        return stack


def _check_broadcast(name: str, value: object, shape: Shape) -> None:
    given = getattr(value, "shape", ())
    if given in ((), shape):
        return
    pairs = zip(reversed(given), reversed(shape), strict=False)
    if len(given) > len(shape) or any(have not in (1, want) for have, want in pairs):
        raise ValueError(f"{name} has shape {given}, which does not fit a point of shape {shape}")


def _check_out(out: object, v: Array) -> None:
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a NumPy array, got {type(out).__name__}")
    if out.shape != v.shape:
        raise ValueError(f"out must have the shape of v, {v.shape}, got {out.shape}")
    if out.dtype.kind not in "fc" or not np.can_cast(v.dtype, out.dtype):
        raise TypeError(f"out has type {out.dtype}, which cannot hold a {v.dtype} result")
    if not out.flags.writeable:
        raise ValueError("out is read-only")
