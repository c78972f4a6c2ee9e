"""The table of strategies, and the pieces that they are drawn from."""

from functools import lru_cache

import numpy as np
from hypothesis import strategies as st
from scipy import sparse

from proxpgd.testing.cases import HALVES, Subject, arrays

STRATEGIES = {}

DIMENSIONS = st.integers(1, 6)
VECTORS = DIMENSIONS.map(lambda d: (d,))
SHAPES = st.one_of(VECTORS, VECTORS, st.sampled_from([(2, 2), (2, 3), (3, 1)]))
SQUARES = st.integers(1, 3).map(lambda n: (n, n))
POSITIVE = st.one_of(st.sampled_from([1.0, 0.5, 2.0]), st.floats(0.1, 4))
SIZES = st.one_of(POSITIVE, POSITIVE, st.just(0.0))
WEIGHTS = st.one_of(POSITIVE, POSITIVE, st.sampled_from([0.0, np.inf]))


def strategy(name, *, reference=None, rescales=True):
    """Enter `function(draw) -> (build, shape)` in the table.

    `build(s)` gives the operator of s²·g(x/s), so `build(1.0)` is the one to check. If the class
    cannot express that function, pass `rescales=False`. A nonconvex operator needs
    `reference(op)`, which returns its `Reference`.
    """

    def enter(function):
        @st.composite
        def subjects(draw):
            build, shape = function(draw)
            op = build(1.0)
            return Subject(op, shape, build if rescales else None, reference and reference(op))

        STRATEGIES[name] = subjects()
        return function

    return enter


@lru_cache(maxsize=256)
def entrywise(shape, elements):
    """Draw a number, or an array with one for each entry."""
    return st.one_of(elements, arrays(shape, elements))


@lru_cache(maxsize=256)
def maybe_complex(shape, elements=HALVES):
    return st.one_of(arrays(shape, elements), arrays(shape, elements, is_complex=True))


def scaled(s, value):
    return None if value is None else s * value


@st.composite
def bounds(draw, shape):
    """Draw lower and upper bounds, some infinite and some equal."""
    middle = draw(entrywise(shape, HALVES))
    return middle - draw(entrywise(shape, WEIGHTS)), middle + draw(entrywise(shape, WEIGHTS))


@st.composite
def matrices(draw, rows, columns, *, allow_complex=False):
    """Draw a dense or sparse matrix, which often has zero or redundant rows."""
    A = draw(maybe_complex((rows, columns)) if allow_complex else arrays((rows, columns), HALVES))
    if rows > 1 and draw(st.booleans()):
        A[-1] = draw(HALVES) * A[0]
    return sparse.csr_array(A) if draw(st.booleans()) else A
