"""Targets that are far larger than the residuals, whose rounding must not hide the answer."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxpgd as pp

LOSSES = pp.LeastSquares, pp.Huber, pp.AbsoluteDeviation, partial(pp.Quantile, q=0.3)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    return rng.standard_normal((30, 3)), rng.standard_normal(30)


@pytest.mark.parametrize("level", [1e5, -1e9, 1e13])
@pytest.mark.parametrize("g", [None, pp.L1Norm(1e-3)])
@pytest.mark.parametrize("loss", LOSSES)
def test_an_intercept_takes_up_any_level(loss, g, level, data):
    A, b = data[0], data[1] + level
    f = loss(A, b, intercept=True)
    result, near = pp.minimize(f, g), pp.minimize(loss(A, b - level, intercept=True), g)
    assert result.success
    assert result.gap <= 1e-6 * result.fun
    assert result.fun == pytest.approx(near.fun, rel=1e-9)
    assert result.intercept == pytest.approx(near.intercept + level, rel=1e-12)
    assert_array_equal(pickle.loads(pickle.dumps(f))._arguments()[0], b)


@pytest.mark.parametrize("signal", [1e5, 1e7])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", [pp.LeastSquares, pp.Huber])
def test_a_fit_to_many_digits_is_proved(loss, intercept, signal, data):
    A, b = data
    b, x = b + A @ np.full(3, signal), np.full(3, signal)
    near = pp.minimize(loss(A, b - A @ x, intercept=intercept))
    result = pp.minimize(loss(A, b, intercept=intercept))
    assert result.success
    assert result.fun == pytest.approx(near.fun, rel=1e-7)
    assert_allclose(result.x - x, near.x, atol=1e-4)


@pytest.mark.filterwarnings("ignore::proxpgd.ConvergenceWarning")
@pytest.mark.parametrize("level", [1e10, 1e11, 1e12, 1e13])
def test_a_large_x_does_not_excuse_the_residuals_of_a_kinked_loss(level, data):
    A, b = np.column_stack([np.ones(30), data[0]]), data[1] + level
    least = pp.minimize(pp.AbsoluteDeviation(A, b - level)).fun
    result = pp.minimize(pp.AbsoluteDeviation(A, b), max_iter=600)
    assert not result.success or result.fun == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("level", [0.0, 1e3, 1e6, -1e9])
@pytest.mark.parametrize("loss", LOSSES)
def test_an_exact_fit_ends_at_the_rounding_of_its_level(loss, level, data):
    A, x = data[0], np.array([0.3, -1.1, 0.7])
    result = pp.minimize(loss(A, A @ x + level, intercept=True), max_iter=100)
    assert result.success
    assert_allclose(result.x, x, atol=1e-9 + 1e-15 * abs(level))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("intercept", [False, True])
def test_an_exact_fit_ends_at_the_rounding_of_products_that_cancel(intercept, seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((20, 24)) + 300 * rng.random(24), rng.standard_normal(20)
    result = pp.minimize(pp.AbsoluteDeviation(A, b, intercept=intercept), max_iter=100)
    assert result.success
    assert result.fun <= 1e-12 * np.abs(b).sum()


def test_a_complex_point_leaves_no_trace_in_the_loss(data):
    f = pp.LeastSquares(*data, intercept=True)
    f.grad(np.zeros(3, complex))
    assert f.grad(np.zeros(3)).dtype == float
