"""A validated problem ``f + g``, and points that evaluate it on demand."""

import time
from functools import cached_property
from math import inf, isfinite
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, double, inner, norm
from proxpgd.linalg.hessians import Hessian
from proxpgd.losses.base import Loss
from proxpgd.operators.base import Operator
from proxpgd.operators.indicator import Indicator
from proxpgd.operators.pieces import Pieces
from proxpgd.operators.rounding import rounding
from proxpgd.solvers.status import Ended, Status

_OWN_METHODS = (None, Operator.prox, Indicator.prox, Indicator.project)


class Problem:
    """``f + g`` on arrays of one shape and type. All checks are made here, once."""

    # Whether there are further terms, beside g, that need a splitting method.
    is_split = False

    def __init__(self, f: Loss, g: Operator | None, x: ArrayLike | None, name: str = "x0") -> None:
        if not isinstance(f, Loss):
            raise TypeError(f"f must be a loss, such as LeastSquares or Function, got {f!r}")
        if g is not None and not isinstance(g, Operator):
            raise TypeError(f"g must be an operator, such as L1Ball(1.0), or None, got {g!r}")
        self.f, self.g = f, g
        if x is None:
            shape = f.shape or (None if g is None else g._shape)
            if shape is None:
                raise ValueError(f"{name} is needed, since neither f nor g knows its shape")
            x = np.zeros(shape)
        start = f._clean_point(name, x)
        if start.size == 0:
            raise ValueError(f"{name} must have at least one entry")
        if g is not None:
            start = f._clean_point(f"{name}, which takes the type of g,", g._clean("x", start))
            self._stack_shape = g._stack(start).shape
            # A subclass that replaces a public method means that to be what runs.
            self._replaced = any(
                getattr(type(g), method, None) not in _OWN_METHODS for method in ("prox", "project")
            )
        self.constrained = isinstance(g, Indicator)
        self.g_is_convex = g is None or g.convex
        self.g_is_separable = g is None or (g.separable and not self._replaced)
        # The best proven lower bound on the minimum, and when the run must end.
        self.bound, self.deadline = -inf, inf
        # Whether an exact solve left the optimality conditions unmet, so only a proof will do.
        self.doubted = False
        self.g_modulus = 0.0 if g is None else g._modulus
        self.start = Point(self, start.copy())

    @cached_property
    def pieces(self) -> Any:
        """The flat faces of ``g`` over the flattened point, if it has them."""
        shape = self.start.x.shape or (1,)
        pieces = Pieces() if self.g is None else self.g._pieces(shape)
        return None if pieces is None else pieces.flat(shape)

    def check_time(self) -> None:
        """Raise `Ended` if the time is up."""
        if time.monotonic() > self.deadline:
            raise Ended(Status.TIME_LIMIT, "The time limit was reached. Pass x as x0 to go on.")

    def prox(self, v: Array, step: Any) -> Array:
        """Return ``g.prox(v, step)`` for a finite ``v``."""
        if self.g is None:
            return v
        if self._replaced:
            return double(np.array(self.g.prox(v, step)))
        return self.g._prox_stack(v.reshape(self._stack_shape), step).reshape(v.shape)

    def penalty(self, x: Array) -> float:
        """Return ``g(x)`` for a result of `prox`, which is in the domain."""
        if self.g is None or self.constrained:
            return 0.0
        if self._replaced:
            return self.g(x)
        stack = x.reshape(self._stack_shape)
        return float(self.g._value_stack(stack, rounding(stack)).sum())

    def conjugate(self, y: Array) -> float:
        """Return ``g*(y)``, or infinity if ``g`` does not know it."""
        if self.g is None:
            return inf if y.any() else 0.0
        stack = y.reshape(self._stack_shape)
        try:
            return (
                inf
                if self._replaced
                else float(self.g._conjugate_stack(stack, rounding(stack)).sum())
            )
        except NotImplementedError:
            return inf

    def dual_scale(self, y: Array) -> float:
        """Return a factor in [0, 1] at which ``g*`` is finite along ``y``."""
        if self.g is None:
            return 0.0 if y.any() else 1.0
        try:
            return self.g._dual_scale(y.reshape(self._stack_shape))
        except NotImplementedError:
            return 0.0

    def forward_backward(self, x: Array, gradient: Array, step: float) -> "Point | None":
        """Take the proximal-gradient step, or return None if it overflows."""
        forward = np.asarray(x - step * gradient)
        return Point(self, self.prox(forward, step)) if np.isfinite(forward).all() else None

    def feasible(self, point: "Point", step: float) -> "Point":
        """Return the point itself if it is in the domain of ``g``, else its prox."""
        if self.g is None or (not self.constrained and isfinite(self.g(point.x))):
            return point
        x = self.prox(point.x, step)
        return point if np.array_equal(x, point.x) else Point(self, x)


class Point:
    """An array, which nothing may change, and what has been computed there so far."""

    def __init__(self, problem: Problem, x: Array, image: Any = None) -> None:
        self._f, self._penalty, self.x = problem.f, problem.penalty, x
        if image is not None:
            self.image = image

    @cached_property
    def image(self) -> Any:
        """The linear part of the loss, such as ``Ax``."""
        return self._f._image(self.x)

    @cached_property
    def _score(self) -> tuple[float, Any]:
        return self._f._score(self.x, self.image)

    @property
    def loss(self) -> float:
        """``f(x)``."""
        return self._score[0]

    @cached_property
    def gradient(self) -> Array:
        """A gradient or subgradient of ``f``."""
        return self._f._pull_back(self._score[1])

    @cached_property
    def objective(self) -> float:
        """``f(x) + g(x)``, for a point in the domain of ``g``."""
        return self.loss + self._penalty(self.x)

    @cached_property
    def finite(self) -> bool:
        """Whether the point is in the domain of ``f``, and nothing there has overflowed."""
        return isfinite(self.loss) and bool(np.isfinite(self.gradient).all())

    @cached_property
    def slope_error(self) -> Array:
        """How much rounding the data could change each entry of the gradient."""
        return self._f._slope_error(self.x, self._score[1])

    @cached_property
    def loss_error(self) -> float:
        """How much rounding the data could change the loss."""
        return inner(self.slope_error, np.abs(self.x))

    @cached_property
    def minorant_error(self) -> float:
        """How far the tangent here may pass above ``f``."""
        return self._f._minorant_error(self.image)

    def hessian(self, damping: float = 0.0) -> Hessian | None:
        """Return the Hessian of ``f``, if it offers one."""
        return self._f._hessian(self._score[1], self.image, damping)

    def slope_change(self, other: "Point", change: Array) -> float:
        """Return ``<∇f(self) − ∇f(other), change>``, where change is a multiple of the move."""
        share = norm(change) / norm(self.x - other.x)
        return self._f._pairing(
            self._score[1] - other._score[1], change, share * (self.image - other.image)
        )


def gradient_mapping(f: Loss, g: Operator | None, x: ArrayLike, step: float) -> Array:
    """Return ``(x − g.prox(x − step·∇f(x), step)) / step``.

    For convex ``f`` and ``g`` and any positive step, it is zero exactly at the minimisers of
    ``f + g``. It costs one gradient and one prox.

    Examples
    --------
    >>> import proxpgd as pp
    >>> gradient_mapping(pp.LeastSquares([[1.0]], [3.0]), pp.Box(0, 1), [1.0], 0.5)
    array([0.])
    """
    step = _validate.positive("step", step)
    problem = Problem(f, g, x, "x")
    point = problem.start
    with np.errstate(all="ignore"):
        moved = problem.forward_backward(point.x, point.gradient, step)
    if moved is None:
        raise ValueError("x − step·∇f(x) is not finite; check that x is in the domain of f")
    return point.gradient if g is None else np.asarray((point.x - moved.x) / step)
