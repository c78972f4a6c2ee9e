"""Published optima, large problems, limits on time, and the cost of a step."""

import signal
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.datasets import load_diabetes

import proxpgd as pp
from bench import datasets
from proxpgd import plot
from tests.conftest import ROOT


def assert_reaches(minimum, f, g, rel=1e-8):
    result = pp.minimize(f, g)
    assert result.fun == pytest.approx(minimum, rel=rel, abs=0)
    assert result.gap <= 1e-6 * result.fun
    return result


def test_golub():
    A, b = datasets.golub()
    f = pp.LeastSquares(A, b)
    lasso = assert_reaches(1.044746798937, f, pp.L1Norm(0.01 * np.abs(A.T @ b).max()))
    assert np.count_nonzero(lasso.x) == 69
    assert_reaches(0.0265435385, f, pp.L1Ball(1.8708149269904049))


@pytest.mark.parametrize(
    ("name", "minimum"), [("well1850", 1358246.839406), ("illc1850", 2120021.724419)]
)
def test_non_negative_least_squares(name, minimum):
    assert_reaches(minimum, pp.LeastSquares(*datasets.harwell_boeing(name)), pp.NonNegative())


def test_adult():
    A, y = datasets.libsvm("a1a.t")
    assert_reaches(10242.469937, pp.Logistic(A, y), pp.L1Norm(0.0005 * np.abs(A.T @ y).max()))


@pytest.mark.parametrize(("name", "minimum"), [("DUAL1", 3.5012966e-02), ("DUAL2", 3.3733676e-02)])
def test_maros_meszaros(name, minimum):
    assert_reaches(minimum, pp.Quadratic(*datasets.maros_meszaros(name)), pp.Simplex(), rel=2e-8)


@pytest.mark.parametrize("number", [1, 5])
def test_published_frontier(number):
    means, covariance, frontier = datasets.portfolio(number)
    returns, variances = frontier[np.linspace(0, 1999, 50).astype(int)].T
    sets = ([pp.Simplex(), pp.Hyperplane(means, min(mean, means.max()))] for mean in returns)
    results = pp.path(pp.Quadratic(2 * covariance), sets)
    assert all(result.success for result in results)
    # The table has ten decimals, and its error in a mean moves the variance a few times that.
    assert_allclose([result.fun for result in results], variances, rtol=0, atol=5e-10)
    assert len(plot.path(results, returns).lines) < len(means)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_array])
def test_a_support_too_large_for_a_dense_solve(form, rng):
    A = form(
        sparse.random_array((6000, 12_000), density=1e-3, rng=rng) * np.geomspace(1, 30, 12_000)
    )
    b = rng.standard_normal(6000)
    result = pp.minimize(pp.LeastSquares(A, b), pp.L1Norm(1.0))
    assert np.count_nonzero(result.x) > 2500
    assert np.abs(A.T @ (A @ result.x - b)).max() <= 1 + 1e-6
    assert result.gap <= 1e-6 * result.fun


def test_an_intercept_centres_columns_with_large_means(rng):
    A, b = rng.standard_normal((50, 5)), rng.standard_normal(50)
    centred = pp.minimize(pp.LeastSquares(A - A.mean(axis=0), b - b.mean()), pp.L1Norm(2))
    for form in np.asarray, sparse.csr_array:
        raw = pp.minimize(pp.LeastSquares(form(A + 1e5), b + 7, intercept=True), pp.L1Norm(2))
        assert_allclose(raw.x, centred.x, atol=1e-8)
        assert raw.intercept == pytest.approx((b + 7 - (A + 1e5) @ raw.x).mean())
    assert centred.intercept is None


def test_separable_classes_end_properly():
    A, y = np.array([[1.0, 2.0], [-1.0, 1.0], [0.5, -3.0]]), np.array([1, -1, 1])
    with pytest.warns(pp.ConvergenceWarning, match="no minimiser.*columns 0, 1 "):
        result = pp.minimize(pp.Logistic(A, y))
    assert (result.success, result.status, result.gap) == (False, "unbounded", None)
    assert (y * (A @ result.certificate.ray) > 0).all()
    assert result.fun < 1e-11
    assert result.nit < 50


@pytest.mark.parametrize("method", ["auto", "pgd", "fista", "spg"])
@pytest.mark.parametrize("loss", [pp.LeastSquares, pp.Logistic])
def test_a_step_costs_one_product_each_way(method, loss, rng):
    A, counts = rng.standard_normal((40, 30)) * np.geomspace(1, 300, 30), {"A": 0, "Aᵀ": 0}

    def counted(name, M):
        return lambda x: counts.update({name: counts[name] + 1}) or M @ x

    f = loss(LinearOperator(A.shape, counted("A", A), counted("Aᵀ", A.T)), np.arange(40) % 2)
    seen = []
    with pytest.warns(pp.ConvergenceWarning):
        pp.minimize(
            f,
            pp.L1Norm(0.1),
            method=method,
            max_iter=101,
            callback=lambda _: seen.append(dict(counts)),
        )
    allowed = 100 if method in ("pgd", "fista") else 160  # A line search rejects some trials.
    assert all(seen[-1][name] - seen[0][name] <= allowed for name in counts)


@pytest.mark.parametrize("method", ["auto", "pgd", "fista", "spg", "subgradient", "sgd"])
def test_a_time_limit_returns_the_best_point_so_far(method, rng):
    f, g = pp.LeastSquares(rng.standard_normal((30, 30)), np.ones(30)), pp.L2Ball()
    with pytest.warns(pp.ConvergenceWarning, match="time limit"):
        result = pp.minimize(f, g, method=method, time_limit=0)
    assert (result.status, result.success) == ("time_limit", False)
    assert g.contains(result.x)
    assert result.fun <= f(np.zeros(30))


@pytest.mark.skipif(sys.platform == "win32", reason="signals work otherwise here")
def test_ctrl_c_interrupts_a_solve():
    code = """
import signal, numpy as np, proxpgd as pp
signal.signal(signal.SIGINT, signal.default_int_handler)
f = pp.LeastSquares(np.random.default_rng(0).standard_normal((50, 900)), np.ones(50))
ready = lambda state: state.nit == 2 and print(flush=True)
pp.minimize(f, pp.L1Ball(), tol=0, max_iter=10**12, callback=ready)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, **pipes) as child:
        try:
            child.stdout.readline()
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=120)[1]
        finally:
            child.kill()


def test_constraints_with_no_common_point_are_no_success():
    g = [pp.Box(0, 1), pp.Composed(pp.Box(3, 4), [[1.0, 1.0]])]
    with pytest.warns(pp.ConvergenceWarning, match="no common point"):
        assert pp.minimize(pp.LeastSquares(np.eye(2), [1, 2]), g, max_iter=300).fun == np.inf


@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_constraint_behind_a_matrix_holds_at_any_offset(offset, rng):
    b = np.linspace(0, 1, 20) + 0.3 * rng.standard_normal(20)
    rising = pp.Composed(pp.NonNegative(), np.diff(np.eye(20), axis=0))
    result = pp.minimize(pp.LeastSquares(np.eye(20), b + offset), rising)
    assert result.fun == pytest.approx(
        ((pp.MonotoneCone().project(b) - b) ** 2).sum() / 2, rel=1e-6
    )


def test_nearly_dependent_equations_hold_at_the_answer(rng):
    for C in rng.standard_normal((20, 4, 6)):
        C[1] = C[0] + 1e-3 * C[1]
        plane = pp.Affine(C, C @ rng.standard_normal(6))
        f = pp.LeastSquares(rng.standard_normal((20, 6)), rng.standard_normal(20))
        assert plane.contains(pp.minimize(f, plane).x)


def test_a_short_row_is_not_overlooked():
    f, g = pp.LeastSquares(np.eye(2), [1, -1]), pp.Composed(pp.NonNegative(), np.diag([1e10, 1]))
    assert_allclose(pp.minimize(f, g).x, [1, 0], atol=1e-12)
    with pytest.warns(pp.ConvergenceWarning):
        assert not pp.minimize(f, g, step=1.0, max_iter=300).success


def test_every_domain_in_a_list_holds(rng):
    terms = [pp.L1Box(1, 0, 1), pp.L2Ball(0.3, center=[0.2, -0.1, 0.1])]
    result = pp.minimize(pp.LeastSquares(rng.standard_normal((9, 3)), 9 * np.ones(9)), terms)
    assert all(np.isfinite(g(result.x)) for g in terms)


def test_splitting_on_raw_data():
    f = pp.LeastSquares(*load_diabetes(return_X_y=True, scaled=False), intercept=True)
    split = pp.minimize(f, pp.Composed(pp.L1Norm(), np.diff(np.eye(10), axis=0)))
    assert split.fun == pytest.approx(pp.minimize(f, pp.TotalVariation1D()).fun, rel=1e-9)


def test_a_polynomial_in_calendar_years(rng):
    years, b = np.linspace(1990, 2020, 60), rng.standard_normal(60)
    residual = b - np.polynomial.Polynomial.fit(years, b, 3)(years)
    result = pp.minimize(pp.LeastSquares(np.vander(years, 4), b))
    assert result.fun == pytest.approx(residual @ residual / 2, rel=1e-6)


def test_a_column_that_is_almost_a_copy_is_no_success(rng):
    a, b = rng.standard_normal((2, 50))
    with pytest.warns(pp.ConvergenceWarning):
        pp.minimize(pp.LeastSquares(np.column_stack([a, a + 5e-14 * b]), b))


def test_a_tiny_column_behind_an_operator_is_used(rng):
    A, y = rng.standard_normal((60, 4)), rng.integers(0, 2, 60)
    A[:, 0] = 1e-16 * (A[:, 0] + 2 * y - 1)
    result = pp.minimize(pp.Logistic(aslinearoperator(A), y), max_iter=500)
    assert result.fun == pytest.approx(pp.minimize(pp.Logistic(A * [1e16, 1, 1, 1], y)).fun)


@pytest.mark.parametrize("far", [1e13, 1e14, 1e15])
def test_a_gap_holds_where_no_double_is_the_best_intercept(far, rng):
    f, g = pp.Huber(rng.standard_normal((17, 30)), np.arange(17) % 2, intercept=True), pp.L2Norm()
    minimum = pp.minimize(f, g).fun
    for x0 in far * rng.standard_normal((20, 30)):
        result = pp.minimize(f, g, x0, tol=0, max_iter=0)
        assert result.fun - result.gap <= minimum + 4 * np.spacing(result.fun)


@pytest.mark.parametrize("g", [None, pp.Box(-1e9, 1e9), pp.Hyperplane(np.ones(40), 1.0)])
def test_a_wide_system_does_not_drift_along_its_null_space(g, rng):
    for A in rng.standard_normal((20, 15, 40)):
        planted = rng.dirichlet(np.ones(40))
        result = pp.minimize(pp.LeastSquares(A, A @ planted), g)
        assert result.fun <= 1e-20
        assert np.linalg.norm(result.x) <= 2 * np.linalg.norm(planted)


def test_one_hot_columns_beside_an_intercept(rng):
    for _ in range(20):
        A = np.eye(4)[rng.integers(0, 4, (400, 6))].reshape(400, 24)
        y, independent = rng.random(400) < 0.5, np.arange(24) % 4 > 0
        full, reduced = (
            pp.minimize(pp.Logistic(B, y, intercept=True)) for B in (A, A[:, independent])
        )
        assert full.fun == pytest.approx(reduced.fun, rel=1e-12)


def test_a_column_of_zeros_takes_up_a_constraint(rng):
    for A in rng.standard_normal((20, 200, 8)):
        y, A[:, 0] = rng.random(200) < 0.5, 0.0
        result = pp.minimize(pp.Logistic(A, y), pp.Hyperplane(np.ones(8), 1.0))
        assert result.fun == pytest.approx(pp.minimize(pp.Logistic(A[:, 1:], y)).fun, rel=1e-12)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("masked", [False, True])
def test_a_constant_column_beside_an_intercept(form, masked, rng):
    for A in rng.standard_normal((15, 200, 5)):
        y, weights = rng.random(200) < 0.5, np.arange(200) % 4 >= masked
        A[weights, 0] = 0.1
        full, reduced = (
            pp.minimize(pp.Logistic(B, y, weights=weights, intercept=True))
            for B in (form(A), A[:, 1:])
        )
        assert full.fun == pytest.approx(reduced.fun, rel=1e-12)
        assert_allclose(
            (A @ full.x + full.intercept)[1::4],
            A[1::4, 1:] @ reduced.x + reduced.intercept,
            atol=1e-6,
        )


@pytest.mark.parametrize("g", [pp.Simplex(), pp.Hyperplane(np.ones(4), 1.0)])
def test_an_astronomical_loss_at_the_start_sets_no_scale(g, rng):
    A = rng.uniform(0, 1, (50, 4)) * [1, 1, 1, 900]
    f = pp.Poisson(A, rng.poisson(2, 50))
    assert f(np.full(4, 0.25)) > 1e80
    assert pp.minimize(f, g).fun <= f([0.4, 0.3, 0.3, 0.0])


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_timestamps_beside_an_intercept(form, rng):
    A, b = rng.integers(0, 9, (50, 2)), rng.standard_normal(50)
    near, far = (pp.minimize(pp.LeastSquares(form(A + c), b, intercept=True)) for c in (0, 1.7e12))
    assert far.fun == pytest.approx(near.fun, rel=1e-12)
    assert far.intercept == pytest.approx(near.intercept - 1.7e12 * near.x.sum())


@pytest.mark.parametrize("g", [pp.MCP(5.0), pp.L0Ball(2)], ids=repr)
def test_a_nonconvex_operator_finds_a_planted_support(g, rng):
    A, x = rng.standard_normal((60, 8)), 50 * np.eye(8)[2] - 40 * np.eye(8)[5]
    result = pp.minimize(pp.LeastSquares(A, A @ x), g)
    assert_allclose(result.x, x, atol=1e-5)
    assert "stationary point" in result.message


EYE = np.eye(2)
F = pp.LeastSquares(EYE, [1, 2])


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (
            ValueError,
            "none in common",
            lambda: pp.minimize(F, [pp.L1Norm(), pp.L2Ball()], method="pgd"),
        ),
        (ValueError, "does not fit x", lambda: pp.minimize(F, pp.Composed(pp.L1Norm(), np.eye(3)))),
        (
            ValueError,
            "smooth loss",
            lambda: pp.minimize(
                pp.Function(lambda x: abs(x).sum(), np.sign, smooth=False),
                pp.Composed(pp.L1Norm(), EYE),
            ),
        ),
        (TypeError, "each term", lambda: pp.minimize(F, [pp.L1Norm(), abs])),
        (ValueError, "time_limit", lambda: pp.minimize(F, time_limit=-1)),
        (ValueError, "weights must have shape", lambda: pp.Huber(EYE, [1, 2], weights=[1])),
        (ValueError, "not all be zero", lambda: pp.Huber(EYE, [1, 2], weights=[0, 0])),
        (ValueError, "delta must be positive", lambda: pp.Huber(EYE, [1, 2], 0)),
        (ValueError, "both labels", lambda: pp.Logistic(EYE, [1, 1], intercept=True)),
        (ValueError, "every class", lambda: pp.Multinomial(EYE, [0, 2], intercept=True)),
        (ValueError, "whole numbers", lambda: pp.Multinomial(EYE, [0.5, 1])),
        (ValueError, "not be negative", lambda: pp.Poisson(EYE, [-1, 1])),
        (
            ValueError,
            "sum over the rows",
            lambda: pp.minimize(pp.LeastSquares(aslinearoperator(EYE), [1, 2]), method="sgd"),
        ),
    ],
)
def test_bad_input(error, message, call):
    with pytest.raises(error, match=message):
        call()
