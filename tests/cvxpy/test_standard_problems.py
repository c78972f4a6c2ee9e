"""The tests that cvxpy ships for the authors of solvers, by both routes."""

import pytest
from cvxpy.tests import solver_test_helpers

from proxpgd.cvxpy import ProxPGD
from verify.cvxpy_routes import ROUTES, redirected

pytestmark = pytest.mark.filterwarnings("ignore:.*Defaulting to the SCIPY backend")

# One of these tests imports the solver SDPA, and the other reads a key that only the data of a
# `QpSolver` have. Their problems are solved below.
FOR_OTHER_SOLVERS = "lp_7", "qp_bound_attr"
STANDARD = {
    name: getattr(group, name)
    for title, group in vars(solver_test_helpers).items()
    if title.startswith("StandardTest")
    for name in vars(group)
    if name.startswith("test_") and not name.startswith("test_mi_")
    if name.removeprefix("test_") not in FOR_OTHER_SOLVERS
}


@pytest.fixture(params=ROUTES)
def route(request):
    with redirected(request.param) as problems:
        yield
    assert {problem.solver_stats.solver_name for problem in problems} == {"PROXPGD"}


def test_the_standard_tests_are_found():
    assert len(STANDARD) >= 25


@pytest.mark.parametrize("name", STANDARD)
def test_standard_problem(route, name):
    STANDARD[name](ProxPGD())


@pytest.mark.parametrize("name", FOR_OTHER_SOLVERS)
def test_problem_of_a_test_for_other_solvers(route, name):
    case = getattr(solver_test_helpers, name)()
    case.solve(ProxPGD())
    case.verify_objective(places=4)
    case.verify_primal_values(places=4)
