"""Ordinary problems with kinks and general constraints are solved with the default options."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import proxpgd as pp
from bench import constrained_problems as problems
from bench import datasets

SMALL = {
    "SVM": lambda: problems.svm(*problems.breast_cancer()),
    "CVaR": lambda: problems.least_cvar(problems.returns(200, 8, seed=1)),
    "most return": lambda: problems.most_return(problems.returns(100, 15, seed=1)),
    "factor model": lambda: problems.factor_model(300, seed=1, factors=5),
    "quantile": lambda: problems.quantile(*problems.regression_data(200, 1, 8), 0.1, l1=2.0),
    "wide deviations": lambda: problems.deviations(*problems.regression_data(20, 1, 300), l1=1.0),
    "basis pursuit": lambda: problems.basis_pursuit(*problems.measurements(30, 120, 0.0)),
    "denoising form": lambda: problems.basis_pursuit(*problems.measurements(30, 120, 0.01)),
    "graph": lambda: problems.graph_fused_lasso(30, 100, seed=1),
}


@pytest.mark.parametrize("name", SMALL)
def test_against_cvxpy(name):
    ours, model = SMALL[name]()
    result, (x, minimum) = pp.minimize(*ours()), problems.by_cvxpy(model)
    assert result.fun == pytest.approx(minimum, rel=1e-6, abs=1e-8)
    assert result.nit <= 60
    if name in ("CVaR", "quantile", "wide deviations", "basis pursuit", "graph"):
        assert np.count_nonzero(result.x) == np.count_nonzero(np.abs(x) > 1e-6)


def test_deviations_with_an_outlier():
    f = pp.AbsoluteDeviation(np.c_[0:5], [1, 3, 5, 7, 20], intercept=True)
    result = pp.minimize(f)
    assert_allclose([*result.x, result.intercept, result.fun], [2, 1, 11], rtol=1e-12)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_deviations_on_the_raw_diabetes_data(form):
    A, b = problems.diabetes()
    result = pp.minimize(pp.AbsoluteDeviation(form(A), b, intercept=True))
    assert result.fun == pytest.approx(19024.343, abs=1e-3)


@pytest.mark.parametrize("q", [0.05, 0.5, 0.9])
def test_a_quantile_fit_leaves_that_share_below(q):
    A, b = problems.regression_data(400, columns=3)
    result = pp.minimize(pp.Quantile(A, b, q, intercept=True))
    residuals = b - A @ result.x - result.intercept
    assert (residuals < -1e-9).sum() <= 400 * q <= (residuals <= 1e-9).sum()
    assert (np.abs(residuals) <= 1e-9).sum() == 4


def test_an_intercept_beside_the_largest_violation(rng):
    A, b = rng.standard_normal((30, 3)), rng.standard_normal(30)
    both = pp.MaxViolation(np.vstack([A, -A]), np.append(b, -b))
    result = pp.minimize(both)
    assert (np.abs(A @ result.x - b) > result.fun - 1e-9).sum() == 4  # Chebyshev's alternation.


def test_an_ill_conditioned_matrix():
    result = pp.minimize(*problems.trend_filtering(problems.random_walk(2000))[0]())
    assert result.fun == pytest.approx(1.899455, abs=1e-6)


@pytest.mark.parametrize(
    "name", ["DUALC8", "HS118", "QADLITTL", "QSHARE1B", "PRIMALC8", "CVXQP3_S", "QPCBOEI2"]
)
def test_maros_meszaros(name):
    ours, model = problems.quadratic_program(*datasets.quadratic_program(name))
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
    minimum = problems.by_cvxpy(model, **tight)[1]
    assert pp.minimize(*ours()).fun == pytest.approx(minimum, rel=1e-6)


def test_splitting_runs_where_there_is_no_matrix_to_factorise(rng):
    y = np.repeat([0.0, 1.0], 400) + 0.1 * rng.standard_normal(800)
    D = aslinearoperator(sparse.eye_array(799, 800, k=1) - sparse.eye_array(799, 800))
    result = pp.minimize(pp.LeastSquares(None, y), pp.Composed(pp.L1Norm(0.2), D))
    assert_allclose(result.x, pp.TotalVariation1D(0.2).prox(y), atol=1e-6)


def growth_optimal_portfolio(rng):
    return None, [pp.Simplex(), pp.Composed(pp.LogBarrier(), rng.normal(1.005, 0.05, (200, 12)))]


def analytic_centre(rng):
    A = rng.standard_normal((60, 8)) * np.geomspace(0.1, 100, 8)
    return None, pp.Composed(pp.Translated(pp.LogBarrier(), -rng.uniform(0.1, 1, 60)), A)


def sorted_norm_beside(loss, **options):
    def build(rng):
        A, b = problems.regression_data(80, columns=12)
        return loss(A, b, **options), pp.SortedL1Norm(np.linspace(0.1, 0.01, 12))

    return build


@pytest.mark.parametrize(
    "build",
    [
        growth_optimal_portfolio,
        analytic_centre,
        sorted_norm_beside(pp.AbsoluteDeviation),
        sorted_norm_beside(pp.Quantile, q=0.8, intercept=True),
        sorted_norm_beside(pp.MaxViolation),
    ],
)
def test_barriers_and_sorted_norms_take_few_steps(build, rng):
    result = pp.minimize(*build(rng))
    assert result.certificate.kind == "gap"
    assert result.nit <= 250


def test_kinks_with_an_intercept_keep_their_conjugate():
    targets, slopes = np.array([1.0, 4.0, 2.0]), np.array([0.5, -0.25, -0.25])
    kinks = pp.AbsoluteDeviation(np.eye(3), targets, intercept=True)._form().operator
    assert kinks.conjugate()(slopes) == pytest.approx(slopes @ targets)
    assert kinks.conjugate()(slopes + 0.1) == np.inf
