"""The alternating direction method of multipliers, for two exact proxes and a linear loss."""

from collections.abc import Iterator
from math import inf, sqrt

import numpy as np

from proxpgd._arrays import all_finite, rough_norm
from proxpgd.linalg.maps import Identity
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.solvers.iterate import Iterate
from proxpgd.solvers.methods.steps import first_step
from proxpgd.solvers.methods.warm_prox import WarmProx

# A problem that takes longer is degenerate or has no solution, and goes to the general splitting.
_MOST_STEPS = 1000
# The step is balanced this often at first, and later once in this share of the steps so far.
_FIRST_INTERVAL, _INTERVAL = 3, 0.05
_LARGEST_CHANGE = 4.0
# The step stays within this factor of the first, so that no prox is lost in rounding.
_RANGE = 1e8
# A prox with this step goes to the least point of a term.
_LONG_STEP = 1e100
# The chord to that point overstates the best step, by about this factor where x is sparse.
_SHORTER = 16


def applies(problem: Problem) -> bool:
    """Return whether the problem is a linear loss and two exact terms on x itself."""
    plain = all(term.K is None or isinstance(term.K, Identity) for term in problem.terms)
    return len(problem.terms) == 2 and plain and problem.exact and problem.f.smoothness == 0


def iterates(problem: Problem, start: Iterate) -> Iterator[Iterate]:
    """Yield the start and then the steps, balancing the residuals (He, Yang and Wang, 2000)."""
    second, x, slope = problem.terms[1], start.point.x, start.point.gradient
    prox, other = (WarmProx(term, x) for term in problem.terms)
    given = start.multipliers[1] if len(start.multipliers) > 1 else None
    y, z = np.zeros_like(x) if given is None else second.adjoint(given), x
    t = initial = _first_step(problem, start.point, rough_norm(y))
    yield Iterate(start.point, t, (None, second.apply(y)), residual=inf if given is None else 0.0)

    balancing = _FIRST_INTERVAL
    for k in range(1, _MOST_STEPS):
        if not all_finite(v := np.asarray(z - t * (y + slope))):
            return
        x, before = prox(v, t), z
        z = second.adjoint(other(second.apply(np.asarray(x + t * y)), t))
        primal, dual = rough_norm(mismatch := x - z), rough_norm(z - before)
        y = np.asarray(y + mismatch / t)
        size, scale = rough_norm(x), max(rough_norm(y), start.point.slope)
        residual = max(dual / t, primal / size * scale if size else primal / t, 5e-324)
        yield Iterate(
            point := Evaluation(problem, x),
            t,
            (None, second.apply(y)),
            residual=residual,
            gradient_norm=scale,
            objective=prox.objective(problem, point),
        )
        if k >= balancing:
            change = min(sqrt(dual / primal), _LARGEST_CHANGE) if primal else _LARGEST_CHANGE
            t = min(max(t * max(change, 1 / _LARGEST_CHANGE), initial / _RANGE), initial * _RANGE)
            balancing = k + max(_FIRST_INTERVAL, int(_INTERVAL * k))


def _first_step(problem: Problem, start: Evaluation, multiplier: float) -> float:
    """Return the ratio of the sizes that x and the multiplier seem to have."""
    if multiplier and start.size:
        return start.size / multiplier
    for term in problem.terms:
        u = term.apply(start.x)
        if 0 < (height := term.value(u) - term.floor) < inf:
            distance = rough_norm(term.prox(u, _LONG_STEP) - u)
            if 0 < (step := distance / height * distance) < inf:
                return step / _SHORTER
    return first_step(problem, start)
