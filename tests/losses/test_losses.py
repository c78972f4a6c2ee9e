import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import proxpgd as pp

FORMS = [np.asarray, sparse.csr_array, sparse.csc_matrix, sparse.coo_array, aslinearoperator]
every_form = pytest.mark.parametrize("form", FORMS)


@every_form
@pytest.mark.parametrize("columns", [(), (2,)])
@pytest.mark.parametrize(("in_A", "in_b"), [(0, 0), (1j, 1j), (0, 1j)])
def test_least_squares(form, columns, in_A, in_b, rng):
    A = rng.standard_normal((7, 3)) + in_A * rng.standard_normal((7, 3))
    b, x = (rng.standard_normal((n, *columns)) * (1 + in_b) for n in (7, 3))
    f = pp.LeastSquares(form(A), b)
    assert f(x) == pytest.approx(np.linalg.norm(A @ x - b) ** 2 / 2)
    assert_allclose(f.grad(x), A.conj().T @ (A @ x - b))
    sigma = np.linalg.svd(A, compute_uv=False)
    assert (f.smoothness, f.strong_convexity) == pytest.approx((sigma[0] ** 2, sigma[-1] ** 2))


@every_form
def test_logistic(form, rng):
    A, y, x = rng.standard_normal((9, 3)), rng.choice([-1, 1], 9), rng.standard_normal(3)
    for labels in y, (y + 1) // 2, y > 0:
        value, gradient = pp.Logistic(form(A), labels).value_and_grad(x)
        assert value == pytest.approx(np.log1p(np.exp(-y * (A @ x))).sum())
        assert_allclose(gradient, A.T @ (-y / (1 + np.exp(y * (A @ x)))))


def test_logistic_at_extreme_margins():
    f = pp.Logistic([[1.0]], [1])
    assert f.value_and_grad([-1e4]) == (1e4, -1)
    assert f([50.0]) == pytest.approx(np.exp(-50), rel=1e-14, abs=0)


@every_form
def test_quadratic(form):
    f = pp.Quadratic(form(np.array([[2.0, 1.0], [1.0, 2.0]])), [1, -1])
    assert f([1, 2]) == 6
    assert_array_equal(f.grad([1, 2]), [5, 4])
    assert (f.smoothness, f.strong_convexity, f.convex) == pytest.approx((3, 1, True))


def test_quadratic_that_is_not_symmetric_or_not_convex():
    assert_array_equal(pp.Quadratic([[0, 1], [1, 0]]).grad([1, 3]), [3, 1])
    f = pp.Quadratic(np.diag([1.0, -5.0]))
    assert (f.smoothness, f.strong_convexity, f.convex) == (5, 0, False)


@pytest.mark.parametrize("scale", [1e-60, 1.0, 1e60])
def test_estimated_smoothness_is_safe_and_sparse_data_stay_sparse(scale):
    d = 100_000  # A dense copy would take 80 GB. The top eigenvalues are nearly equal.
    A = scale * (sparse.eye_array(d) - sparse.eye_array(d, k=1))
    assert 4 <= pp.LeastSquares(A, np.ones(d)).smoothness / scale**2 <= 4.05
    assert pp.LeastSquares(0 * A, np.ones(d)).smoothness == 0


def test_the_callers_sparse_matrix_is_not_tidied():
    A = sparse.csr_array(([1.0, 2.0, 3.0], [1, 0, 1], [0, 3]), shape=(1, 2))
    assert pp.LeastSquares(A, [0]).smoothness == pytest.approx(20)
    assert_array_equal(A.indices, [1, 0, 1])


def test_sums_and_multiples():
    f = np.float64(2) * pp.LeastSquares(np.diag([1.0, 2.0]), [1, 1]) + pp.SquaredL2Norm(6) / 2
    value, gradient = f.value_and_grad([1, 1])
    assert (value, f([1, 1]), f.smoothness, f.strong_convexity) == pytest.approx((4, 4, 11, 5))
    assert_allclose(gradient, [3, 7])
    assert sum([f, f])([1, 1]) == pytest.approx(8)
    assert (f + pp.Function(np.sum, np.ones_like)).smoothness is None


def test_function_shields_its_callers():
    buffer = np.zeros(2)

    def both(x):
        x *= 2
        buffer[:] = x
        return x @ x / 4, buffer

    f, x = pp.Function(both, True), np.array([1.0, 2.0])
    first = f.grad(x)
    f.grad(-x)
    assert_array_equal([x, first], [[1, 2], [2, 4]])


EYE = np.eye(2)


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (ValueError, "b must have shape", lambda: pp.LeastSquares(EYE, [1, 2, 3])),
        (ValueError, "A must be a matrix", lambda: pp.LeastSquares([1, 2], [1, 2])),
        (ValueError, "b must be finite", lambda: pp.LeastSquares(EYE, [1, np.inf])),
        (ValueError, "x must have shape", lambda: pp.LeastSquares(EYE, [1, 2])([[1], [2]])),
        (ValueError, "labels", lambda: pp.Logistic(EYE, [1, 2])),
        (ValueError, "labels", lambda: pp.Logistic(EYE, [-1, 0])),
        (ValueError, "y must have shape", lambda: pp.Logistic(EYE, [[1], [0]])),
        (TypeError, "must be real", lambda: pp.Logistic(EYE, [1, 0])([1j, 0])),
        (ValueError, "square", lambda: pp.Quadratic(np.ones((2, 3)))),
        (ValueError, "symmetric", lambda: pp.Quadratic(aslinearoperator(np.tri(2)))),
        (TypeError, "rmatvec", lambda: pp.LeastSquares(LinearOperator((2, 2), np.copy), [1, 2])),
        (
            ValueError,
            "adjoint",
            lambda: pp.LeastSquares(LinearOperator((2, 2), np.copy, np.negative), [1, 2]),
        ),
        (ValueError, "gradient must have shape", lambda: pp.Function(np.sum, np.sum).grad([1, 2])),
        (ValueError, "one number", lambda: pp.Function(np.copy, np.copy)([1, 2])),
        (TypeError, "pair", lambda: pp.Function(np.sum, True)([1, 2])),
        (TypeError, "complex", lambda: pp.Function(np.sum, lambda x: 1j * x).grad([1, 2])),
        (TypeError, "callable", lambda: pp.Function(np.sum, None)),
        (ValueError, "exceed", lambda: pp.Function(abs, abs, smoothness=1, strong_convexity=2)),
        (ValueError, "negative", lambda: -1 * pp.Quadratic(EYE)),
        (ValueError, "same shape", lambda: pp.Quadratic(EYE) + pp.Quadratic([[1]])),
        (TypeError, "as g", lambda: pp.Quadratic(EYE) + pp.L1Norm()),
    ],
)
def test_bad_input(error, message, call):
    with pytest.raises(error, match=message):
        call()


@every_form
def test_nan_in_the_matrix(form):
    with pytest.raises(ValueError, match="A must be finite"):
        pp.LeastSquares(form(np.array([[1, np.nan]])), [1])


@pytest.mark.parametrize("spread", [1e-3, 1.0, 30.0, 1e4])
@pytest.mark.parametrize("margin", [-50.0, 0.0, 50.0, 300.0])
def test_the_logistic_intercept_balances_the_classes(spread, margin):
    rng = np.random.default_rng(0)
    y, weights = np.where(np.arange(40) < 7, 1, -1), np.append(rng.uniform(0.1, 3, 39), 0.0)
    z = spread * rng.standard_normal(40) + margin * y + 5

    def plain(shift):
        return weights @ np.logaddexp(0, -y * (z + shift))

    least = minimize_scalar(plain, bounds=(-1e5, 1e5), options={"xatol": 1e-10}).fun
    f = pp.Logistic(None, y, weights=weights, intercept=True)
    result = pp.minimize(f, pp.Box(z, z), z)
    assert result.fun == pytest.approx(plain(result.intercept), rel=1e-12, abs=0)
    assert result.fun <= least * (1 + 1e-12)
    z[0] += 1  # The caller may change a point in place.
    assert f(z) == pp.Logistic(None, y, weights=weights, intercept=True)(z)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("intercept", [False, True])
def test_coordinate_descent_sees_the_multinomial_hessian(form, intercept):
    rng = np.random.default_rng(0)
    A, x, kept = rng.standard_normal((9, 8)), rng.standard_normal((8, 3)), np.arange(1, 24, 2)
    f = pp.Multinomial(form(A), np.arange(9) % 3, weights=np.arange(9.0), intercept=intercept)
    oracle = f._oracle(x.shape)
    hessian = oracle.hessian(x, oracle.predictor(x), 0.0).restrict(kept)
    root = hessian.columns().B
    assert_allclose(root @ root.T, hessian.dense(), atol=1e-12)
