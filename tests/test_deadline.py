"""The means by which long work is cut short. No test here asserts a time."""

import ast
import contextvars
import os
import signal
import subprocess
import sys
import threading
from math import inf

import numpy as np
import pytest
import qdldl
from scipy import linalg, sparse

from proxpgd import _deadline
from proxpgd._deadline import GRACE, TimeLimit, interruptible, limit, poll
from proxpgd.linalg import routines, sparse_ldl
from proxpgd.linalg.stacked import Stacked
from tests.conftest import ROOT

# No wait should come near this many seconds. It only keeps a broken test from hanging.
PATIENCE = 120
posix = pytest.mark.skipif(os.name != "posix", reason="signals and fork work otherwise here")


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(_deadline, "clock", fake := Clock())
    return fake


@pytest.fixture
def release():
    """An event for stand-ins to block on, which is set when the test ends."""
    yield (event := threading.Event())
    event.set()
    _deadline._wait_for_abandoned()


def stuck(clock, release):
    """Stand in for a call during which the time runs out."""
    clock.now += 10
    release.wait(PATIENCE)


def test_a_poll_raises_once_the_limit_and_its_grace_have_passed(clock):
    with limit(5.0):
        clock.now = 5 + GRACE / 2
        poll()
        clock.now = 5 + 2 * GRACE
        with pytest.raises(TimeLimit):
            poll()
        for inner in inf, 5.0:  # One lifts the limit, and the other has a grace of its own.
            with limit(inner):
                poll()
        with pytest.raises(TimeLimit):
            interruptible(0.0, list)
    poll()


def test_a_limit_holds_for_one_thread_alone(clock):
    seen = []
    with limit(0.0):
        clock.now = 10.0
        thread = threading.Thread(
            target=contextvars.Context().run, args=[lambda: seen.append(poll())]
        )
        thread.start()
        thread.join()
    assert seen == [None]


def test_only_a_long_call_gets_a_thread():
    assert interruptible(0.0, threading.get_ident) == threading.get_ident()
    with limit(1e300):
        assert interruptible(inf, threading.get_ident) != threading.get_ident()


def test_a_long_call_keeps_its_arguments_its_errors_and_numpys_error_state():
    with limit(1e300), np.errstate(divide="raise"):
        assert interruptible(inf, int, "11", base=2) == 3
        with pytest.raises(FloatingPointError):
            interruptible(inf, np.reciprocal, np.zeros(1))


def test_a_long_call_runs_in_place_if_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with limit(1e300):
        assert interruptible(inf, threading.get_ident) == threading.get_ident()


def test_abandoned_calls_do_not_pile_up(clock, release, monkeypatch):
    for _ in range(_deadline._MOST_ABANDONED):
        with limit(clock.now), pytest.raises(TimeLimit):
            interruptible(inf, stuck, clock, release)
    started, ticks = [], iter(range(10**9))
    monkeypatch.setattr(_deadline, "clock", lambda: next(ticks) * GRACE / 3)
    with limit(0.0), pytest.raises(TimeLimit):
        interruptible(inf, started.append, 1)
    assert not started
    release.set()
    with limit(1e300):
        assert interruptible(inf, int, "1") == 1


def test_an_abandoned_sparse_factorisation_leaves_the_next_one_alone(clock, release, monkeypatch):
    class Stuck(qdldl.Solver):
        def update(self, *args, **options):
            stuck(clock, release)
            super().update(*args, **options)

    monkeypatch.setattr(qdldl, "Solver", Stuck)
    monkeypatch.setattr(_deadline, "LONG", 0.0)
    factors, identity = sparse_ldl.LDL(), sparse.eye_array(3, format="csc")
    factors.factorise(identity)
    with limit(0.0), pytest.raises(TimeLimit):
        factors.factorise(2 * identity)
    factors.factorise(4 * identity)
    release.set()
    _deadline._wait_for_abandoned()
    assert factors.solve(np.ones(3)).tolist() == [0.25] * 3


def test_kernels_give_the_same_bits_when_they_are_called_in_parts(rng, monkeypatch):
    A = sparse.random_array((40, 12), density=0.3, rng=rng, format="csr")
    factors, B, weights = sparse_ldl.LDL(), rng.standard_normal((12, 20)), rng.random(40)
    factors.factorise(sparse.triu(A.T @ A + sparse.eye_array(12), format="csc"))

    def results():
        Stacked(np.empty((0, 0)), A, 12).add_gram(weights, H := np.zeros((12, 12)))
        return H.tolist(), factors.inverse_form(B).tolist()

    whole = results()
    monkeypatch.setattr(routines, "LONGEST_KERNEL", 100)
    assert results() == whole


@pytest.mark.parametrize("shape", [(130, 90), (90, 130), (400, 30), (3, 2)])
@pytest.mark.parametrize("unit", [0, 1j])
def test_the_svd_by_qr_iteration_is_that_of_scipy(shape, unit, rng):
    A = rng.standard_normal(shape) + unit * rng.standard_normal(shape)
    A.flags.writeable = False
    expected = linalg.svd(A, full_matrices=False, lapack_driver="gesvd")
    for ours, theirs in zip(routines.svd_by_qr(A), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-11)


@pytest.mark.parametrize("shape", [(110, 110), (300, 40), (3, 2)])
def test_the_svd_by_jacobis_method_is_that_of_scipy(shape, rng):
    A = rng.standard_normal(shape) * np.geomspace(1, 1e-30, shape[1])
    A.flags.writeable = False
    expected, _, V, *_ = linalg.lapack.dgejsv(A, joba=0, jobr=0, jobt=0, jobp=0)
    values, vectors = routines.svd_by_jacobi(A)
    np.testing.assert_allclose(values, expected, rtol=1e-12)
    np.testing.assert_allclose(vectors, V, rtol=0, atol=1e-11)


def test_every_decomposition_goes_through_the_routines():
    costly = {"cholesky", "eigh", "eigvalsh", "svd", "qr", "inv", "pinv", "lstsq", "solve"}
    # Their matrices have a row for each output of a model, and no more.
    tiny = {"losses/intercepts.py", "solvers/variation.py"}
    direct = {
        path.relative_to(ROOT / "proxpgd").as_posix()
        for path in (ROOT / "proxpgd").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute)
        and node.attr in costly
        and ast.unparse(node.value) == "np.linalg"
        and "testing" not in path.relative_to(ROOT).parts
    }
    assert direct - tiny == {"linalg/routines.py"}


def script(code):
    start = "import os, signal, threading, time\nfrom proxpgd._deadline import *\n"
    start += "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    return subprocess.run(
        [sys.executable, "-c", start + code],
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )


@posix
def test_ctrl_c_ends_a_script_in_a_call_that_never_returns():
    done = script("""
def endless():
    os.kill(os.getpid(), signal.SIGINT)
    threading.Event().wait()
interruptible(inf, endless)
""")
    assert done.returncode == -signal.SIGINT
    assert "KeyboardInterrupt" in done.stderr


ABANDON = """
given_up = threading.Event()
def slow():
    given_up.wait()
    time.sleep(0.2)
    print("finished", flush=True)
try:
    with limit(0.0):
        interruptible(inf, slow)
except TimeLimit:
    given_up.set()
"""


def test_the_interpreter_outlives_an_abandoned_call():
    done = script(ABANDON)
    assert (done.returncode, done.stdout.split()) == (0, ["finished"])


@posix
def test_a_fork_waits_for_an_abandoned_call_and_the_child_has_no_limit():
    done = script(f"""{ABANDON}
with limit(0.0):
    if os.fork() == 0:
        time.sleep(2 * GRACE)
        print(interruptible(inf, str, "child"), flush=True)
        os._exit(0)
os.wait()
""")
    assert (done.returncode, done.stdout.split()) == (0, ["finished", "child"])
