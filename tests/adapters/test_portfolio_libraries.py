"""PyPortfolioOpt and skfolio, unchanged, give Clarabel's portfolios through their own options."""

from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from proxpgd.cvxpy import ProxPGD

pd = pytest.importorskip("pandas")
pypfopt = pytest.importorskip("pypfopt")
skfolio = pytest.importorskip("skfolio")

rng = np.random.default_rng(0)
RETURNS = pd.DataFrame(
    0.005 * rng.normal(size=(120, 2)) @ rng.normal(size=(2, 8)) + rng.normal(1e-3, 0.01, (120, 8)),
    columns=list("ABCDEFGH"),
)
MEANS, COVARIANCE = 252 * RETURNS.mean(), 252 * RETURNS.cov()
EXACT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}


@pytest.fixture
def solvers():
    """The names of the solvers that have answered."""
    original, names = cp.Problem.solve, []

    def solve(problem, *args, **keywords):
        value = original(problem, *args, **keywords)
        assert problem.status == "optimal"
        names.append(problem.solver_stats.solver_name)
        return value

    with mock.patch.object(cp.Problem, "solve", solve):
        yield names


def frontier(**options):
    return pypfopt.EfficientFrontier(MEANS, COVARIANCE, weight_bounds=(0, 0.4), **options)


def two_targets(**options):
    """The second solve only changes a parameter."""
    (model := frontier(**options)).efficient_return(0.2)
    return model.efficient_return(0.3)


PYPORTFOLIOOPT = {
    "least volatility": lambda **o: frontier(**o).min_volatility(),
    "Sharpe": lambda **o: frontier(**o).max_sharpe(),
    "utility": lambda **o: frontier(**o).max_quadratic_utility(5),
    "bounded risk": lambda **o: frontier(**o).efficient_risk(0.1),
    "two targets": two_targets,
    "semivariance": lambda **o: pypfopt.EfficientSemivariance(
        MEANS, RETURNS, **o
    ).min_semivariance(),
    "CVaR": lambda **o: pypfopt.EfficientCVaR(MEANS, RETURNS, **o).min_cvar(),
    "CDaR": lambda **o: pypfopt.EfficientCDaR(MEANS, RETURNS, **o).min_cdar(),
}


@pytest.mark.parametrize(
    "options", [{"solver": ProxPGD()}, {"solver_options": {"method": "proxpgd"}}], ids=str
)
@pytest.mark.parametrize("model", PYPORTFOLIOOPT)
def test_pyportfolioopt(model, options, solvers):
    weights = PYPORTFOLIOOPT[model](**options)
    assert set(solvers) == {"PROXPGD"}
    expected = PYPORTFOLIOOPT[model](solver="CLARABEL", solver_options=EXACT)
    assert_allclose(list(weights.values()), list(expected.values()), atol=1e-4)


@pytest.mark.parametrize(
    "options", [{"solver": "PROXPGD"}, {"solver_params": {"method": "proxpgd"}}], ids=str
)
@pytest.mark.parametrize(
    ("model", "risk", "settings"),
    [
        ("MeanRisk", "VARIANCE", {"l2_coef": 1e-5}),
        ("MeanRisk", "VARIANCE", {"efficient_frontier_size": 4}),
        ("MeanRisk", "STANDARD_DEVIATION", {"min_weights": -0.2, "l1_coef": 1e-3}),
        ("MeanRisk", "CVAR", {}),
        ("MeanRisk", "EVAR", {}),
        ("MeanRisk", "MEAN_ABSOLUTE_DEVIATION", {}),
        ("MeanRisk", "MAX_DRAWDOWN", {}),
        ("RiskBudgeting", "VARIANCE", {}),
        ("RiskBudgeting", "CVAR", {}),
    ],
)
def test_skfolio(model, risk, settings, options, solvers):
    def weights(**options):
        make = getattr(pytest.importorskip("skfolio.optimization"), model)
        estimator = make(risk_measure=skfolio.RiskMeasure[risk], **settings, **options)
        return estimator.fit(RETURNS).weights_

    found = weights(**options)
    assert set(solvers) == {"PROXPGD"}
    assert_allclose(found, weights(solver="CLARABEL"), atol=1e-3)
