"""The graphical lasso, on raw data and however it is stated."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer, load_wine

import proxpgd as pp
from proxpgd.kernels.solve import congruence
from proxpgd.operators.pieces import Pieces
from proxpgd.solvers import attainment, certification

WINE = np.cov(load_wine().data.T)


def off_diagonal(n):
    return 1 - np.eye(n)


def assert_optimal(S, weights, result):
    """Check the optimality conditions, in the units of the correlations."""
    assert result.success
    assert result.certificate.kind == "gap"
    X, units = result.x, np.sqrt(np.outer(S.diagonal(), S.diagonal()))
    excess = np.linalg.inv(X * units) * units - S
    error = np.where(X == 0, np.abs(excess) - weights, np.abs(excess - weights * np.sign(X)))
    assert (X == X.T).all()
    assert (error / units).max() < 1e-7


@pytest.mark.parametrize("alpha", [1e-4, 0.01, 1.0, 1e6])
@pytest.mark.parametrize("S", [WINE, np.cov(load_breast_cancer().data.T)], ids=["wine", "cancer"])
def test_raw_data(S, alpha):
    weights = alpha * off_diagonal(len(S))
    result = pp.minimize(None, [pp.Linear(S), pp.NegativeLogDet(), pp.L1Norm(weights)])
    assert_optimal(S, weights, result)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_fewer_samples_than_variables(rng, scale):
    S, weights = scale * np.cov(rng.standard_normal((40, 15))), scale * 0.1
    g = [pp.L1Norm(weights), pp.NegativeLogDet()]
    assert_optimal(S, weights, result := pp.minimize(pp.Linear(S), g))
    assert 0 < np.count_nonzero(result.x) < S.size
    assert pp.minimize(pp.Linear(S), g, result).nit == 0


def test_a_dense_answer_takes_few_sweeps(rng):
    S, weights = np.cov(rng.standard_normal((50, 60))), 0.01 * off_diagonal(50)
    result = pp.minimize(pp.Linear(S), [pp.NegativeLogDet(), pp.L1Norm(weights)])
    assert_optimal(S, weights, result)
    assert result.nit < 400


@pytest.mark.parametrize("diagonal", [0.0, 0.01])
def test_a_dense_answer_from_few_samples_is_found_through_the_dual(rng, diagonal):
    """The primal steps alone take over five hundred rounds."""
    samples = rng.standard_normal((45, 90)) + rng.standard_normal((45, 5)) @ rng.random((5, 90)) * 3
    S, weights = np.cov(samples.T), np.where(off_diagonal(90), 0.01, diagonal)
    result = pp.minimize(pp.Linear(S), [pp.NegativeLogDet(), pp.L1Norm(weights)])
    assert_optimal(S, weights, result)
    assert result.methods == ("log-det newton",)
    assert result.nit < 100


BAND = np.where(np.abs(np.subtract.outer(range(4), range(4))) <= 1, np.inf, 0.0)
TERMS = {
    "scaled": [3 * pp.NegativeLogDet(), 0.2 * pp.L1Norm()],
    "known zeros": [pp.NegativeLogDet(2.0), pp.Box(-BAND, BAND)],
    "no positive partial correlation": [
        pp.NegativeLogDet(),
        pp.Box(upper=np.where(np.eye(4), np.inf, 0)),
    ],
    "elastic net": [pp.NegativeLogDet(), pp.L1Norm(0.1), pp.SquaredL2Norm(0.5)],
    "near a target": [pp.NegativeLogDet(), pp.Translated(pp.L1Norm(0.2), np.eye(4) + 0.1)],
    "unsymmetric weights": [pp.NegativeLogDet(), pp.L1Norm(np.triu(np.full((4, 4), 0.2)))],
}


@pytest.mark.parametrize("name", TERMS)
def test_other_terms_against_cvxpy(rng, name):
    C, X = np.cov(rng.standard_normal((4, 12))), cp.Variable((4, 4))
    C += np.triu(np.full((4, 4), 0.05), 1)
    result = pp.minimize(pp.Linear(C), TERMS[name])
    values, constraints = zip(*(g.to_cvxpy(X) for g in TERMS[name]), strict=True)
    objective = cp.Minimize(cp.sum(cp.multiply(C, X)) + sum(values))
    minimum = cp.Problem(objective, [c for own in constraints for c in own]).solve(cp.CLARABEL)
    assert result.success
    assert result.fun == pytest.approx(minimum, abs=1e-6)
    assert_allclose(sum(result.multipliers), -C, atol=1e-7)
    assert result.nit < 15 or name == "unsymmetric weights"


@pytest.mark.parametrize("S", [[[96, 12], [12, -61]], [[1, 2], [2, 1]]])
def test_an_indefinite_covariance_is_unbounded(S):
    with pytest.warns(pp.ConvergenceWarning):
        result = pp.minimize(pp.Linear(S), [pp.NegativeLogDet(), pp.L1Norm(0.1 * off_diagonal(2))])
    assert result.status == "unbounded"


@pytest.mark.parametrize("steps", [2, 4, 5])
def test_the_gap_is_true_at_any_stop(steps):
    problem = pp.Linear(WINE), [pp.NegativeLogDet(), pp.L1Norm(0.01)]
    with pytest.warns(pp.ConvergenceWarning):
        early = pp.minimize(*problem, max_iter=steps)
    assert early.fun - (early.gap or np.inf) <= pp.minimize(*problem).fun < early.fun < np.inf


def test_many_sweeps_call_for_no_more_eigendecompositions(rng, monkeypatch):
    """A long run is searched for a ray. The penalty and the cost rule one out by themselves."""
    S, calls, prox = np.cov(rng.standard_normal((60, 20))), [], pp.NegativeLogDet._prox_stack

    def counted(self, v, step):
        calls.append(np.abs(v).max() > 1e50)
        return prox(self, v, step)

    monkeypatch.setattr(pp.NegativeLogDet, "_prox_stack", counted)
    monkeypatch.setattr(attainment, "_LONG", 1)
    searches, search = [], attainment.unending_descent
    monkeypatch.setattr(attainment, "unending_descent", lambda *a: searches.append(1) or search(*a))
    weights = 0.1 * off_diagonal(len(S))
    assert_optimal(S, weights, pp.minimize(pp.Linear(S), [pp.NegativeLogDet(), pp.L1Norm(weights)]))
    assert searches
    assert not any(calls)


def test_a_small_problem_takes_one_check_and_no_prox(monkeypatch):
    checks, check = [], certification.check
    monkeypatch.setattr(certification, "check", lambda *a: checks.append(1) or check(*a))
    monkeypatch.setattr(pp.NegativeLogDet, "_prox_stack", None)
    weights = 0.1 * off_diagonal(len(WINE))
    result = pp.minimize(pp.Linear(WINE), [pp.NegativeLogDet(), pp.L1Norm(weights)])
    assert_optimal(WINE, weights, result)
    assert len(checks) == 1


@pytest.mark.parametrize("ridge", [0.0, 0.01])
@pytest.mark.parametrize("n", [1, 3, 8, 9])
def test_conjugate_gradients_take_the_newton_step_of_a_smooth_model(rng, n, ridge):
    X, C = (np.atleast_2d(np.cov(rng.standard_normal((n, 20 * n)))) for _ in range(2))
    W, M, size = np.linalg.inv(X), congruence.matrices(n), n * (n + 1) // 2
    own = np.empty((size, 2), np.intp), np.empty((size, congruence.FIELDS))
    congruence.linearise(Pieces(ridge=ridge).table, C, 2.0, X, W, np.empty((n, n)), M, *own)
    space = np.empty((size, 3), np.intp), np.zeros((congruence.VECTORS, size))
    congruence.along_face(M, *own, 1e-28, *space)
    congruence.move(*own, 1.0, new := X.copy())
    D = new - X
    assert_allclose(C + ridge * new + 2 * (W @ D @ W - W), 0, atol=1e-10)
    assert_allclose(M[congruence.PRODUCT, :n, :n], D @ W, atol=1e-12)


def test_the_conjugate_of_the_barrier_does_not_mind_the_units(rng):
    C, units = np.corrcoef(rng.standard_normal((5, 50))), 10.0 ** np.arange(-12, 13, 6)
    g, graded = pp.NegativeLogDet(3.0), C * np.outer(units, units)
    expected = 3 * (5 * np.log(3) - 5 - np.linalg.slogdet(C)[1])
    assert g._dual_point(-graded[None]) == pytest.approx((1.0, expected), rel=1e-12)
