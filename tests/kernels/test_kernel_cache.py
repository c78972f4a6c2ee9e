"""When kernels are compiled, and a cache that survives upgrades, damage and full disks."""

import errno
import importlib.util
import itertools
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from proxpgd import __main__ as command
from proxpgd.kernels.runtime import cache, compiler, interpreter, jit
from tests.conftest import ROOT
from tests.test_installation import python

SOURCE = """
from proxpgd.kernels.runtime.jit import kernel
from proxpgd.kernels.stand_in import FACTOR, shift

@kernel
def update(x, repeats=1):
    for _ in range(repeats):
        for i in range(x.size):
            x[i] = FACTOR * shift(x[i])
    return x[0]
"""
STAND_IN = """
from proxpgd.kernels.runtime.jit import subroutine
FACTOR = {factor}
@subroutine
def shift(x):
    return x + {term}
"""
SMALL_WORK = """
import sys, numpy as np, proxpgd as pp
rng = np.random.default_rng(0)
A, b = rng.standard_normal((20, 30)), rng.standard_normal(20)
from proxpgd.kernels.runtime import jit
jit.ALLOWANCE = 60.0  # The outcome must not depend on the speed of the machine.
assert pp.minimize(pp.LeastSquares(A, b), pp.L1Ball()).success
for g in pp.Simplex(), pp.L1Norm(), pp.TotalVariation1D(), pp.GroupNorm(3), pp.SecondOrderCone():
    g.prox(A, axis=1)
print(any(name in sys.modules for name in ("numba", "scipy.special", "scipy.fft")))
"""
WITHOUT_COMPILING = """
import sys, numpy as np, proxpgd as pp
from proxpgd.kernels.runtime import compiler
from proxpgd.kernels.runtime import interpreter
compiler.Dispatcher.build = interpreter.run = lambda *_: sys.exit("the cache was not used")
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Return a function that gives a small kernel as a new process would import it."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "unsaved", set())

    def load(name, source):
        (path := tmp_path / f"{name}.py").write_text(source)
        module = importlib.util.module_from_spec(importlib.util.spec_from_file_location(name, path))
        monkeypatch.setitem(sys.modules, name, module)
        exec(compile(source, path, "exec"), vars(module))
        return module

    def start(mode="always", factor=1.0, term=1.0):
        monkeypatch.setenv("PROXPGD_COMPILE", mode)
        load("proxpgd.kernels.stand_in", STAND_IN.format(factor=factor, term=term))
        return load("a_kernel", SOURCE).update

    return start


@pytest.fixture
def builds(monkeypatch):
    """The signatures that have been compiled."""
    signatures, build = [], compiler.Dispatcher.build
    monkeypatch.setattr(compiler.Dispatcher, "build", lambda *a: signatures.append(a) or build(*a))
    return signatures


def test_small_work_does_not_import_the_compiler(tmp_path):
    cold = {"NUMBA_CACHE_DIR": str(tmp_path), "PROXPGD_COMPILE": ""}
    assert python("-c", SMALL_WORK, cwd=ROOT, **cold).strip() == "False"


def test_large_work_is_compiled_at_once_and_then_loaded(start, builds, monkeypatch):
    monkeypatch.setattr(interpreter, "run", lambda *_: pytest.fail("it was interpreted"))
    assert start("auto")(np.zeros(10**6)) == 1
    assert start("auto")(np.zeros(1)) == 1
    assert len(builds) == 1


def test_a_sample_of_large_data_is_small_work(start, builds):
    start("auto")

    @jit.sampler("n")
    def head(x, n):
        return x[n - 1]

    head.allowance, x = 1.0, np.arange(1e6)
    assert (head(x, 3), len(builds)) == (2, 0)
    assert (head(x, x.size), len(builds)) == (x.size - 1, 1)


def test_a_new_signature_starts_in_the_interpreter(start, builds):
    update = start("auto")
    update.allowance = 60.0
    assert update(np.zeros(1), repeats=3) == 3
    assert not builds
    update.allowance = 0.0
    assert update(np.zeros(1)) == 1
    update.allowance = 60.0
    assert update(np.zeros(1, np.float32)) == 1
    assert len(builds) == 1


def test_repeated_small_work_is_compiled_in_the_end(start, builds):
    update, x, calls = start("auto"), np.zeros(5), 0
    update.allowance = 0.01
    while not builds:
        calls += 1
        assert update(x) == calls


def test_time_lost_to_other_programs_does_not_count(start, builds, monkeypatch):
    monkeypatch.setattr(interpreter, "perf_counter", itertools.count(step=1000).__next__)
    update = start("auto")
    update.allowance = 60.0
    assert (update(np.zeros(3), 5), builds) == (5, [])


def test_a_call_that_runs_out_of_time_starts_afresh(start, builds):
    update, x = start("auto"), np.zeros(3)
    update.allowance = 0.01
    update(x, 10**7)
    assert x.tolist() == [10**7] * 3
    assert len(builds) == 1


@pytest.mark.parametrize("change", [{"factor": 2.0}, {"term": 2.0}])
def test_a_change_in_another_file_renews_the_kernel(change, start, tmp_path):
    assert start()(np.zeros(1)) == 1
    assert start(**change)(np.zeros(1)) == 2
    assert len(list(tmp_path.rglob("*.kernel"))) == 1


def test_other_versions_keep_their_files(start, tmp_path, monkeypatch):
    start()(np.zeros(1))
    monkeypatch.setattr(np, "__version__", "2.0.0.other")
    start(factor=2.0)(np.zeros(1))
    assert len(list(tmp_path.rglob("*.kernel"))) == 2


def test_a_release_that_differs_only_in_an_instruction(tmp_path):
    """The cache stays in place, as pip leaves it. So does one in Numba's own format."""
    package = tmp_path / "proxpgd"
    shutil.copytree(ROOT / "proxpgd", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "kernels" / "added.py").write_text(
        "from proxpgd.kernels.runtime import jit, simd\n"
        "def total(): return simd.total(simd.splat(2.0))\n"
        "kernel = jit.kernel(total)\n"
    )
    code = "from proxpgd.kernels.added import *; print(kernel())"
    as_before = "; import numba; numba.njit(total, cache=True)()"
    here = {"cwd": tmp_path, "PYTHONPATH": "", "NUMBA_CACHE_DIR": "", "PROXPGD_COMPILE": "always"}
    assert float(python("-c", code + as_before, **here)) == 16
    assert list(package.rglob("*.nbi"))
    source = package / "kernels" / "runtime" / "instructions.py"
    source.write_text(source.read_text().replace("vector, e.ir.fadd)", "vector, e.ir.fmul)"))
    assert float(python("-c", code, **here)) == 256


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: data[: len(data) // 2], lambda data: data[:900] + data[:899:-1]],
    ids=["empty", "cut", "scrambled"],
)
def test_a_damaged_file_is_replaced(damage, start, builds, tmp_path):
    start()(np.zeros(1))
    (file,) = tmp_path.rglob("*.kernel")
    file.write_bytes(damage(file.read_bytes()))
    assert [start()(np.zeros(1)) for _ in range(2)] == [1, 1]
    assert len(builds) == 2


def test_a_full_disk(start, monkeypatch, tmp_path):
    def write_a_part(path, data, write=Path.write_bytes):
        write(path, data[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_a_part)
    assert start()(np.zeros(1)) == 1
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    assert "No space" in str(cache.unsaved)


def test_a_cache_is_read_where_it_cannot_be_written(start, builds, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    start()(np.zeros(1))
    for name in "mkdir", "write_bytes":
        monkeypatch.setattr(Path, name, refuse)
    assert start("auto")(np.zeros(10**6)) == 1
    assert len(builds) == 1


def test_numba_disable_jit(tmp_path):
    code = """
import numpy as np, proxpgd as pp
v = np.random.default_rng(0).standard_normal(300_000)
assert abs(np.abs(pp.L1Ball().project(v)).sum() - 1) < 1e-12
"""
    off = {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path), "PROXPGD_NUM_THREADS": "2"}
    assert python("-c", code + SMALL_WORK, cwd=ROOT, **off).strip() == "False"


def test_numba_disabled_by_its_configuration(start, builds, monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    assert start()(np.zeros(1)) == 1
    assert not builds


def test_a_bad_mode(start):
    with pytest.raises(ValueError, match="PROXPGD_COMPILE must be one of auto, always, never"):
        start("sometimes")(np.zeros(1))


def test_the_tests_run_machine_code():
    assert jit.mode() == "always"


def test_the_command_fills_the_cache(tmp_path):
    here = {"cwd": ROOT, "NUMBA_CACHE_DIR": str(tmp_path), "PROXPGD_COMPILE": "auto"}
    assert str(tmp_path) in python("-m", "proxpgd", "compile", "NonNegative", **here)
    use = "pp.NonNegative().project(np.ones(5)); pp.Box(0, 1).project(np.ones((9, 9), 'f'), axis=0)"
    python("-c", WITHOUT_COMPILING + use, **here)


def test_the_command_says_why_it_fails(start, monkeypatch, capsys):
    def fail(*names):
        monkeypatch.setattr(sys, "argv", ["proxpgd", "compile", *names])
        with pytest.raises(SystemExit) as stop:
            command._main()
        assert stop.value.code
        return f"{stop.value}{capsys.readouterr().err}"

    monkeypatch.setattr(command, "workload", lambda: {"Some": lambda: start()(np.zeros(1))})
    assert "choose from Some" in fail("Other")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(ROOT / "LICENSE" / "cache"))
    assert "cannot save" in fail()
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    assert "NUMBA_DISABLE_JIT" in fail()
