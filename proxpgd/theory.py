"""Guarantees of the gradient methods: step rules, error bounds, step counts and lower bounds.

Each class is one theorem, built from the constants that it needs:

=======  =====================================================================
``R``    a bound on the distance from the start to a minimiser
``D``    the diameter of the set; see `proxpgd.ConvexSet.diameter`
``G``    a bound on the subgradients over the set (for ``"sgd"``, on their root mean square)
``L``    the smoothness constant
``mu``   the strong-convexity constant
=======  =====================================================================

The start is feasible, and ``T`` counts steps. The lower bounds hold, in high enough dimension, for
every method that stays in the span of its gradients. Their constants are those of Bubeck, "Convex
Optimization: Algorithms and Complexity", theorems 3.13 to 3.15.

Examples
--------
>>> theorem = Lipschitz(R=2.0, G=5.0)
>>> theorem.error(100), theorem.steps(0.5), theorem.step(100)
(1.0, 400, 0.04)
"""

from dataclasses import dataclass, fields
from math import exp, log, log1p, sqrt
from typing import Any, ClassVar

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Array
from proxpgd.solvers.methods.base import Schedule

__all__ = [
    "Accelerated",
    "Anytime",
    "Guarantee",
    "Lipschitz",
    "Nonconvex",
    "Smooth",
    "SmoothStronglyConvex",
    "StronglyConvex",
    "best",
]

# No count of steps beyond this can be held in a double, let alone run.
_MOST_STEPS = 10**300


@dataclass(frozen=True)
class Guarantee:
    """A theorem: a method, a step rule, and the error that they are sure to reach."""

    _options: ClassVar[dict[str, Any]]
    _fewest_steps: ClassVar[int] = 1

    def __post_init__(self) -> None:
        for field in fields(self):
            check = _validate.non_negative if field.name == "gradient" else _validate.positive
            if (value := getattr(self, field.name)) is not None or field.default is not None:
                object.__setattr__(self, field.name, check(field.name, value))

    def step(self, T: int | None = None) -> float | Schedule:
        """Return the ``step`` for `proxpgd.minimize`. Only `Lipschitz` needs to know ``T``."""
        raise NotImplementedError

    def options(self, T: int) -> dict[str, Any]:
        """Return the keywords with which `proxpgd.minimize` runs the theorem's ``T`` steps."""
        return {**self._options, "step": self.step(T), "tol": 0, "max_iter": self._count(T)}

    def error(self, T: int) -> float:
        """Return the bound on ``f − f*`` after ``T`` steps."""
        return self._error(self._count(T))

    def errors(self, T: int) -> Array:
        """Return the bound after each of the steps 1 to ``T`` of one run; NaN where none holds."""
        counts = range(1, self._count(T) + 1)
        return np.array([self._error(k) if k >= self._fewest_steps else np.nan for k in counts])

    def steps(self, epsilon: float) -> int:
        """Return the fewest steps for which `error` is at most ``epsilon``."""
        epsilon = _validate.positive("epsilon", epsilon)
        too_few, enough = self._fewest_steps - 1, self._fewest_steps
        while self._error(enough) > epsilon:
            too_few, enough = enough, 2 * enough
            if enough > _MOST_STEPS:
                raise ValueError(f"an error of {epsilon} needs more than 1e300 steps")
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            too_few, enough = (
                (middle, enough) if self._error(middle) > epsilon else (too_few, middle)
            )
        return enough

    def lower_bound(self, T: int) -> float | None:
        """Return an error that some problem of the class forces on any ``T`` steps, if known."""
        return self._lower_bound(self._count(T))

    def _error(self, T: int) -> float:
        raise NotImplementedError

    def _lower_bound(self, T: int) -> float | None:
        return None

    def _count(self, T: int | None) -> int:
        return _validate.integer("T", T, self._fewest_steps)


@dataclass(frozen=True)
class Lipschitz(Guarantee):
    """Step ``R/(G√T)`` gives ``f − f* <= RG/√T`` at the best point or the average.

    With ``method="sgd"`` the bound holds in expectation, at the average.
    """

    R: float
    G: float
    _options: ClassVar = {"method": "subgradient", "output": "average"}

    def step(self, T: int | None = None) -> float:
        """Return ``R/(G√T)``."""
        return self.R / (self.G * sqrt(self._count(T)))

    def step_for(self, epsilon: float) -> float:
        """Return ``epsilon/G²``, which reaches ``epsilon`` within ``steps(epsilon)`` steps."""
        return _validate.positive("epsilon", epsilon) / self.G / self.G

    def errors(self, T: int) -> Array:
        """Return the bound along a run whose step is tuned for ``T`` steps."""
        return np.asarray(self.error(T) * (T / np.arange(1, T + 1) + 1) / 2)

    def _error(self, T: int) -> float:
        return self.R * self.G / sqrt(T)

    def _lower_bound(self, T: int) -> float:
        return self.R * self.G / (2 * (1 + sqrt(T + 1)))


@dataclass(frozen=True)
class Anytime(Guarantee):
    """Step ``D/(G√k)`` gives ``f − f* <= 2(1 + ln 2)·GD/√T`` for every ``T >= 3``.

    It holds at the best point, and at the step-weighted average of the second half.
    """

    D: float
    G: float
    _options: ClassVar = {"method": "subgradient", "output": "tail-average"}
    _fewest_steps: ClassVar = 3

    def step(self, T: int | None = None) -> Schedule:
        """Return the schedule ``D/(G√k)``."""
        return lambda k: self.D / (self.G * sqrt(k))

    def _error(self, T: int) -> float:
        return 2 * (1 + log(2)) * self.G * self.D / sqrt(T)

    def _lower_bound(self, T: int) -> float | None:
        return Lipschitz(self.D / 2, self.G).lower_bound(T)


@dataclass(frozen=True)
class StronglyConvex(Guarantee):
    """Step ``2/(μ(k + 1))`` gives ``f − f* <= 2G²/(μ(T + 1))``.

    It holds at the best point, and at the average weighted by k; with ``method="sgd"``, at that
    average in expectation.
    """

    G: float
    mu: float
    _options: ClassVar = {"method": "subgradient", "output": "weighted-average"}

    def step(self, T: int | None = None) -> Schedule:
        """Return the schedule ``2/(μ(k + 1))``."""
        return lambda k: 2 / (self.mu * (k + 1))

    def _error(self, T: int) -> float:
        return 2 * self.G * self.G / (self.mu * (T + 1))

    def _lower_bound(self, T: int) -> float:
        return self.G * self.G / (8 * self.mu * (T + 1))


@dataclass(frozen=True, kw_only=True)
class _Descent(Guarantee):
    L: float
    _options: ClassVar[dict[str, Any]] = {"method": "pgd"}

    def step(self, T: int | None = None) -> float:
        """Return ``1/L``."""
        return 1 / self.L


@dataclass(frozen=True, kw_only=True)
class Smooth(_Descent):
    """Step ``1/L`` never raises ``f``, and gives ``f − f* <= LR²/(2T)`` at the last point."""

    R: float

    def _error(self, T: int) -> float:
        return self.L * self.R * self.R / (2 * T)

    def _lower_bound(self, T: int) -> float:
        return 3 * self.L * (self.R / (T + 1)) ** 2 / 32


@dataclass(frozen=True, kw_only=True)
class Accelerated(Smooth):
    """With momentum, step ``1/L`` gives ``f − f* <= 2LR²/(T + 1)²`` at the last point."""

    _options: ClassVar = {"method": "fista", "restart": False}

    def _error(self, T: int) -> float:
        return 2 * self.L * (self.R / (T + 1)) ** 2


@dataclass(frozen=True, kw_only=True)
class SmoothStronglyConvex(_Descent):
    """Step ``1/L`` shrinks ``‖x − x*‖²`` by the factor ``q = 1 − μ/L`` each time.

    So ``f − f* <= gradient·q^(T/2)·R + (L/2)·q^T·R²``, where ``gradient`` is ``‖∇f(x*)‖``: pass 0
    for an unconstrained problem. There ``f − f* <= q^T·excess`` holds too, if you give
    ``excess >= f(x₀) − f*``.
    """

    mu: float
    R: float
    gradient: float
    excess: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mu > self.L:
            raise ValueError(f"mu cannot exceed L, got mu={self.mu} and L={self.L}")
        if self.excess is not None and self.gradient > 0:
            raise ValueError("the bound from excess is for unconstrained problems, with gradient=0")

    def distance(self, T: int) -> float:
        """Return the bound on ``‖x − x*‖`` after ``T`` steps."""
        return self.R * sqrt(self._contraction(self._count(T)))

    def _contraction(self, T: int) -> float:
        return exp(T * log1p(-self.mu / self.L)) if self.mu < self.L else 0.0

    def _error(self, T: int) -> float:
        distance = self.distance(T)
        bound = self.gradient * distance + self.L / 2 * distance * distance
        return bound if self.excess is None else min(bound, self._contraction(T) * self.excess)

    def _lower_bound(self, T: int) -> float:
        root = sqrt(self.L / self.mu)
        # The hard problem has f(x₀) − f* <= L·R²/2, so a small excess limits its R.
        squared = self.R**2 if self.excess is None else min(self.R**2, 2 * self.excess / self.L)
        return self.mu / 2 * ((root - 1) / (root + 1)) ** (2 * T) * squared


@dataclass(frozen=True, kw_only=True)
class Nonconvex(_Descent):
    """Without convexity or constraints, step ``1/L`` finds ``‖∇f‖² <= 2L·excess/T``.

    ``excess`` bounds ``f(x₀) − f*``. Here the *error* is the least ``‖∇f‖²`` along the run.
    """

    excess: float

    def _error(self, T: int) -> float:
        return 2 * self.L * self.excess / T


def best(
    epsilon: float,
    *,
    R: float | None = None,
    G: float | None = None,
    L: float | None = None,
    mu: float | None = None,
    gradient: float | None = None,
) -> Guarantee:
    """Return the theorem for a convex problem that reaches ``epsilon`` in the fewest steps.

    Give whichever constants you know. ``gradient`` is ``‖∇f(x*)‖``, which ``G`` also bounds.

    Examples
    --------
    >>> best(1e-3, R=1.0, G=1.0, L=10.0)
    Accelerated(L=10.0, R=1.0)
    """
    given = {
        "R": R,
        "G": G,
        "L": L,
        "mu": mu or None,
        "gradient": G if gradient is None else gradient,
    }
    known = {name: _validate.non_negative(name, c) for name, c in given.items() if c is not None}
    if known.get("mu", 0.0) > known.get("L", np.inf):
        raise ValueError(f"mu cannot exceed L, got mu={mu} and L={L}")
    theorems: list[Guarantee] = []
    for cls in Lipschitz, StronglyConvex, Smooth, Accelerated, SmoothStronglyConvex:
        needed = [field.name for field in fields(cls) if field.default is not None]
        if known.keys() >= set(needed):
            theorems.append(cls(**{name: known[name] for name in needed}))
    if not theorems:
        raise ValueError("no theorem applies: give R and G, or G and mu, or R and L")
    return min(theorems, key=lambda theorem: theorem.steps(epsilon))
