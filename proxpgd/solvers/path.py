"""A sequence of problems, each started from the answer to the last."""

from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from proxpgd.solvers.minimize import minimize
from proxpgd.solvers.result import Result


def path(
    f: Any, operators: Iterable[Any], x0: ArrayLike | Result | None = None, **options: Any
) -> list[Result]:
    """Minimise ``f + g`` for each ``g`` in turn, from the last `Result`.

    `proxpgd.plot.path` draws it. Order the operators so that the answers change little, and from
    sparse to dense. The options go to `minimize`.

    Examples
    --------
    >>> import proxpgd as pp
    >>> f = pp.LeastSquares([[1, 0], [0, 1]], [3, 2])
    >>> [result.x for result in path(f, map(pp.L1Norm, [2.5, 1]))]
    [array([0.5, 0. ]), array([2., 1.])]
    """
    results: list[Result] = []
    for g in operators:
        results.append(minimize(f, g, results[-1] if results else x0, **options))
    return results
