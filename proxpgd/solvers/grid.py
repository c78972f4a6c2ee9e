"""The weights of a path, from the one at which the answer first moves."""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import Any, TypeAlias

import numpy as np

from proxpgd._arrays import Array, norm
from proxpgd.losses.base import NoLoss
from proxpgd.problem.problem import Evaluation
from proxpgd.solvers.methods.steps import first_step
from proxpgd.solvers.minimize import minimize
from proxpgd.solvers.reductions.statement import Terms, state
from proxpgd.solvers.result import Result

# Gives the terms of g for a weight.
Family: TypeAlias = Callable[[float], Terms]

# Under this weight, a penalty acts as a constraint.
_HUGE = 1e100
# A penalty that never pins an entry, such as a ridge, starts where it leaves this share of a step.
_SHARE_LEFT = 1e-3
_ACCURACY = 1e-9
_MOST_ROUNDS = 20
# Where each trial is a solve: the accuracy of the weight, and the fall that shows x to have moved.
_COARSE, _UNSEEN = 0.05, 1e-9


@dataclass(frozen=True)
class Multiples:
    """A family that only multiplies by a positive weight, for which a `Parameter` may stand."""

    family: Family

    def __call__(self, weight: Any) -> Any:
        return self.family(weight)


def grid(f: Any, family: Family, count: int, ratio: float, x0: Any = None) -> Array:
    """Return ``count`` weights that fall geometrically, to ``ratio`` times the first."""
    return np.asarray(largest_weight(f, family, x0) * np.geomspace(1.0, ratio, count))


def largest_weight(f: Any, family: Family, x0: Any = None) -> float:
    """Return the least weight at which the answer is that of an infinite weight.

    Entries that the penalty leaves free are fitted first, since they change the gradient.
    """
    x = x0.x if isinstance(x0, Result) else x0
    with np.errstate(all="ignore"):
        problem = state(f, family(_HUGE), x, "x0", split_kinks=False).problem
        if problem.is_split or problem.g.is_set or problem.g.g is None:
            raise ValueError(
                "a path chooses its own weights only for a penalty with a prox; pass weights=[...]"
            )

        def prox(weight: float, v: Array, step: float) -> Array:
            alone = state(NoLoss(), family(weight), v, "x0", split_kinks=False)
            return alone.problem.g.prox(v, step)

        point, weight = Evaluation(problem, problem.g.prox(np.zeros_like(problem.x0), 1.0)), 0.0
        for _ in range(_MOST_ROUNDS):
            if not point.finite:
                raise ValueError("the loss is not finite at the start of the path; pass weights")
            step = first_step(problem, point)
            v = np.asarray(point.x - step * point.gradient)
            limit = problem.g.prox(v, step)
            found = _threshold(prox, v, step, limit)
            if found <= weight or norm(limit - point.x) <= _ACCURACY * norm(point.x - v):
                break
            weight = 2 * found
            point = Evaluation(problem, minimize(f, family(weight), point.x).x)
    return found if problem.f.smooth or not problem.convex else _by_solving(f, family, found, limit)


def _by_solving(f: Any, family: Family, top: float, limit: Array) -> float:
    """Lower a weight that came from one of many subgradients, which may be far too high."""
    level = minimize(f, family(top), limit).fun

    def pinned(weight: float) -> bool:
        return minimize(f, family(weight), limit).fun >= level - _UNSEEN * abs(level)

    for halvings in range(_MOST_ROUNDS):
        if not pinned(low := top / 2 ** (halvings + 1)):
            return _bisect(pinned, low, _COARSE, 2 * low)
    return top


def _threshold(prox: Callable[..., Array], v: Array, step: float, limit: Array) -> float:
    """Return the least weight at which the prox reaches its limit, or else comes near it."""
    reach = norm(prox(1 / _HUGE, v, step) - limit)
    if reach == 0:  # The answer is the same for every weight.
        return 1.0
    near = _bisect(lambda w: norm(prox(w, v, step) - limit) <= _SHARE_LEFT * reach, 1 / _HUGE, 0.01)

    def pinned(weight: float) -> bool:
        return bool(np.array_equal(prox(weight, v, step), limit))

    return _bisect(pinned, near / 2, _ACCURACY, 1e6 * near) if pinned(1e6 * near) else near


def _bisect(
    holds: Callable[[float], bool], low: float, accuracy: float, high: float = _HUGE
) -> float:
    while high > low * (1 + accuracy):
        middle = sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
