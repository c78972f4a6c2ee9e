"""Problems with several terms, some of them behind a matrix."""

from collections.abc import Sequence
from itertools import permutations
from math import inf, prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, norm
from proxpgd._stored import stored_as
from proxpgd._validate import Matrix
from proxpgd.linalg.maps import LinearMap
from proxpgd.losses.base import Kinks, Loss
from proxpgd.operators.base import Operator
from proxpgd.operators.calculus.sums import add
from proxpgd.operators.indicator import Indicator
from proxpgd.operators.rounding import rounding
from proxpgd.solvers.problem import Problem

# A term that is not split off exactly counts as met within this, relative to the size of x.
MET = 1e-7
# A prox with this step moves a point only as far as it must to reach the domain.
_VANISHING = 1e-40
_MOST_ALTERNATIONS = 1000


class Composed:
    """The term ``g(Kx)``, for `minimize`. It has no prox, so it is solved by a primal-dual method.

    Parameters
    ----------
    g
        A convex penalty or set.
    K
        An array, a sparse matrix or a LinearOperator. It acts on ``x``, or on ``x`` flattened if
        that is the size that fits. It is not copied, so do not change it later.

    Examples
    --------
    >>> import proxpgd as pp
    >>> Composed(pp.L1Norm(), [[1.0, -1.0, 0.0], [0.0, 1.0, -1.0]])([1.0, 3.0, 2.0])
    3.0
    """

    def __init__(self, g: Operator, K: Matrix) -> None:
        if not isinstance(g, Operator):
            raise TypeError(f"g must be an operator, such as L1Norm(1.0), got {g!r}")
        self.g, self._map = g, LinearMap("K", K, allow_complex=g.accepts_complex)

    def __call__(self, x: ArrayLike) -> float:
        """Return ``g(Kx)``."""
        point = _validate.finite_array("x", x, allow_complex=True)
        return self.g(self._map.apply(point.reshape(self._view(point.shape))))

    def __reduce__(self) -> Any:
        return stored_as("Composed", self.g, self._map.matrix)

    def __repr__(self) -> str:
        return f"Composed({self.g!r}, <K of shape {(self._map.rows, self._map.columns)}>)"

    def _view(self, shape: Shape) -> Shape:
        if prod(shape) == self._map.columns:
            return (self._map.columns,)
        if len(shape) != 2 or shape[0] != self._map.columns:
            raise ValueError(
                f"K has {self._map.columns} columns, which does not fit x of shape {shape}"
            )
        return shape


class _KinkedRows(Operator):
    """The piecewise linear part of a loss, as a function of its predictions."""

    def __init__(self, kinks: Kinks) -> None:
        self.kinks = kinks

    def _prox(self, v: Array, step: float) -> Array:
        _, position, left, right = self.kinks
        return np.asarray(v - np.clip(v - position, step * left, step * right))

    def _value(self, x: Array) -> float:
        _, position, left, right = self.kinks
        return float(np.maximum(left * (x - position), right * (x - position)).sum())


class Term:
    """One term ``h(Kx)`` of a split problem, with K scaled to norm 1. K may be the identity."""

    def __init__(self, term: Operator | Composed, x: Array) -> None:
        self._shape = self._view = x.shape
        self._h = term.g if isinstance(term, Composed) else term
        self._map, self._norm = None, 1.0
        self._row_norms: Any = 1.0
        if isinstance(term, Composed):
            self._map, self._view = term._map, term._view(x.shape)
            self._norm = self._map.squared_norm**0.5 or 1.0
            if (lengths := self._map.row_norms) is not None:
                lengths = np.where(lengths > 0, lengths / self._norm, 1.0)
                self._row_norms = lengths.reshape((-1,) + (1,) * (len(self._view) - 1))
        self._stack_shape = self._h._stack(self._h._clean("x", self.apply(x))).shape

    def apply(self, x: Array) -> Array:
        return x if self._map is None else self._map.apply(x.reshape(self._view)) / self._norm

    def adjoint(self, y: Array) -> Array:
        return y if self._map is None else self._map.adjoint(y).reshape(self._shape) / self._norm

    @property
    def is_plain(self) -> bool:
        """Whether there is no matrix."""
        return self._map is None

    def distance(self, a: Array, b: Array) -> float:
        """Return how far x would have to move, roughly, to take its image from a to b."""
        return norm((a - b) / self._row_norms)

    def prox(self, z: Array, step: float) -> Array:
        stack = (self._norm * z).reshape(self._stack_shape)
        moved = self._h._prox_stack(stack, self._norm**2 * step)
        return np.where((moved == stack).reshape(z.shape), z, moved.reshape(z.shape) / self._norm)

    def value(self, z: Array, size: float = 0.0) -> float:
        """Return the term at ``z`` or, if that is just outside its domain, at the point beside."""
        stack = (self._norm * z).reshape(self._stack_shape)
        value = float(self._h._value_stack(stack, rounding(stack)).sum())
        if (
            value == inf
            and size > 0
            and self.distance(near := self.prox(z, _VANISHING), z) <= MET * size
        ):
            return self.value(near)
        return value


class SplitProblem(Problem):
    """``f + g + Σ hⱼ(Kⱼx)``. ``least_size`` stands for the size of an x that is pinned at 0."""

    is_split = True
    least_size = 0.0

    def __init__(self, f: Loss, plain: list[Operator], composed: list[Composed], x0: Any) -> None:
        everything = [*plain, *(term.g for term in composed)]
        if not all(g.convex for g in everything):
            raise ValueError("several terms, or a Composed one, must all be convex")
        if x0 is None and f.shape is None:
            shapes = [g._shape for g in plain] + [(term._map.columns,) for term in composed]
            x0 = next((np.zeros(shape) for shape in shapes if shape), None)
        if any(g._is_complex for g in everything) or any(t._map.is_complex for t in composed):
            x0 = np.zeros(f.shape or (), complex) if x0 is None else np.asarray(x0, complex)
        ordered = sorted(plain, key=lambda g: not isinstance(g, Indicator))
        super().__init__(f, ordered[0] if plain else None, x0)
        others: list[Operator | Composed] = [*ordered[1:], *composed]
        # A number under the loss plus the split terms, where one is known.
        self.floor = (
            f._floor if all(isinstance(getattr(t, "g", 0), _KinkedRows) for t in others) else -inf
        )
        self.terms = [Term(term, self.start.x) for term in others]

    def restored(self, x: Array) -> Array | None:
        """Return a nearby point in the domain of every term without a matrix, if one is found."""
        plain = [term for term in self.terms if term.is_plain]
        for _ in range(_MOST_ALTERNATIONS):
            if not (missed := [term for term in plain if term.value(x) == inf]):
                return x
            for term in missed:
                x = term.prox(x, _VANISHING)
            x = self.prox(x, _VANISHING) if self.g is not None and self.g(x) == inf else x
        return None

    def penalty(self, x: Array) -> float:
        return super().penalty(x) + sum(
            term.value(term.apply(x), max(norm(x), self.least_size)) for term in self.terms
        )


def arrange(f: Loss, g: object, x0: ArrayLike | None, *, split_kinks: bool) -> Problem:
    """Return the problem, with its terms joined into one operator as far as that is exact.

    With ``split_kinks``, the kinks of a loss that offers them become terms too.
    """
    terms: Sequence[Any] = [] if g is None else g if isinstance(g, list | tuple) else [g]
    convex = all(getattr(term, "convex", True) for term in terms)
    if split_kinks and convex and isinstance(f, Loss) and (parts := f._separated()) and parts[1]:
        f, terms = parts[0], [*terms, *(Composed(_KinkedRows(k), k.A) for k in parts[1])]
    elif not isinstance(g, Composed | list | tuple):
        return Problem(f, g, x0)  # type: ignore[arg-type]
    if not isinstance(f, Loss) or not all(isinstance(t, Operator | Composed) for t in terms):
        raise TypeError(
            f"f must be a loss, and each term an operator or Composed, got {f!r}, {g!r}"
        )
    plain = _join([term for term in terms if isinstance(term, Operator)])
    composed = [term for term in terms if isinstance(term, Composed)]
    if len(plain) > 1 or composed:
        return SplitProblem(f, plain, composed, x0)
    return Problem(f, plain[0] if plain else None, x0)


def _join(operators: list[Operator]) -> list[Operator]:
    for i, j in permutations(range(len(operators)), 2):
        if (both := add(operators[i], operators[j])) is not None:
            return _join([both, *(g for k, g in enumerate(operators) if k not in (i, j))])
    return operators
