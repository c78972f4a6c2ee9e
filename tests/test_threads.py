"""Calls from several threads, after a fork, at exit, and on other processors."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from llvmlite.binding import get_host_cpu_features
from numpy.testing import assert_array_equal

import proxpgd as pp
from tests.conftest import ROOT
from tests.test_installation import python

PRELUDE = """
import atexit, os, threading, numpy as np, proxpgd as pp
v = np.random.default_rng(0).standard_normal(10**6)
ball = pp.L1Ball(1e5)
def helpers():
    return sum(thread.name == "proxpgd" for thread in threading.enumerate())
"""


def test_concurrent_calls(rng):
    ball = pp.L1Ball(1e3)
    work = [(rng.standard_normal((n, 600_000 // n)), 1) for n in (1, 100, 60_000)] * 8
    expected = [ball.project(*arguments) for arguments in work[:3]] * 8
    pp.set_num_threads(3)
    try:
        with ThreadPoolExecutor(6) as pool:
            results = list(pool.map(lambda arguments: ball.project(*arguments), work))
    finally:
        pp.set_num_threads(None)
    assert any(thread.name == "proxpgd" for thread in threading.enumerate())
    for found, wanted in zip(results, expected, strict=True):
        assert_array_equal(found, wanted)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_after_fork_and_at_exit():
    code = """
x = ball.project(v)
if (child := os.fork()) == 0:
    os._exit(0 if (ball.project(v) == x).all() and helpers() == 1 else 1)
atexit.register(lambda: print(os.waitpid(child, 0)[1], (ball.project(v) == x).all()))
"""
    assert python("-c", PRELUDE + code, cwd=ROOT, PROXPGD_NUM_THREADS="2").split() == ["0", "True"]


@pytest.mark.parametrize(("own", "shared", "helpers"), [("1", "4", 0), ("", "1", 0), ("3", "1", 2)])
def test_the_environment_caps_the_threads(own, shared, helpers):
    code = PRELUDE + "ball.project(v); print(helpers())"
    assert (
        int(python("-c", code, cwd=ROOT, PROXPGD_NUM_THREADS=own, OMP_NUM_THREADS=shared))
        == helpers
    )


def test_a_bad_cap():
    with pytest.raises(ValueError, match="at least 1"):
        pp.set_num_threads(0)


@pytest.mark.parametrize("features", ["", "+avx2"])
def test_a_plainer_processor_gives_the_same_bits(features, tmp_path):
    if features not in get_host_cpu_features().flatten():
        pytest.skip("this processor cannot run the code")
    code = PRELUDE + "import zlib; print([zlib.crc32(ball.project(x)) for x in (v, v.astype('f'))])"
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    found = python("-c", code, cwd=ROOT, NUMBA_CACHE_DIR=str(tmp_path), **plain)
    assert found == python("-c", code, cwd=ROOT)
