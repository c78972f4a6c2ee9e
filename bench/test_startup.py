"""Whole scripts in a fresh process, with an empty cache of kernels."""

import os
import signal
import tempfile
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from bench.contest import OURS, Contest, races
from bench.test_footprint import python
from proxpgd.kernels.runtime import background

DATA = """
import numpy as np
rng = np.random.default_rng(0)
def regression(m, n):
    A, x = rng.standard_normal((m, n)), np.zeros(n)
    x[:10] = rng.standard_normal(10)
    return A, A @ x + 0.1 * rng.standard_normal(m), np.abs(x).sum()
"""
FIRST_SCRIPT = """
A, b, radius = regression(80, 200)
result = pp.minimize(pp.LeastSquares(A, b), pp.L1Ball(radius))
rows = pp.Simplex().project(rng.standard_normal((100, 50)), axis=1)
assert result.success and np.allclose(rows.sum(axis=1), 1)
print(result.fun)
"""
IN_CVXPY = """
import cvxpy as cp
A, b, radius = regression(80, 200)
x = cp.Variable(200)
problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2), [cp.norm1(x) <= radius])
print(problem.solve("CLARABEL"))
"""
LASSO = """
A, b, radius = regression({}, {})
assert pp.minimize(pp.LeastSquares(A, b), pp.{}, method="{}").success
"""
DEVIATIONS = """
A, b, _ = regression(2000, 50)
assert pp.minimize(pp.AbsoluteDeviation(A, b), pp.L1Norm()).success
"""
# The large cases are those whose kernels take longest to compile.
FIRST_CALLS = {
    "ℓ1 ball, d = 100": "pp.L1Ball().project(np.arange(100.0))",
    "ℓ1 ball, d = 1e6": "pp.L1Ball().project(np.arange(1e6))",
    "sorted norm, d = 1e6": "pp.SortedL1Norm(np.linspace(2, 1, 10**6)).prox(rng.random(10**6))",
    "FISTA, 80 × 200": LASSO.format(80, 200, "L1Ball(radius)", "fista"),
    "least absolute deviations, 2000 × 50": DEVIATIONS,
    "Lasso over the ℓ1 ball, 500 × 5000": LASSO.format(500, 5000, "L1Ball(radius)", "auto"),
}


def stop_compiler(cache):
    """End a compilation that a script left behind, which would slow the next measurement."""
    for log in Path(cache).rglob(background.LOG):
        with suppress(ProcessLookupError):
            if background.is_running(log) and (words := log.read_text().split()):
                os.kill(int(words[0]), signal.SIGTERM)


def cold(code):
    def run():
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:
            printed = python(code, NUMBA_CACHE_DIR=cache, PROXPGD_COMPILE="auto")
            stop_compiler(cache)
            return printed

    return lambda _: run


def peer(module, code):
    def enter(_):
        if not find_spec(module):
            raise ImportError(module)
        return lambda: python(code)

    return enter


def ours(code):
    return cold(f"{DATA}import proxpgd as pp\n{code}")


def against_import(case, entrant, module, times):
    name = f"import {module}"
    entrants = {OURS: entrant, name: peer(module, name)}
    return Contest("Starting", case, tuple, entrants, targets={name: 1 / times})


test_startup_races = races(
    [
        against_import("import proxpgd", cold("import proxpgd"), "scipy.optimize", 1.5),
        Contest(
            "Starting",
            "a first script",
            lambda: float(python(DATA + IN_CVXPY)),
            {OURS: ours(FIRST_SCRIPT), "cvxpy": peer("cvxpy", DATA + IN_CVXPY)},
            error=lambda minimum, printed: abs(float(printed) / minimum - 1),
            tolerance=1e-6,
            targets={"cvxpy": 1.0},
        ),
        *(against_import(case, ours(code), "cvxpy", 3) for case, code in FIRST_CALLS.items()),
    ]
)
