"""Problems on which Clarabel's first attempt stalls, or reports a wrong answer as solved."""

import cvxpy as cp
import numpy as np
import pytest

import proxpgd as pp
from proxpgd.testing.reference import Tally, solve
from verify.test_working_sets import OnlyProx, drawn


def test_each_attempt_starts_afresh():
    f, objective, x = drawn("logistic", 450534)
    optimum = solve(objective + OnlyProx(0.7).to_cvxpy(x)[0], [], Tally())
    assert optimum.value == pytest.approx(pp.minimize(f, OnlyProx(0.7)).fun, abs=optimum.error)


def test_a_value_that_is_not_that_of_its_point_is_refused():
    """Only the entry of weight 0 moves, to 1/2, so the minimum is 1/8 + 1/2 + 1/4 + 1/8."""
    x, v = cp.Variable((2, 3)), np.array([[0.5, 0, 0], [1, 1, 0.5]])
    g, constraints = pp.ElasticNet([[2, 0.109375, 3.5], [1, 0, 2]], 1.0).to_cvxpy(x)
    optimum = solve(g + cp.sum_squares(x - v) / 2, constraints, Tally())
    assert optimum.value == pytest.approx(1.0, abs=optimum.error)
