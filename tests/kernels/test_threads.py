"""Calls from several threads, after a fork, at exit, and on other processors."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features
from numpy.testing import assert_array_equal

import proxpgd as pp
from proxpgd.kernels.runtime import cache, jit, scheduler, simd, threads
from proxpgd.kernels.runtime.quota import cpu_quota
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


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_fork_while_kernels_are_compiled(tmp_path):
    """The child has to compile too, so it hangs if it inherits the compiler's lock."""
    code = """
import signal
from numba.core.compiler_lock import global_compiler_lock
from proxpgd.kernels.runtime import compiler
compiling, build = threading.Event(), compiler.Dispatcher.build
def watched(*arguments):
    assert threading.current_thread().name != "proxpgd" or os._exit(2)
    with global_compiler_lock:
        compiling.set()
        build(*arguments)
compiler.Dispatcher.build = watched
def fork(op):
    if (child := os.fork()) == 0:
        signal.alarm(100)
        os._exit(int(op.prox(v).min() < -10))
    print(os.waitpid(child, 0)[1])
pp.NonNegative().project(v)
fork(pp.L0Norm())
compiling.clear()
threading.Thread(target=pp.L1Norm().prox, args=(v,)).start()
compiling.wait()
fork(pp.PositivePart())
"""
    cold = {"NUMBA_CACHE_DIR": str(tmp_path), "PROXPGD_NUM_THREADS": "8"}
    assert python("-c", PRELUDE + code, cwd=ROOT, **cold).split() == ["0", "0"]


@pytest.mark.parametrize(
    ("group", "files", "cores"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "20000 100000"}, 1),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("3:cpu,cpuacct:/x", {"cpu/cpu.cfs_quota_us": "4000", "cpu/cpu.cfs_period_us": "1000"}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "1000"}, 100),
        ("nonsense", {}, 100),
    ],
)
def test_the_quota_of_a_container(group, files, cores, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": group}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert min(cpu_quota(tmp_path), 100) == cores


@pytest.mark.parametrize(
    ("quota", "other_cores", "count"), [(2, None, 2), (1, None, 1), (9, set(), 1), (9, None, 8)]
)
def test_no_more_threads_than_can_run(quota, other_cores, count, monkeypatch):
    monkeypatch.setattr(threads, "_limit", 8)
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    monkeypatch.setattr(threads, "_other_cores", lambda: other_cores)
    assert threads.share(lambda counters, _: counters[0], 1 << 30) == count


@jit.kernel
def wait_for_one(counter, patience):
    scheduler.wait(simd.address(counter, 0), 1, patience)
    return counter[0]


def test_waiting_ends_with_the_signal_or_the_patience():
    counter = np.zeros(1, np.int64)
    assert wait_for_one(counter, 10**5) == 0
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(wait_for_one, counter, scheduler.FOREVER)
        time.sleep(0.01)
        counter[0] = 1
        assert waiting.result() == 1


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
def test_a_plainer_processor_gives_the_same_bits(features):
    if features not in get_host_cpu_features().flatten():
        pytest.skip("this processor cannot run the code")
    code = PRELUDE + "import zlib; sums = [zlib.crc32(ball.project(x)) for x in (v, v.astype('f'))]"
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    # Each processor has a cache to itself, which lasts for as long as the source stays the same.
    plain["NUMBA_CACHE_DIR"] = str(cache.folders()[0] / f"generic{features}")
    exec(code, here := {})
    assert python("-c", f"{code}; print(sums)", cwd=ROOT, **plain).strip() == str(here["sums"])
