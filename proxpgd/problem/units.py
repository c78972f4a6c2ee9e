"""Units for x, in which the size that the constraints force on it is measured."""

from collections.abc import Iterator

import numpy as np

from proxpgd._arrays import Array, norm
from proxpgd._imports import sparse
from proxpgd.problem.problem import Problem
from proxpgd.problem.terms import Term

_MOST_SWEEPS, _SETTLED = 100, 0.01


def reaches(problem: Problem) -> Iterator[tuple[Array | float, Array]]:
    """Yield units, with the `Term.reach` of each term in them.

    The given ones come first, as they cost nothing. Those that follow are the same, up to a common
    factor, however the rows and the columns are scaled.
    """
    yield 1.0, np.array([term.reach for term in problem.terms])
    if (units := _even_units(problem)) is not None:
        yield units, np.array([_reach(term, units) for term in problem.terms])


def _reach(term: Term, units: Array) -> float:
    if not term.reach:
        return 0.0
    rows = term.sizes(units)
    return norm(np.asarray(term.into_domain(np.array(term.zero))[rows > 0] / rows[rows > 0]))


def _even_units(problem: Problem) -> Array | None:
    """Fit the logarithms of the entries by least squares (Curtis and Reid, 1972), in sweeps."""
    maps = [term.K for term in problem.terms if term.K is not None]
    if not maps or not all(K.explicit and problem.x0.shape == (K.columns,) for K in maps):
        return None
    M = sparse.vstack([sparse.coo_array(K.by_rows) for K in maps], "coo")
    rows, columns, logs = M.row[used := M.data != 0], M.col[used], np.log(np.abs(M.data[used]))
    across = np.maximum(np.bincount(rows), 1)
    down = np.maximum(np.bincount(columns, minlength=M.shape[1]), 1)
    powers = np.zeros(len(down))
    for _ in range(_MOST_SWEEPS):
        of_rows = np.bincount(rows, logs + powers[columns]) / across
        before, powers = powers, np.bincount(columns, of_rows[rows] - logs, len(down)) / down
        if np.abs(powers - before).max() <= _SETTLED:
            break
    return np.asarray(np.exp(powers))
