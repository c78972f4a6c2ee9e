"""Lower bounds on the minimum of a convex problem.

Minorants of the loss and of every term add up to one of the objective. It is bounded below only if
its slope is 0, so each bound here is one way to deal with the slope that is left.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from math import inf

import numpy as np

from proxpgd._arrays import EPS, Array, absolute_inner, inner, norm, peak
from proxpgd.losses.oracles import adjoint_error
from proxpgd.problem.problem import Problem
from proxpgd.problem.terms import Subgradient, Term
from proxpgd.solvers.iterate import Iterate, Minorant

# The rounding of a short sum, relative to the sizes of its terms.
SUM_ROUNDING = 16 * EPS
# The most that a slope at the level of rounding may cost, as a share of the objective. That cost
# grows with x squared and the fall along a ray with x, so a runaway x gets no bound from it.
_LARGEST_ALLOWANCE = 1e-6


def minorant_of(term: Term, x: Array, found: Subgradient, pairing: float | None = None) -> Minorant:
    """Return the minorant around x that a subgradient gives. ``pairing`` is ``<y, Kx − z>``."""
    z, y, excess, _ = found
    pairing = inner(y, term.apply(x) - z) if pairing is None else pairing
    height = term.value_inside(z)
    rounding = SUM_ROUNDING * (abs(height) + absolute_inner(y, z))
    value = height + pairing - excess - rounding
    if term.K is not None:
        error = adjoint_error(term.K, np.linalg.norm(y, axis=0)).reshape(x.shape)
    else:  # A prox that couples the entries spreads the rounding of the largest.
        error = np.asarray(SUM_ROUNDING * (np.abs(y) + (0.0 if term.separable else peak(y))))
    return Minorant(x, value, term.adjoint(y), error)


def minorant_of_multiplier(term: Term, x: Array, y: Array) -> tuple[float, Minorant]:
    """Return the share of y at which the conjugate of a term is finite, and the minorant there."""
    assert term.K is not None
    share, conjugate = term.dual_point(y) or (0.0, inf)
    slope = share * term.adjoint(y)
    error = adjoint_error(term.K, np.linalg.norm(y, axis=0)).reshape(x.shape)
    rounding = SUM_ROUNDING * abs(conjugate) + absolute_inner(error, x) / 32
    return share, Minorant(x, inner(slope, x) - conjugate - rounding, slope, error)


def lower_bounds(
    problem: Problem,
    iterate: Iterate,
    own: Callable[[], Minorant],
    split: list[Minorant],
    *,
    only_curvature: bool = False,
) -> Iterator[float]:
    """Yield bounds from the cheapest on. One that proves nothing is ``-inf`` or NaN.

    ``own`` gives a minorant of the first term, and ``split`` has one of each other term.
    ``only_curvature`` leaves out all but those that strong convexity gives.
    """
    terms, offered = problem.terms, list[Minorant]()
    if only_curvature and not problem.f.strong_convexity > 0:
        return
    tangent = Minorant.tangent(problem, iterate.point)

    def all_but(j: int) -> Iterator[Minorant]:
        others = [own(), *split[: j - 1], *split[j:]] if j else split
        yield reduce(Minorant.plus, others, tangent)
        if iterate.minorants and not offered:  # Each may cost a gradient.
            offered.extend(iterate.minorants())
        yield from (reduce(Minorant.plus, others, loss) for loss in offered)

    def with_first(rest: Minorant, y: Array, step: float) -> Minorant:
        """Add the first term, by a fresh prox if that is exact, or else by the minorant at hand."""
        g, at = problem.g, rest.center
        return rest.plus(minorant_of(g, at, g.subgradient(at, y, step, None)) if g.exact else own())

    if not only_curvature:
        for j, term in enumerate(terms):
            if term.K is None:
                floor = problem.oracle.floor + sum(t.floor for t in terms if t is not term)
                yield from (by_conjugate(term, rest, floor) for rest in all_but(j))
        guess, objective = next(iter(iterate.multipliers), None), iterate.point.objective
        for rest in all_but(0):
            y = -rest.slope if guess is None else guess
            # With this step the prox returns y to its own precision, whatever the size of x.
            step = norm(rest.center) / norm(y) if y.any() and rest.center.any() else iterate.step
            yield by_rounding(with_first(rest, y, step), objective)
        if problem.is_split and len(iterate.multipliers) == len(terms) and problem.g.g is None:
            yield by_rounding(_with_conjugates(problem, iterate, tangent), objective)
    if (modulus := problem.f.strong_convexity) > 0:
        for rest in all_but(0):
            _, value, slope, error = with_first(rest, -rest.slope, 1 / modulus)
            yield value - (norm(slope) + norm(error)) / modulus * (norm(slope) + norm(error)) / 2


def _with_conjugates(problem: Problem, iterate: Iterate, total: Minorant) -> Minorant:
    """Add the terms at the method's own multipliers, which no prox has rounded."""
    for term, y in zip(problem.terms[1:], iterate.multipliers[1:], strict=True):
        if y is None or term.K is None:
            return total._replace(value=-inf)
        total = total.plus(minorant_of_multiplier(term, total.center, y)[1])
    return total


def by_conjugate(term: Term, rest: Minorant, floor: float) -> float:
    """Minimise the minorant plus the term itself, which is Fenchel duality.

    A slope too steep for the term is blended with the flat minorant that ``floor`` gives.
    """
    center, value, slope, error = rest
    share, conjugate = term.dual_point(-slope) or (0.0, inf)
    if share == 0:
        return -inf
    bound = share * (value - inner(slope, center)) - conjugate
    extent = np.abs(center)
    sizes = share * (abs(value) + inner(np.abs(slope), extent)) + abs(conjugate)
    rounding = SUM_ROUNDING * sizes + share * inner(error, extent) / 32
    return bound + ((1 - share) * floor if share < 1 else 0.0) - rounding


def by_rounding(total: Minorant, objective: float) -> float:
    """Drop a slope that is within its rounding: it is 0 for data that differ by their rounding.

    That change of the data moves the objective by the slope times x. The error bound is some 32
    times the rounding that is to be expected, which is what is allowed for here.
    """
    center, value, slope, error = total
    allowance = 2 * inner(np.abs(slope) + error / 32, np.abs(center))
    small = (np.abs(slope) <= error).all() and allowance <= _LARGEST_ALLOWANCE * abs(objective)
    return value - allowance if small else -inf
