"""The status that cvxpy is given for each way in which a run can end."""

import numpy as np
import pytest

import proxpgd as pp
from proxpgd.cvxpy import _verdict


def status(*problem, **options):
    return _verdict.status(_verdict.solved(lambda: pp.minimize(*problem, **options)))


def test_a_proved_ray_gives_a_status_and_no_warning():
    assert status(pp.Linear([1.0, 1.0]), pp.Box(upper=1.0)) == "unbounded"
    apart = [pp.Composed(pp.Box(upper=-1.0), [[1.0, 1.0]]), pp.NonNegative()]
    assert status(pp.Linear([1.0, 1.0]), apart) == "infeasible"


def test_a_finite_infimum_is_not_called_unbounded():
    with pytest.warns(pp.ConvergenceWarning, match="separated"):
        assert status(pp.Logistic([[1.0], [-1.0]], [1, 0])) == "optimal_inaccurate"


def test_an_escape_without_a_proof_is_inaccurate():
    concave = pp.Quadratic(-np.eye(2))
    assert status(concave, None, [1.0, 1.0]) == "unbounded_inaccurate"


def test_a_limit_keeps_its_warning():
    with pytest.warns(pp.ConvergenceWarning):
        assert status(pp.LeastSquares(np.eye(2), [1, 2]), method="pgd", max_iter=0) == "user_limit"
