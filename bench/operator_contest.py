"""Contests for single operators: beside fastprox, and beside themselves at a tenth of the size."""

import tracemalloc
from functools import partial

import numpy as np

from bench.contest import OURS, Contest

# Ten times the size may cost this much more than the documented growth, as caches fall behind.
CACHE_ALLOWANCE = 3.0


def gaussian(shape):
    return np.random.default_rng(0).standard_normal(shape)


def against_fastprox(
    name, shape, ours, theirs, *, axis=None, data=gaussian, tolerance=1e-10, exact=None, target=0.8
):
    """Time `ours().prox` beside `theirs(fastprox, v)`, which must agree to the tolerance.

    For iterative operators, `exact(v)` gives a tighter answer than either entrant's.
    """

    def enter_ours(v):
        return partial(ours().prox, v, 1.0, axis)

    def enter_theirs(v):
        import fastprox

        return partial(theirs, fastprox, v)

    def error(v, x):
        return np.abs(x - (exact(v) if exact else enter_ours(v)())).max() / np.abs(v).max()

    case = f"{name}, {' × '.join(map(str, shape))}"
    entrants = {OURS: enter_ours, "fastprox": enter_theirs}
    options = {"targets": {"fastprox": target}}
    return Contest("Operators", case, partial(data, shape), entrants, error, tolerance, **options)


def growth(name, build, small, large, *, factor=10.0, data=gaussian):
    """Compare `build(large)` with `build(small)`, where the documented cost grows by `factor`.

    `large` has ten times the entries of `small`, so memory should grow tenfold.
    """

    def timed(shape):
        return lambda _: partial(build(shape).prox, data(shape))

    def weighed(shape):
        def enter(_):
            call = timed(shape)(None)
            call()

            def peak():
                tracemalloc.start()
                call()
                size = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
                return size

            return peak

        return enter

    case, peer = f"{name}, {' × '.join(map(str, large))}", "a tenth of the size"
    for suite, enter, limit in (
        ("Growth of time", timed, CACHE_ALLOWANCE * factor),
        ("Growth of memory", weighed, 12.5),
    ):
        entrants = {OURS: enter(large), peer: enter(small)}
        yield Contest(
            suite, case, tuple, entrants, targets={peer: 1 / limit}, in_bytes=enter is weighed
        )
