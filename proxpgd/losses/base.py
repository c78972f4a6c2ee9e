"""`Loss`, and the sums and multiples of losses."""

import numbers
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import EPS, Array, Shape, inner
from proxpgd.linalg.hessians import Hessian, HessianSum


class Kinks(NamedTuple):
    """``Σ max(left·r, right·r)`` for ``r = Ax − position``, where ``left <= 0 <= right``."""

    A: Any
    position: Array
    left: Array
    right: Array


class Loss:
    """A function ``f`` with a gradient or subgradient. ``f1 + f2`` and ``c * f`` are losses too.

    For complex ``x`` the gradient is that of the real and imaginary parts, as one complex array.
    To supply a loss of your own, use `Function`.
    """

    accepts_complex: bool = False
    _is_complex: bool = False
    # Whether the Hessian is the same everywhere.
    _is_quadratic: bool = False
    # A number that the loss never falls under.
    _floor: float = -inf
    # How many terms "sgd" can sample from, if the loss is such a sum.
    _rows: int | None = None
    __array_ufunc__ = None  # This makes NumPy's scalars defer to __rmul__.

    @property
    def shape(self) -> Shape | None:
        """The shape of ``x``, if the loss knows it."""
        return None

    @property
    def convex(self) -> bool:
        """Whether the loss is known to be convex."""
        return True

    @property
    def smooth(self) -> bool:
        """Whether the gradient is continuous."""
        return True

    @property
    def smoothness(self) -> float | None:
        """An upper bound L on the Lipschitz constant of the gradient, if one is known."""
        return None

    @property
    def strong_convexity(self) -> float:
        """A lower bound μ on the strong-convexity constant; 0 if none is known."""
        return 0.0

    @property
    def lipschitz(self) -> float | None:
        """An upper bound G on the norm of every subgradient, if one is known."""
        return None

    def __call__(self, x: ArrayLike) -> float:
        """Return ``f(x)``."""
        return self._loss(self._clean_point("x", x))

    def grad(self, x: ArrayLike) -> Array:
        """Return a gradient or subgradient at ``x``."""
        return self.value_and_grad(x)[1]

    def value_and_grad(self, x: ArrayLike) -> tuple[float, Array]:
        """Return ``f(x)`` and a gradient, for the cost of the gradient."""
        return self._evaluate(self._clean_point("x", x))

    def __add__(self, other: "Loss") -> "Loss":
        if isinstance(other, Loss):
            return _Sum((1.0, self), (1.0, other))
        if hasattr(other, "prox"):
            raise TypeError(f"{other!r} is not a loss; pass it to minimize as g")
        return NotImplemented

    def __radd__(self, other: Any) -> "Loss":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # For sum().

    def __mul__(self, factor: Any) -> "Loss":
        if not isinstance(factor, numbers.Real | np.ndarray):
            return NotImplemented
        return _Sum((_validate.non_negative("the factor", factor), self))

    def __rmul__(self, factor: Any) -> "Loss":
        return self.__mul__(factor)

    def __truediv__(self, divisor: float) -> "Loss":
        return self * (1 / _validate.positive("the divisor", divisor))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}{'' if self.shape is None else f' of shape {self.shape}'}>"

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        """Return the value and a new array with the gradient, for a clean ``x``."""
        value, dual = self._score(x, self._image(x))
        return value, self._pull_back(dual)

    # A subclass writes `_evaluate`, or these three stages. Solvers use the stages: the image is
    # linear in x, so that of a combination of points is free, and a value needs no pulling back.

    def _image(self, x: Array) -> Any:
        """Return the costly linear part of the work, such as ``Ax``."""
        return 0.0

    def _score(self, x: Array, image: Any) -> tuple[float, Any]:
        """Return the value, and what `_pull_back` makes the gradient of."""
        return self._evaluate(x)

    def _pull_back(self, dual: Any) -> Array:
        gradient: Array = dual
        return gradient

    def _pairing(self, dual: Any, x: Array, image: Any) -> float:
        """Return ``<_pull_back(dual), x>``, without pulling back."""
        return inner(dual, x)

    def _hessian(self, dual: Any, image: Any, damping: float) -> Hessian | None:
        """Return the Hessian, if the loss has one to offer, with flat rows bent by ``damping``."""
        return None

    def _slope_error(self, x: Array, dual: Any) -> Array:
        """Return how much rounding the data by a few units could change each gradient entry."""
        return np.asarray(8 * EPS * np.abs(self._pull_back(dual)))

    def _minorant_error(self, image: Any) -> float:
        """Return how far the tangent may pass above the loss, if an inner solve is inexact."""
        return 0.0

    def _column_norms(self) -> Array | None:
        """Return the scale of the data behind each variable, if the loss is a model of data."""
        return None

    def _separated(self) -> "tuple[Loss, list[Kinks]] | None":
        """Return a smooth loss and piecewise linear terms that add up to this one, if known."""
        return (self, []) if self.smooth else None

    def _intercept(self, x: Array, image: Any) -> Array | None:
        """Return the intercept that goes with an image, if the loss has one."""
        return None

    def _loss(self, x: Array) -> float:
        """Return the value alone, for a clean ``x``."""
        return self._evaluate(x)[0]

    def _sample_gradient(self, x: Array, size: int, rng: np.random.Generator) -> Array:
        """Return an unbiased estimate of a subgradient, from ``size`` rows if there are rows."""
        return self._evaluate(x)[1]

    def _gradient_noise(self) -> float:
        """Return the size of the terms that are added up for the gradient at the origin."""
        return 0.0

    def _clean_point(self, name: str, value: object) -> Array:
        x = _validate.finite_array(name, value, allow_complex=self.accepts_complex)
        if self.shape not in (None, x.shape):
            raise ValueError(f"{name} must have shape {self.shape} for this loss, got {x.shape}")
        return x.astype(np.complex128, copy=False) if self._is_complex else x


class _Sum(Loss):
    """``Σ cᵢ·fᵢ``, with factors that are not negative."""

    def __init__(self, *terms: tuple[float, Loss]) -> None:
        self._terms: list[tuple[float, Loss]] = []
        for factor, loss in terms:
            parts = loss._terms if isinstance(loss, _Sum) else [(1.0, loss)]
            self._terms += [(factor * c, f) for c, f in parts]
        losses = [f for _, f in self._terms]
        shapes = {f.shape for f in losses} - {None}
        if len(shapes) > 1:
            raise ValueError(f"losses in a sum must take the same shape, got {shapes}")
        self._point_shape = shapes.pop() if shapes else None
        self.accepts_complex = all(f.accepts_complex for f in losses)
        self._is_complex = any(f._is_complex for f in losses)
        self._is_quadratic = all(f._is_quadratic for f in losses)
        self._floor = sum(c * f._floor for c, f in self._terms if c > 0)
        self._rows = max((f._rows for f in losses if f._rows), default=None)
        if self._is_complex and not self.accepts_complex:
            raise TypeError("a complex loss cannot be added to one that is defined on real input")

    @property
    def shape(self) -> Shape | None:
        return self._point_shape

    @property
    def convex(self) -> bool:
        return all(f.convex for _, f in self._terms)

    @property
    def smooth(self) -> bool:
        return all(f.smooth for _, f in self._terms)

    @property
    def smoothness(self) -> float | None:
        return self._combine([f.smoothness for _, f in self._terms])

    @property
    def strong_convexity(self) -> float:
        return sum(c * f.strong_convexity for c, f in self._terms) if self.convex else 0.0

    @property
    def lipschitz(self) -> float | None:
        return self._combine([f.lipschitz for _, f in self._terms])

    def __repr__(self) -> str:
        return " + ".join(repr(f) if c == 1 else f"{c!r} * {f!r}" for c, f in self._terms)

    def _combine(self, constants: list[float | None]) -> float | None:
        known = [c * k for (c, _), k in zip(self._terms, constants, strict=True) if k is not None]
        return sum(known) if len(known) == len(constants) else None

    def _image(self, x: Array) -> Array:
        return _bundle([f._image(x) for _, f in self._terms])

    def _score(self, x: Array, image: Array) -> tuple[float, Array]:
        scores = [(c, *f._score(x, part)) for c, f, part in self._with(image)]
        return sum(c * value for c, value, _ in scores), _bundle([dual for *_, dual in scores])

    def _pull_back(self, dual: Array) -> Array:
        return np.asarray(sum(c * f._pull_back(part) for c, f, part in self._with(dual)))

    def _pairing(self, dual: Array, x: Array, image: Array) -> float:
        return float(sum(c * f._pairing(u, x, z) for c, f, u, z in self._with(dual, image)))

    def _hessian(self, dual: Array, image: Array, damping: float) -> Hessian | None:
        parts = [(c, f._hessian(u, z, damping)) for c, f, u, z in self._with(dual, image)]
        return None if any(part is None for _, part in parts) else HessianSum(parts)

    def _slope_error(self, x: Array, dual: Array) -> Array:
        return np.asarray(sum(c * f._slope_error(x, part) for c, f, part in self._with(dual)))

    def _intercept(self, x: Array, image: Array) -> Array | None:
        found = [b for _, f, part in self._with(image) if (b := f._intercept(x, part)) is not None]
        return found[0] if len(found) == 1 else None

    def _separated(self) -> tuple[Loss, list[Kinks]] | None:
        smooth, kinks = [], []
        for c, f in self._terms:
            if (parts := f._separated()) is None:
                return None
            smooth.append((c, parts[0]))
            kinks += [k._replace(left=c * k.left, right=c * k.right) for k in parts[1]]
        return _Sum(*smooth), kinks

    def _column_norms(self) -> Array | None:
        return next(
            (found for _, f in self._terms if (found := f._column_norms()) is not None), None
        )

    def _minorant_error(self, image: Array) -> float:
        return float(sum(c * f._minorant_error(part) for c, f, part in self._with(image)))

    def _with(self, *bundles: Array) -> list[tuple[Any, ...]]:
        return [(*term, *parts) for term, *parts in zip(self._terms, *bundles, strict=True)]

    def _loss(self, x: Array) -> float:
        return sum(c * f._loss(x) for c, f in self._terms)

    def _sample_gradient(self, x: Array, size: int, rng: np.random.Generator) -> Array:
        return np.asarray(sum(c * f._sample_gradient(x, size, rng) for c, f in self._terms))

    def _gradient_noise(self) -> float:
        return sum(c * f._gradient_noise() for c, f in self._terms)


def _bundle(parts: list[Any]) -> Array:
    """Hold one thing for each term, in an array of objects, so that bundles add and scale."""
    bundle = np.empty(len(parts), object)
    for i, part in enumerate(parts):
        bundle[i] = part
    return bundle
