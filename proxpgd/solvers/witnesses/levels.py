"""Differences of x do not see its common level, so their minorants need not be rounded at it."""

from collections.abc import Sequence
from math import fsum

import numpy as np

from proxpgd._arrays import Array
from proxpgd._imports import sparse
from proxpgd.certificate.minorants import Minorant
from proxpgd.operators.calculus.arithmetic import Translated
from proxpgd.problem.terms import Term
from proxpgd.solvers.reductions.translation import is_on_differences


def without_level(x: Array, given: Sequence[Minorant]) -> list[Minorant] | None:
    """Return the same minorants with less rounding, if some of their terms are blind to the level.

    Those are evaluated as they would be if the data had been centred.
    """
    found = [_centred(one, x) for one in given]
    return None if found == list(given) else found


def _centred(one: Minorant, x: Array) -> Minorant:
    term = one.term
    if term.g is None or term.K is None or x.dtype.kind == "c" or not is_on_differences(term):
        return one
    level = np.median(view := x.reshape(term.view), axis=0)
    # The rows of differences on an uneven grid add up to 0 only within rounding, which matters.
    rows = sparse.csr_array(term.K.by_rows)
    sums = np.array([fsum(row) for row in np.split(rows.data, rows.indptr[1:-1])])
    if sums.any():
        term = Term(Translated(term.g, -np.multiply.outer(sums, level)), term.K, x)
    return Minorant.near(term, (view - level).reshape(x.shape), one.y, None, None)
