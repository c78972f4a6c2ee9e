"""What the iterations of a total variation report, and when that is enough."""

from collections.abc import Callable, Iterable
from math import inf, sqrt
from typing import NamedTuple

from proxpgd._arrays import Array, norm
from proxpgd._deadline import poll

# Without a tolerance, the iteration goes on towards rounding for this many updates of an entry.
_CHEAP_WORK = 1 << 22
# It ends sooner if x moves by less than this, relatively, between two reports.
_AT_REST = 1e-13
# The iterations spent on whether a large point is in the domain of the conjugate.
_LEAST_SEARCH = 512
# The primal step is this over the iterations since a restart, which accelerates the iteration
# (Chambolle and Pock, 2011). A restart comes once the gap has fallen by the factor.
_STEP, _RESTART = 4.0, 1e-4
_FIRST_STAGE, _LONGEST_STAGE = 12, 1 << 27


class Report(NamedTuple):
    """The gap bounds half the squared error of x. The residual is the norm of ``v − Kᵀflow``.

    ``x`` and ``flow`` read the state of the iteration, so they hold until it goes on.
    """

    x: Callable[[], Array]
    flow: Callable[[], Array]
    gap: float
    residual: float


# Each report comes with the count of iterations so far.
Reports = Iterable[tuple[int, Report]]
# Takes a number of primal-dual sweeps with a primal step.
Advance = Callable[[int, float], Report]


def in_stages(advance: Advance, budget: int, size: int) -> Reports:
    """Sweep over a point of this size, in stages that grow longer as their steps grow shorter."""
    done, age, mark = 0, 0, inf
    while done < budget:
        poll()
        count = min(_FIRST_STAGE + age // 3, budget - done, _LONGEST_STAGE // size + 1)
        done, age = done + count, age + count
        yield done, (latest := advance(count, _STEP / age))
        if mark == inf:
            mark = latest.gap
        elif latest.gap <= _RESTART * mark:
            age, mark = age // 8, latest.gap


def cheap_iterations(v: Array) -> int:
    """Return how many iterations on this point take no time to speak of."""
    return _CHEAP_WORK // max(v.size, 64)


def settle(reports: Reports, v: Array, enough: float, noise: float, cheap: int) -> Report:
    """Return the first report whose gap is enough, but go on for ``cheap`` iterations if x moves.

    ``noise`` is the rounding of the gap.
    """
    before, size = v, norm(v)
    for iterations, report in reports:
        if iterations >= cheap and report.gap <= enough:
            break
        if report.gap <= noise:
            # The gap is quadratic in the error, so it certifies only half the digits.
            if norm((x := report.x()) - before) <= _AT_REST * size:
                break
            before = x.copy()
    return report


def finds_flow(iterate: Callable[[int], Reports], y: Array, allowed: float) -> bool:
    """Look for a flow whose adjoint is this near to y. ``iterate`` denoises y within a budget.

    If none is found, the conjugate is taken as infinite. That can lose a bound on a minimum, but
    never makes a false one.
    """
    for _, (_, _, gap, residual) in iterate(max(_LEAST_SEARCH, cheap_iterations(y))):
        # The second test shows that the prox of y is too far from 0 for any flow to serve.
        if residual <= allowed or residual / 2 - sqrt(2 * abs(gap)) > allowed:
            break
    return residual <= allowed
