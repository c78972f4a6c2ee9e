"""A failing verification bounds its shrinking, reports at once, and stops early."""

import shutil
import subprocess
import sys

import pytest
from hypothesis import reporting
from hypothesis.internal.conjecture import engine

import proxpgd as pp
from proxpgd.testing import check_operator, suite
from tests.conftest import ROOT

SOLVERS = """
from hypothesis import given, strategies as st
from proxpgd.testing import suite

suite.SHRINKING_SECONDS = 0

@given(st.lists(st.integers(), min_size=5))
def test_solver(entries):
    assert len(set(entries)) < 4
"""
OPERATORS = """
import pytest

@pytest.mark.parametrize("group", ["reference", "properties"])
def test_operator(group):
    assert not group
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run pytest on a project with our configuration and three failing tests."""
    for folder in "verify", "tests":
        (tmp_path / folder).mkdir()
    for name in "conftest.py", "verify/conftest.py":
        shutil.copy(ROOT / name, tmp_path / name)
    (tmp_path / "verify" / "test_a_solver.py").write_text(SOLVERS)
    (tmp_path / "verify" / "test_operators.py").write_text(OPERATORS)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("PYTEST_ADDOPTS", raising=False)
    command = [sys.executable, "-m", "pytest", "--import-mode=importlib", "--color=no"]
    options = {"cwd": tmp_path, "capture_output": True, "text": True}
    return lambda *args: subprocess.run([*command, *args], **options).stdout


def test_verify_alone_stops_at_the_cheapest_failure(run):
    output = run("verify")
    assert "1 failed" in output
    assert "test_operator[properties]" in output


@pytest.mark.parametrize("args", [("verify", "--maxfail=0"), ("tests", "verify")])
def test_a_longer_run_prints_each_failure_at_once(run, args):
    during, _, after = run(*args).partition("= FAILURES =")
    assert during.count("FAILED verify/") == 3
    assert "AssertionError: assert not 'reference'" in during
    assert "3 failed" in after
    assert "entries=[" in after
    assert "Shrinking stopped after 0 s" in after
    assert "five minutes" not in after


def test_check_operator_bounds_shrinking_and_restores_the_limit(monkeypatch):
    class Wrong(pp.L1Ball):
        def project(self, v, axis=None, out=None):
            return 0.9 * super().project(v)

    limit = engine.MAX_SHRINKING_SECONDS
    monkeypatch.setattr(suite, "SHRINKING_SECONDS", 0)
    messages = []
    with (
        reporting.with_reporter(messages.append),
        pytest.raises(AssertionError, match=r"for Wrong.* at v=\["),
    ):
        check_operator(Wrong(), shape=3)
    assert "Shrinking stopped after 0 s; a simpler case may exist." in messages
    assert limit == engine.MAX_SHRINKING_SECONDS
