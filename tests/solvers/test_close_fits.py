"""Fits whose residuals are far under their predictions, but more than the rounding of those."""

import numpy as np
import pytest

import proxpgd as pp


def mixtures(seed, size, columns, noise):
    rng = np.random.default_rng(seed)
    A = rng.random((100, size))
    X = rng.dirichlet(np.ones(size), columns).T * (rng.random((size, columns)) < 0.6)
    X[0] += 1 - X.sum(axis=0)
    return A, X, A @ X + noise * rng.standard_normal((100, columns))


SETS = {
    "orthant": pp.NonNegative(),
    "simplex": pp.Simplex(),
    "two sets": [pp.Simplex(), pp.Box(0, 1)],
    "a row": [pp.NonNegative(), pp.Composed(pp.Point(1.0), np.ones((1, 20)))],
}


@pytest.mark.parametrize("noise", [1e-8, 1e-10, 1e-13])
@pytest.mark.parametrize("name", SETS)
def test_a_close_fit_succeeds(name, noise):
    for seed in range(3):
        A, X, B = mixtures(seed, 20, 1, noise)
        f = pp.LeastSquares(A, B[:, 0])
        result = pp.minimize(f, SETS[name], max_iter=100)
        assert result.success
        assert result.x == pytest.approx(X[:, 0], abs=10 * noise)
        assert result.x.min() >= 0
        assert abs(result.fun - f(result.x)) <= result.certificate.gap


@pytest.mark.parametrize("noise", [1e-8, 1e-11])
@pytest.mark.parametrize("g", [pp.NonNegative(), pp.Along(pp.Simplex(), 0)], ids=repr)
def test_a_close_fit_of_many_columns_succeeds(g, noise):
    A, X, B = mixtures(0, 6, 60, noise)
    result = pp.minimize(pp.LeastSquares(A, B), g, max_iter=300)
    assert result.success
    assert result.x == pytest.approx(X, abs=10 * noise)
    assert g.contains(result.x)
