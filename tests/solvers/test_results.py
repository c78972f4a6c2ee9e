"""What a result says: its verdict, its gap, its multipliers, and its use as a warm start."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxpgd as pp
from bench import constrained_problems as problems

METHODS = ["auto", "pgd", "fista", "spg"]


def quietly(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pp.ConvergenceWarning)
        return pp.minimize(*args, **options)


def noisy_image(side, rng):
    return np.kron(np.eye(4), np.ones((side // 4,) * 2)) + 0.3 * rng.standard_normal((side, side))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [1e-4, 2e-9, 1e-9, 1e-12])
@pytest.mark.parametrize("small", [1e-6, 1e-9, 1e-12])
def test_there_is_no_cliff_in_tol(method, tol, small):
    f = pp.LeastSquares(np.diag([1, small]), [1, 1])
    result = quietly(f, method=method, tol=tol, max_iter=300)
    assert result.fun < 1e-12 or not result.success
    assert result.success or method != "auto"


@pytest.mark.parametrize("method", METHODS)
def test_it_is_said_when_nothing_was_proved(method):
    f = pp.LeastSquares(np.diag([1, 1e-10]), [1, 1])
    result = quietly(pp.Function(f, f.grad), None, [0, 0], method=method, max_iter=300)
    if result.success and result.fun > 1e-12:
        assert result.certificate.kind != "gap"
        assert "nothing was proved" in result.message
    assert result.gap is None


@pytest.mark.parametrize("method", ["auto", "fista"])
def test_the_gap_counts_the_error_of_an_inexact_prox(method, rng):
    y = noisy_image(128, rng)
    known = {"convex": True, "strong_convexity": 1.0}
    f = pp.Function(lambda x: ((x - y) ** 2).sum() / 2, lambda x: x - y, **known)
    fine = pp.TotalVariation2D(0.3, tol=1e-5)
    lower = f(x := fine.prox(y)) + fine(x)
    for max_iter in 1, 3, 10:
        result = quietly(f, pp.TotalVariation2D(0.3, tol=1e-2), y, method=method, max_iter=max_iter)
        assert result.gap >= result.fun - lower


def test_a_solved_problem_stops(rng):
    result = pp.minimize(pp.LeastSquares(None, noisy_image(64, rng)), pp.TotalVariation2D(0.1))
    assert result.certificate.kind == "gap"
    assert result.nit <= 20


def test_the_order_of_terms_does_not_matter(rng):
    S, W = np.cov(rng.standard_normal((5, 12))), 0.2 * (1 - np.eye(5))
    terms = pp.Linear(S), pp.NegativeLogDet(), pp.L1Norm(W)
    first, *others = (pp.minimize(None, order).x for order in itertools.permutations(terms))
    assert 0 < np.count_nonzero(first == 0) < 20
    for x in others:
        assert_array_equal(x == 0, first == 0)
        assert_allclose(x, first, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"step": 0.5}], ids=["interior", "splitting"])
def test_no_work_is_lost_at_a_stop(options):
    f, g = problems.trend_filtering(problems.random_walk(300))[0]()
    seen, last = [], 120 if options else 8

    def stop(state):
        seen.append(state.fun)
        if state.nit == last:
            raise StopIteration

    result = quietly(f, g, callback=stop, **options)
    assert (result.status, result.nit, len(seen)) == ("stopped", last, last)
    assert result.fun == pytest.approx(min(seen), rel=1e-12)


def test_an_operator_or_nothing_may_stand_for_the_loss():
    plane = pp.Hyperplane([1.0, 2.0, -4.0], 8.0)
    for result in pp.minimize(pp.L1Norm(), plane), pp.minimize(None, [plane, pp.L1Norm()]):
        assert_allclose(result.x, [0, 0, -2], rtol=1e-12)
    for cost in pp.Linear([3.0, 1.0, 2.0]), 2 * pp.Linear([3.0, 1.0, 2.0]):
        assert_allclose(pp.minimize(cost, pp.Simplex()).x, [0, 1, 0], rtol=1e-12)


def test_multipliers_are_the_shadow_prices_of_cvxpy(rng):
    A, b, K = rng.standard_normal((20, 6)), rng.standard_normal(20), rng.standard_normal((4, 6))
    x = cp.Variable(6)
    limits = K @ x <= -0.1
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + cp.norm1(x)), [limits]).solve()
    terms = [pp.Composed(pp.Box(upper=-0.1), K), pp.L1Norm()]
    prices, slopes = pp.minimize(pp.LeastSquares(A, b), terms).multipliers
    assert prices.max() > 0.1
    assert_allclose(prices, limits.dual_value, atol=1e-4)
    assert_allclose(slopes, -A.T @ (A @ x.value - b) - K.T @ prices, atol=1e-4)


@pytest.mark.parametrize("split", [False, True])
def test_anyones_answer_can_be_certified(split, rng):
    f, g = pp.LeastSquares(rng.standard_normal((20, 6)), rng.standard_normal(20)), [pp.L1Norm()]
    g += [pp.Composed(pp.L1Norm(), np.diff(np.eye(6), axis=0))] * split
    best = pp.minimize(f, g)
    for multipliers in None, best.multipliers:
        assert pp.certify(f, g, best.x, multipliers).gap <= 1e-6 * best.fun
        x = best.x + 0.05 * rng.standard_normal(6)
        found = pp.certify(f, g, x, multipliers)
        value = f(x) + sum(term(x) for term in g)
        assert found.gap >= value - best.fun > 1e-3
        assert max(found.primal_residual, found.dual_residual) > 1e-3


def test_an_infeasible_answer_has_no_gap():
    found = pp.certify(pp.LeastSquares(None, [1.0, 2.0]), pp.Simplex(), [1.0, 2.0])
    assert found.gap is None
    assert found.primal_residual > 0.1


@pytest.mark.parametrize("method", ["fista", "pgd", "split"])
def test_gap_tol_ends_a_run_early(method, rng):
    if method == "split":
        (f, g), method = problems.trend_filtering(problems.random_walk(300))[0](), "auto"
    else:
        f, g = pp.LeastSquares(rng.standard_normal((30, 60)), rng.standard_normal(30)), pp.L1Norm()
    full, early = (pp.minimize(f, g, method=method, gap_tol=tol) for tol in (None, 1e-2))
    assert early.fun - full.fun <= early.gap <= 1e-2 * early.fun
    assert early.nit < full.nit


def moved(v, rng):
    return v * (1 + 0.01 * rng.standard_normal(v.shape))


@pytest.mark.parametrize(
    ("build", "data"),
    [
        (lambda b: problems.deviations(problems.diabetes()[0], b), lambda: problems.diabetes()[1:]),
        (lambda A, b: problems.quantile(A, b, 0.9), lambda: problems.regression_data(500)),
        (problems.least_cvar, lambda: [problems.returns(500, 10)]),
        (problems.most_return, lambda: [problems.returns(500, 30)]),
    ],
    ids=["deviations", "quantile", "CVaR", "most return"],
)
def test_a_warm_start_saves_steps(build, data, rng):
    first = pp.minimize(*build(*data())[0]())
    assert pp.minimize(*build(*data())[0](), x0=first).nit <= 1
    nearby = build(*(moved(v, rng) for v in data()))[0]()
    cold, warm = pp.minimize(*nearby), pp.minimize(*nearby, x0=first)
    assert warm.fun == pytest.approx(cold.fun, rel=1e-8)
    assert warm.nit < cold.nit


def test_a_warm_start_from_another_problem_does_no_harm(rng):
    first = pp.minimize(*problems.deviations(*problems.regression_data(50, columns=4))[0]())
    for rows in 50, 70:
        other = problems.deviations(*(1e4 * v for v in problems.regression_data(rows, 1, 4)))[0]()
        assert pp.minimize(*other, x0=first).fun == pytest.approx(pp.minimize(*other).fun)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("unit", [1e-14, 1e-6, 1.0, 1e6, 1e10, 1e14])
def test_the_units_of_some_rows_do_not_blur_the_multipliers(unit, seed):
    rng = np.random.default_rng(seed)
    rows, c = unit * rng.random((2, 8)), rng.standard_normal(8)
    K, b = np.vstack([rows, np.eye(8)]), rows.mean(axis=1)
    g = pp.Composed(pp.Box(np.r_[b, np.zeros(8)], np.r_[b, np.full(8, np.inf)]), K)
    result = pp.minimize(pp.LeastSquares(None, c), g)
    assert result.success
    assert_allclose(K.T @ result.multipliers[0], c - result.x, rtol=0, atol=1e-12)
