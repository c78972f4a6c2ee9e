"""Kernels that another process compiles, while their caller interprets them."""

import importlib
import os
import subprocess
import sys
import time
from weakref import WeakSet

import numpy as np
import pytest

from proxpgd import _workload
from proxpgd.kernels.runtime import background, cache, compiler, jit
from tests.conftest import ROOT

# In the compiling process the import waits for the file "go", and fails if there is a file "fail".
SOURCE = """
import sys, time
from pathlib import Path
import numpy as np
from proxpgd.kernels.runtime.jit import background

if sys.argv[0].endswith("background.py"):
    here = Path(__file__).parent
    with (here / "compilers").open("a") as file:
        file.write("x")
    while not (here / "go").exists():
        time.sleep(0.01)
    assert not (here / "fail").exists(), "told to fail"

@background(lambda: (np.empty(0), 0))
def run(memory, steps):
    for _ in range(steps):
        memory[0] += 1.0
    return steps
"""
SCRIPT = """
import os, sys, numpy as np
from slow_kernel import run
{}
if os.name == "posix":
    try:
        sys.exit(f"a child is left: {{os.waitpid(-1, os.WNOHANG)}}")
    except ChildProcessError:
        pass
print(run.machine_code() is not None, "numba" in sys.modules)
"""


def until(condition):
    deadline = time.monotonic() + 300
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def log():
    return cache.folders()[0] / background.LOG


def script(code, folder):
    """Run a program whose output is captured, which a child that kept the pipes would block."""
    variables = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(folder)])}
    command = [sys.executable, "-W", "error", "-c", SCRIPT.format(code)]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Return a function that gives the kernel as a new process would import it."""
    (tmp_path / "slow_kernel.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("PROXPGD_COMPILE", "auto")
    monkeypatch.setattr(jit, "kernels", WeakSet())
    monkeypatch.setattr(jit, "_LOOK_EVERY", 0.0)

    def fresh():
        kernel = importlib.import_module("slow_kernel").run
        del sys.modules["slow_kernel"]
        return kernel

    yield fresh
    (tmp_path / "go").touch()


@pytest.fixture
def launches(monkeypatch):
    """The commands that would have been run."""
    commands = []
    monkeypatch.setattr(subprocess, "run", lambda command, **_: commands.append(command))
    return commands


def test_the_modes(fresh, launches):
    run, memory = fresh(), np.zeros(1)
    assert run.machine_code() is None
    with jit.compiling("always"):
        assert run.machine_code()(memory, 2) == 2
        with jit.compiling("never"):
            run.hasten()
            assert run.machine_code() is None
            assert run(memory, 1) == 1
        assert run.machine_code() is not None
    assert (memory[0], launches) == (3, [])


def test_any_objects_are_interpreted(fresh):
    memory = {0: 1.0}
    assert (fresh().interpreted(memory, 2), memory) == (2, {0: 3.0})


def test_the_compiler_starts_when_the_allowance_is_spent(fresh, launches):
    run = fresh()
    run.allowance = 60.0
    run.interpreted([0.0], 1)
    assert (run.machine_code(), launches) == (None, [])
    run.allowance = 1e-3
    while not launches:
        run.interpreted([0.0], 100)
    assert launches[0][-1] == "slow_kernel:run"


def test_a_script_ends_first_and_later_ones_find_its_work(fresh, tmp_path, monkeypatch):
    assert script("run.hasten()", tmp_path) == ["False", "False"]
    until((tmp_path / "compilers").exists)
    if os.name == "posix":
        assert os.getpriority(os.PRIO_PROCESS, int(log().read_text())) == 19
    monkeypatch.setattr(compiler.Dispatcher, "build", lambda *_: pytest.fail("the caller waited"))
    run = fresh()
    run.hasten()
    assert (run.machine_code(), run._attempts) == (None, 0)
    (tmp_path / "go").touch()
    assert until(run.machine_code)(np.zeros(1), 3) == 3
    # One small call does not pay for the import of Numba, but many calls do.
    assert script("run.interpreted(np.zeros(1), 1)", tmp_path) == ["False", "False"]
    assert script("run.hasten()", tmp_path) == ["True", "True"]


def test_one_of_many_processes_compiles(fresh, tmp_path):
    log().parent.mkdir(parents=True)
    command = [sys.executable, "-P", background.__file__, "compile", str(log()), "slow_kernel:run"]
    rivals = [subprocess.Popen(command, env=background._environment()) for _ in range(4)]
    until(lambda: sum(rival.poll() is None for rival in rivals) == 1)
    (tmp_path / "fail").touch()
    (tmp_path / "go").touch()
    assert [rival.wait() for rival in rivals] == [0] * 4
    assert (tmp_path / "compilers").read_text() == "x"
    assert "told to fail" in log().read_text()


def test_a_killed_compiler_is_replaced(fresh, tmp_path):
    run = fresh()
    run.hasten()
    until((tmp_path / "compilers").exists)
    os.kill(int(log().read_text()), 9)
    until(lambda: not background.is_running(log()))
    (tmp_path / "go").touch()
    assert until(run.machine_code)(np.zeros(1), 3) == 3


def test_a_compiler_that_always_fails_is_given_up(fresh, launches):
    run = fresh()
    run.hasten()
    assert [run.machine_code() for _ in range(10)] == [None] * 10
    assert len(launches) == jit._ATTEMPTS


def test_a_damaged_file_is_compiled_again(fresh, launches, tmp_path):
    fresh().compile()
    (file,) = tmp_path.rglob("*.kernel")
    file.write_bytes(b"")
    fresh().hasten()
    assert len(launches) == 1


@pytest.mark.parametrize(
    "obstacle",
    [
        lambda patch: patch.setenv("NUMBA_CACHE_DIR", str(ROOT / "LICENSE" / "cache")),
        lambda patch: patch.setattr(sys, "frozen", True, raising=False),
        lambda patch: patch.setattr(sys, "executable", "/usr/bin/uwsgi"),
        lambda patch: patch.setattr(sys, "executable", None),
    ],
    ids=["unwritable", "frozen", "embedded", "no executable"],
)
def test_the_kernel_is_interpreted_where_no_process_can_help(
    obstacle, fresh, launches, monkeypatch
):
    obstacle(monkeypatch)
    run = fresh()
    run.hasten()
    assert (run.machine_code(), run(np.zeros(1), 2), launches) == (None, 2, [])


def test_the_command_covers_background_kernels(fresh, tmp_path):
    run = fresh()
    with jit.compiling("always"):
        _workload._background()
    assert list(tmp_path.rglob(f"{run._entries.name}.*.kernel"))
