"""The package as users get it: built, installed elsewhere, and on a read-only system."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.conftest import ROOT

LASSO = """
import proxpgd as pp
f = pp.LeastSquares([[2, 0], [0, 1], [0, 0]], [3, 2, 2])
result = pp.minimize(f, pp.L1Ball(1), [0, 1.5])
assert result.success and abs(result.x - [1, 0]).max() < 1e-8
print(pp.__file__)
"""
PROJECTION = """
import proxpgd as pp
assert pp.L1Ball(1).project([3.0, 1.0]).tolist() == [1, 0]
print(pp.__file__)
"""


def run(*command, cwd, **environment):
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def python(*arguments, cwd, **environment):
    return run(sys.executable, *arguments, cwd=cwd, **environment)


@pytest.fixture
def project(tmp_path):
    """A copy of what goes into the package."""
    folder = tmp_path / "project"
    shutil.copytree(
        ROOT / "proxpgd", folder / "proxpgd", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(source, project, tmp_path):
    if source == "wheel":
        python("-m", "hatchling", "build", "-t", "wheel", cwd=project)
        (target,) = project.glob("dist/*-py3-none-any.whl")
    elif shutil.which("git"):
        identity = "-c", "user.name=test", "-c", "user.email=test@example.org"
        for command in (
            ("init",),
            ("add", "."),
            (*identity, "commit", "--no-gpg-sign", "-m", "copy"),
        ):
            run("git", *command, cwd=project)
        target = f"git+{project.as_uri()}"
    else:
        pytest.skip("git is not installed")
    site = tmp_path / "site"
    offline = "--no-index", "--no-deps", "--no-build-isolation"
    python("-m", "pip", "install", *offline, "--target", site, target, cwd=tmp_path)
    assert (site / "proxpgd" / "py.typed").exists()
    as_users_do = {"PYTHONPATH": str(site), "PROXPGD_COMPILE": "auto"}
    assert python("-c", LASSO, cwd=tmp_path, **as_users_do).startswith(str(site))


def test_runs_where_no_cache_can_be_written(project):
    # Permissions do not stop root, but a file in a directory's place does.
    for package in list(project.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    nowhere = str(project / "LICENSE" / "cache")
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere)
    assert python("-c", PROJECTION, cwd=project, **blocked).startswith(str(project))
    assert not list(project.rglob("*.kernel"))


def test_import_is_light():
    loaded = python("-c", "import sys, proxpgd; print(*sys.modules)", cwd=ROOT).split()
    heavy = {
        "numba",
        "cvxpy",
        "sklearn",
        "torch",
        "jax",
        "dask",
        "matplotlib",
        "tqdm",
        "hypothesis",
    }
    assert not heavy.intersection(loaded)
