"""A kernel on a workspace does the same as plain Python and as machine code."""

from math import inf, nan

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from proxpgd.kernels.runtime import interpreter, passes, workspace
from proxpgd.kernels.runtime.functions import Primitive, reached
from proxpgd.kernels.runtime.jit import compiling, kernel
from proxpgd.kernels.runtime.passes import each, total
from proxpgd.kernels.runtime.workspace import ask, indices, integer, number, reals, size


class Small(workspace.Workspace):
    n: int = size()
    x = reals("n")
    at = indices("n")
    count: int = integer()
    sum: float = number()
    top: float = number()
    chosen = indices("n")
    mapped = reals("n")
    added = reals("n")
    raised = reals("n")
    written = reals("n")
    parts: int = size()
    starts = indices("parts")
    spare: int = size()
    tail = reals("spare")


opened = workspace.opener(Small)
EVERY_PASS, ASK = range(2)


@kernel
def work(memory, task, out):
    w = opened(memory)
    if task == ASK:
        for request in range(3):
            w.count += ask(w, request, passes.after(w.x, request), w.mapped)
        return w.count
    count, terms, top = 0, 0.0, -inf
    for i in each(w.n):
        x = w.x[i]
        inside = passes.clip(passes.where(x == x, x, 0.0), -1.0, 1.0)
        w.mapped[i] = passes.root(x) + passes.logarithm(x) + passes.logarithm_of_one_plus(x)
        w.mapped[i] += passes.where(w.at[i], passes.exponential(x), 1 / x)
        terms += total(inside)
        terms += total(x > 0)
        top = passes.largest(top, passes.where(x == inf, nan, x))
        count = passes.append(w.chosen, count, x > 0, passes.index(i))
        passes.add_at(w.added, w.at[i], inside)
        passes.raise_at(w.raised, w.at[i], inside)
    for i in each(w.n // 2, w.n):
        passes.put(w.written, w.at[i], w.x[i] > 0, w.x[i] + passes.index(i))
    for c in passes.each_part(w.starts, w.parts - 1):
        own, length = passes.part(w.added, w.starts, c), 0.0
        for i in each(passes.length_of(w.starts, c)):
            length += total(abs(own[i]))
        own[0] += length
    w.count, w.sum, w.top = count, terms, top
    passes.after(passes.pointer(out), 1)[0] = top
    return count


def run(w, compiled, *arguments):
    if not compiled:
        return interpreter.run(work.function, (w, *arguments))
    with compiling("always"):
        return w.call(work, *arguments)


def test_the_kernel_here_uses_every_pass():
    bodies = [work.function, *reached(work.function).values()]
    used = {name for body in bodies for name in body.__code__.co_names}
    assert {name for name, x in vars(passes).items() if isinstance(x, Primitive)} <= used


@pytest.mark.parametrize("n", [0, 1, 7, 50])
def test_passes_agree(n, rng):
    starts = [start for start in (0, 1, 3, 5, 7, 20, 50) if start <= n]
    w = Small(n=n, parts=len(starts), spare=3)
    w.starts[:] = starts
    w.x[:] = np.where(rng.random(n) < 0.3, rng.choice([0.0, nan, inf, -inf], n), rng.normal(size=n))
    w.at[:] = rng.integers(n // 3 + 1, size=n)
    twin, outs = w.resized(), np.zeros((2, 2))
    assert run(w, False, EVERY_PASS, outs[0]) == run(twin, True, EVERY_PASS, outs[1]) == w.count
    assert_array_equal(w.chosen[: w.count], np.flatnonzero(w.x > 0))
    assert_array_equal(outs, [[0, np.max(w.x[np.isfinite(w.x)], initial=-inf)]] * 2)
    for field in Small._fields:
        assert_allclose(
            getattr(twin, field.name), getattr(w, field.name), 1e-14, err_msg=field.name
        )


def test_fields_do_not_overlap_and_a_copy_is_apart():
    w = Small(n=3, parts=3, spare=2)
    arrays = [field.name for field in Small._fields if field.length]
    w.count, w.sum = 7, 0.5
    for value, name in enumerate(arrays, 1):
        getattr(w, name)[:] = value
    twin, longer = w.resized(), w.resized(spare=5)
    w.x[:], w.count = -1.0, 0
    for value, name in enumerate(arrays, 1):
        assert_array_equal(getattr(twin, name), [value] * (2 if name == "tail" else 3))
        assert_array_equal(getattr(longer, name), [0] * 5 if name == "tail" else [value] * 3)
    assert (twin.count, twin.sum) == (longer.count, longer.sum) == (7, 0.5)


@pytest.mark.parametrize("room", [0, 4, 5])
def test_a_workspace_grows_in_place_if_it_has_room(room):
    w = Small(room, n=3, parts=3, spare=0)
    w.x[:], w.count = 2.0, 7
    assert not w.tail.size
    longer = w.extended(spare=5)
    assert (longer is w) == (room == 5)
    assert_array_equal(longer.x, [2.0] * 3)
    assert_array_equal(longer.tail, np.zeros(5))
    assert (longer.count, longer.spare) == (7, 5)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError, StopIteration])
def test_the_server_answers_or_its_exception_comes_through(compiled, error):
    def server(request, source, target):
        asked.append(request)
        if request == fails_at:
            raise error
        target[request] = source[0]
        return request != 1

    w, asked, fails_at = Small(n=3, parts=0, spare=0), [], 1
    w.x[:], w.server = [4.0, 5.0, 6.0], server
    with pytest.raises(error):
        run(w, compiled, ASK, np.zeros(2))
    assert asked == [0, 1]
    w.count, fails_at = 0, None
    assert run(w, compiled, ASK, np.zeros(2)) == 2
    assert_array_equal(w.mapped, w.x)
