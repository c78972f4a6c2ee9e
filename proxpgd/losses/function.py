"""A loss made of the caller's own functions."""

from collections.abc import Callable
from math import isfinite, nan
from typing import Any, Literal

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Array, double
from proxpgd.losses.base import Loss


class Function(Loss):
    """The loss ``fun(x)``.

    Parameters
    ----------
    fun
        Returns a real number. It may return ``inf`` or NaN outside its domain.
    grad
        Returns a gradient or subgradient, or is ``True`` if ``fun`` returns both.
    smoothness, strong_convexity, lipschitz
        The constants L, μ and G, if you know them. They are taken on trust.
    convex
        Whether the function is known to be convex. A positive μ implies it.
    smooth
        Whether the gradient is continuous.

    Examples
    --------
    >>> Function(lambda x: x @ x, lambda x: 2 * x).value_and_grad([1.0, 2.0])
    (5.0, array([2., 4.]))
    """

    accepts_complex = True

    def __init__(
        self,
        fun: Callable[[Array], Any],
        grad: Callable[[Array], Any] | Literal[True],
        *,
        smoothness: float | None = None,
        strong_convexity: float = 0.0,
        lipschitz: float | None = None,
        convex: bool = False,
        smooth: bool = True,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable, got {fun!r}")
        if grad is not True and not callable(grad):
            raise TypeError(f"grad must be callable, or True if fun returns both, got {grad!r}")
        self._fun, self._grad = fun, grad
        self._L = None if smoothness is None else _validate.non_negative("smoothness", smoothness)
        self._G = None if lipschitz is None else _validate.non_negative("lipschitz", lipschitz)
        self._mu = _validate.non_negative("strong_convexity", strong_convexity)
        if self._L is not None and self._mu > self._L:
            raise ValueError(f"strong_convexity {self._mu} cannot exceed smoothness {self._L}")
        if self._L is not None and not smooth:
            raise ValueError("a function with a smoothness constant is smooth; drop one of the two")
        self._convex, self._smooth = bool(convex) or self._mu > 0, bool(smooth)

    @property
    def convex(self) -> bool:
        """As given."""
        return self._convex

    @property
    def smooth(self) -> bool:
        """As given."""
        return self._smooth

    @property
    def smoothness(self) -> float | None:
        """As given."""
        return self._L

    @property
    def strong_convexity(self) -> float:
        """As given."""
        return self._mu

    @property
    def lipschitz(self) -> float | None:
        """As given."""
        return self._G

    # The callables get copies and their results are copied, as they may write to either.

    def _loss(self, x: Array) -> float:
        return self._evaluate(x)[0] if self._grad is True else _scalar(self._fun(x.copy()))

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        if self._grad is True:
            both = self._fun(x.copy())
            if not isinstance(both, tuple | list) or len(both) != 2:
                raise TypeError("with grad=True, fun must return the pair (value, gradient)")
            value = _scalar(both[0])
        else:
            value = self._loss(x)
        if not isfinite(value):
            return value, np.full_like(x, nan)
        slope = both[1] if self._grad is True else self._grad(x.copy())
        gradient = _validate.floating("the gradient", slope)
        if gradient.dtype.kind == "c" and x.dtype.kind != "c":
            raise TypeError("the gradient is complex at a real point; start from a complex x0")
        if gradient.shape != x.shape and not gradient.size == x.size == 1:
            raise ValueError(f"the gradient must have shape {x.shape}, got {gradient.shape}")
        return value, gradient.astype(x.dtype).reshape(x.shape)


def _scalar(result: object) -> float:
    if isinstance(result, tuple):
        raise TypeError("fun returned a tuple; if that is (value, gradient), pass grad=True")
    value = double(_validate.floating("the value of fun", result))
    if value.size != 1:
        raise ValueError(f"fun must return one number, got an array of shape {value.shape}")
    if value.imag.any():
        raise TypeError(f"fun must return a real number, got {value.item()}")
    return float(value.real.item())
