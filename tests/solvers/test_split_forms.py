"""A term with an iterative prox is solved through its form h(Kx), and reported as it was stated."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxpgd as pp

TV, SHAPE = pp.TotalVariation2D, (4, 5)
RNG = np.random.default_rng(0)
A, B, C = RNG.standard_normal((30, 20)), RNG.standard_normal(30), RNG.standard_normal(SHAPE)
INDEX = RNG.permutation(20)
TERMS = {
    "isotropic": TV(0.5),
    "anisotropic": pp.AnisotropicTotalVariation2D(0.5),
    "levelled": TV(np.inf),
    "scaled": 2 * TV(0.3),
    "translated": pp.Translated(TV(0.5), C),
    "tilted": pp.Tilted(TV(0.5), C),
    "regularized": pp.Regularized(TV(0.5), 2.0, center=C),
    "blocks": pp.SeparableSum([TV(0.5), pp.L1Norm()], [INDEX[:12].reshape(3, 4), INDEX[12:]]),
    "along": pp.Along(TV(0.5), (1, 0)),
}


@pytest.fixture
def no_iterative_prox(monkeypatch):
    for form in TV, pp.AnisotropicTotalVariation2D:
        for name in "_prox_stack", "_inexact_prox":
            monkeypatch.setattr(form, name, None)


@pytest.mark.parametrize("others", [[], [pp.Box(-0.2, 0.3)]], ids=["alone", "in a box"])
@pytest.mark.parametrize("name", TERMS)
def test_the_answer_and_its_multipliers(name, others, request):
    if name != "levelled":  # An infinite weight keeps its prox, which is then the mean.
        request.getfixturevalue("no_iterative_prox")
    f, terms, x = pp.LeastSquares(A, B), [TERMS[name], *others], cp.Variable(SHAPE)
    result = pp.minimize(f, terms, np.zeros(SHAPE))
    models = [g.to_cvxpy(x) for g in terms]
    total = cp.sum_squares(A @ x.flatten("C") - B) / 2 + sum(value for value, _ in models)
    minimum = cp.Problem(cp.Minimize(total), [c for _, own in models for c in own]).solve(
        "CLARABEL"
    )
    assert result.success
    assert result.fun == pytest.approx(minimum, rel=1e-6)
    gradient = f.grad(result.x.ravel()).reshape(SHAPE)
    assert_allclose(sum(result.multipliers), -gradient, atol=1e-6)
    for g, y in zip(terms, result.multipliers, strict=True):
        value, constraints = g.to_cvxpy(x)
        tilted = value - cp.sum(cp.multiply(y, x)) + cp.sum_squares(x - result.x) / 2
        cp.Problem(cp.Minimize(tilted), constraints).solve("CLARABEL")
        assert_allclose(x.value, result.x, atol=1e-3)


def test_warm_starts_and_certificates():
    f, terms = pp.LeastSquares(A, B), [TV(0.5), pp.Box(-0.2, 0.3)]
    result = pp.minimize(f, terms, np.zeros(SHAPE))
    again = pp.minimize(f, terms, result)
    assert again.success
    assert again.nit == 0
    for multipliers in result.multipliers, None:
        assert pp.certify(f, terms, result.x, multipliers).gap <= 1e-6 * result.fun


def test_denoising_and_named_methods_keep_the_prox(monkeypatch):
    monkeypatch.setattr(TV, "_split_form", None)
    for terms in TV(0.5), [TV(0.5), pp.SquaredL2Norm()]:
        result = pp.minimize(pp.LeastSquares(None, C), terms)
        assert result.success
        assert result.nit <= 10
    for options in {"method": "pgd"}, {"method": "fista"}, {"restart": True}:
        assert pp.minimize(pp.LeastSquares(A, B), TV(0.5), np.zeros(SHAPE), **options).success


def test_a_gap_from_a_loose_prox_is_true_and_a_solved_problem_stops():
    y = np.kron(np.eye(2), np.ones((24, 24))) + 0.1 * RNG.standard_normal((48, 48))
    best = pp.minimize(pp.LeastSquares(None, y), TV(0.3))
    assert best.success
    assert best.nit <= 5
    f = pp.Function(lambda x: ((x - y) ** 2).sum() / 2, lambda x: x - y, strong_convexity=1.0)
    for method in "auto", "fista":
        result = pp.minimize(f, TV(0.3, tol=1e-2), y, method=method, gap_tol=1e-3)
        assert result.success
        assert result.fun - result.gap <= best.fun


def test_sets_that_are_apart_only_for_this_shape():
    terms = [pp.Box(0, 0.1), pp.Simplex()]
    with pytest.warns(pp.ConvergenceWarning, match="no common point"):
        assert pp.minimize(pp.LeastSquares(None, [1, 2, 3]), terms).status == "infeasible"
    assert pp.minimize(pp.LeastSquares(None, B), terms).success


def test_advice_without_a_residual():
    with pytest.warns(pp.ConvergenceWarning) as caught:
        pp.minimize(pp.LeastSquares(A, B), [TV(0.5), pp.Box(0, 1)], np.zeros(SHAPE), max_iter=0)
    assert "by inf" not in str(caught[0].message)
