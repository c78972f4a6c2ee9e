"""Run cvxpy's own tests with their solves sent to proxpgd, and print the share that passes.

    python -m verify.cvxpy_own_tests {solver,method} [test_examples ...] [options of pytest]

Only the tests that solve a continuous problem are counted. Some ask for more than a right answer,
such as the name or the warning of another solver, so read the failures before blaming ours.
"""

import os
import sys
from collections import Counter
from pathlib import Path

import cvxpy as cp
import pytest

from verify.cvxpy_routes import ROUTES, redirected

FILES = [
    *("test_constant_atoms", "test_atoms", "test_nonlinear_atoms", "test_examples"),
    *("test_complex", "test_dgp2dcp", "test_semidefinite_vars", "test_attributes"),
    *("test_quad_form", "test_power_atom", "test_pow_cone_nd", "test_perspective", "test_KKT"),
]


class Tally:
    """A plugin of pytest that redirects each test, and counts by file."""

    def __init__(self, route):
        self.route, self.ran, self.passed = route, Counter(), Counter()

    def pytest_collection_finish(self):
        # This file repeats each solve with several solvers. Clarabel's tolerance is the strictest.
        if atoms := sys.modules.get("cvxpy.tests.test_constant_atoms"):
            atoms.SOLVERS_TO_TRY[:] = [cp.CLARABEL]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        self.failed = False
        with redirected(self.route) as problems:
            outcome = yield
        if problems:
            self.ran[item.path.stem] += 1
            self.passed[item.path.stem] += not self.failed
        return outcome

    def pytest_runtest_logreport(self, report):
        self.failed |= report.failed


def main(route, *arguments):
    files = [one for one in arguments if one.startswith("test_") and one.isidentifier()] or FILES
    folder, tally = Path(cp.__file__).parent / "tests", Tally(route)
    paths = [str(folder / f"{name}.py") for name in files]
    plain = ["-c", os.devnull, f"--rootdir={folder}", "-p", "no:cacheprovider", "-q", "--tb=line"]
    others = [one for one in arguments if one not in files]
    pytest.main([*paths, *plain, "--disable-warnings", *others], plugins=[tally])
    for name, count in tally.ran.items():
        print(f"{name:24}{tally.passed[name]:4} of {count}")
    passed, ran = tally.passed.total(), tally.ran.total()
    print(f"cvxpy {cp.__version__}, by {route}: {passed} of {ran} pass, {passed / max(ran, 1):.1%}")


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in ROUTES:
        sys.exit(__doc__)
    main(*sys.argv[1:])
