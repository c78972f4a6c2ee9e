"""Many right-hand sides: each column has the answer that it has alone, in a step or two."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import nnls

import proxpgd as pp


def solved(f, g, x0=None, steps=3):
    result = pp.minimize(f, g, x0)
    assert result.success
    assert result.nit <= steps
    return result


@pytest.mark.parametrize("shape", [(30, 8), (12, 20), (90, 70), (40, 70)])
@pytest.mark.parametrize("start", [None, 1.0])
def test_nnls_against_scipy(rng, shape, start):
    A = rng.random(shape) * 10.0 ** rng.uniform(-4, 4, shape[1])
    A[:, 1], A[:, 2] = A[:, 0], 0.0
    B = rng.standard_normal((shape[0], 50)) * 10.0 ** rng.uniform(-3, 3, 50)
    B[:, 0] = 0.0
    x0 = start and np.ones((shape[1], 50))
    X = solved(pp.LeastSquares(A, B), pp.NonNegative(), x0, steps=8).x
    assert X.min() == 0
    expected = [nnls(A, b)[1] for b in B.T]
    assert_allclose(np.linalg.norm(A @ X - B, axis=0), expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("n", [6, 70])
@pytest.mark.parametrize(
    "g",
    [pp.Simplex(2.0), pp.L1Ball(0.5), pp.L1Ball(50.0), pp.Box(-0.1, 0.2), pp.ElasticNet(2.0, 1.0)],
    ids=repr,
)
def test_an_operator_on_each_column(rng, n, g):
    A, B, weights = rng.standard_normal((90, n)), rng.standard_normal((90, 40)), rng.random(90)
    options = {"weights": weights, "intercept": True}
    # Simplices are a batch, in which each change of the active sets counts as a step.
    steps = 8 if isinstance(g, pp.Simplex) else 3
    result = solved(pp.LeastSquares(A, B, **options), pp.Along(g, 0), steps=steps)
    assert result.certificate.kind == "gap"
    for j in 0, 17, 39:
        alone = pp.minimize(pp.LeastSquares(A, B[:, j], **options), g)
        assert_allclose(result.x[:, j], alone.x, atol=1e-9)
        assert_allclose(result.intercept[j], alone.intercept, atol=1e-9)


def test_a_weight_for_each_column_and_a_sum_of_losses(rng):
    A = sparse.random_array((60, 30), density=0.3, rng=rng, format="csr")
    B, weights = rng.standard_normal((60, 40)), np.geomspace(1e-3, 1, 40)
    X = solved(pp.LeastSquares(A, B) / 6 + pp.SquaredL2Norm(0.1), pp.L1Norm(weights)).x
    slope = A.T @ (A @ X - B) / 6 + 0.1 * X
    assert_allclose(X, pp.L1Norm(weights).prox(X - slope), atol=1e-12)


@pytest.mark.parametrize(
    "g",
    [pp.Along(pp.Simplex(), 1), pp.L1Ball(3.0), pp.ElasticNet(0.5, np.arange(1.0, 41))],
    ids=["rows", "whole", "ridges"],
)
def test_coupled_or_unlike_columns_are_not_split(rng, g):
    f = pp.LeastSquares(rng.standard_normal((20, 4)), rng.standard_normal((20, 40)))
    X = solved(f, g, steps=np.inf).x
    assert_allclose(X, g.prox(X - 0.1 * f.grad(X), 0.1), atol=1e-7)
