"""Every smooth method against cvxpy, over every convex operator and every smooth loss."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import proxpgd as pp
from proxpgd.testing.reference import Tally, solve, variable_like
from verify.strategies import STRATEGIES

METHODS = ["auto", "pgd", "fista", "spg"]


def assert_solves(f, model, g, x0, method, tally):
    x = variable_like(x0)
    penalty, constraints = g.to_cvxpy(x)
    result = pp.minimize(f, g, x0, method=method)
    assert result.success
    loss = f(result.x.reshape(f.shape or x0.shape))
    assert result.fun == pytest.approx(loss + g(result.x), rel=1e-12, abs=1e-12)
    if (optimum := solve(model(x) + penalty, constraints, tally)) is not None:
        assert abs(result.fun - optimum.value) <= 5 * optimum.error
        assert result.gap is None or result.fun - result.gap <= optimum.value + 5 * optimum.error
        tally.record(abs(result.fun - optimum.value))


@pytest.mark.parametrize("operator", [name for name in pp.registry if pp.registry[name].convex])
def test_least_squares_with(operator):
    tally = Tally()

    @settings(max_examples=settings().max_examples // 5)
    @given(STRATEGIES[operator], st.sampled_from(METHODS), st.integers(0, 1000))
    def check(subject, method, seed):
        rng = np.random.default_rng(seed)
        x0 = rng.standard_normal(subject.shape)
        x0 = x0.astype(subject.op.prox(x0).dtype)
        # Beyond two dimensions, a matrix acts on all the entries.
        view = x0.shape if x0.ndim <= 2 else (x0.size,)
        A = rng.standard_normal((3 * view[0] + 2, view[0]))
        b = 2 * rng.standard_normal((len(A), *view[1:]))

        def model(x):
            return cp.sum_squares(A @ cp.reshape(x, view, order="C") - b) / 2

        assert_solves(pp.LeastSquares(A, b), model, subject.op, x0, method, tally)

    check()
    tally.require_reliable()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loss", ["logistic", "quadratic", "complex", "function", "sum"])
def test_loss(loss, method):
    tally = Tally()

    @settings(max_examples=settings().max_examples // 5)
    @given(st.integers(0, 10_000), st.sampled_from([pp.L1Ball, pp.L2Ball, pp.L1Norm]))
    def check(seed, operator):
        rng = np.random.default_rng(seed)
        A, b = rng.standard_normal((20, 5)), rng.standard_normal(20)
        C, y = A + 1j * rng.standard_normal(A.shape), np.sign(b)

        def logistic(x):
            return cp.sum(cp.logistic(-cp.multiply(y, A @ x)))

        f, model = {
            "logistic": (pp.Logistic(A, y), logistic),
            "quadratic": (
                pp.Quadratic(A.T @ A, b[:5]),
                lambda x: cp.sum_squares(A @ x) / 2 + b[:5] @ x,
            ),
            "complex": (pp.LeastSquares(C, b), lambda x: cp.sum_squares(C @ x - b) / 2),
            "function": (
                pp.Function(lambda x: np.exp(A @ x).sum(), lambda x: A.T @ np.exp(A @ x)),
                lambda x: cp.sum(cp.exp(A @ x)),
            ),
            "sum": (
                2 * pp.Logistic(A, y) + pp.SquaredL2Norm(3.0),
                lambda x: 2 * logistic(x) + 1.5 * cp.sum_squares(x),
            ),
        }[loss]
        x0 = np.zeros(5, complex if loss == "complex" else float)
        assert_solves(f, model, operator(0.7), x0, method, tally)

    check()
    tally.require_reliable()
