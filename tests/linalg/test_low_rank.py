"""Partial decompositions: the same answers as whole ones, true bounds, and little dense work."""

from math import inf

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import proxpgd as pp
from proxpgd.linalg import low_rank, routines


def gaussian(rng, shape, dtype=float):
    v = rng.standard_normal(shape)
    return v + 1j * rng.standard_normal(shape) if dtype is complex else v


def with_spectrum(rng, shape, values, dtype=float):
    U, V = (np.linalg.qr(gaussian(rng, (n, len(values)), dtype))[0] for n in shape)
    return (U * values) @ V.conj().T


def shrunk(v, threshold):
    U, s, Vh = np.linalg.svd(v, full_matrices=False)
    return (U * np.maximum(s - threshold, 0)) @ Vh


@pytest.fixture
def whole(monkeypatch):
    """The list of the large matrices that have been decomposed with their vectors."""
    seen = []

    def count(name):
        decompose = getattr(routines, name)

        def counted(a, **options):
            if min(a.shape[-2:]) >= low_rank.SMALLEST_ORDER and options.get("compute_uv", True):
                seen.append(a)
            return decompose(a, **options)

        monkeypatch.setattr(routines, name, counted)

    count("svd")
    count("eigh")
    return seen


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(150, 120), (120, 150)])
def test_a_low_rank_prox_needs_no_whole_decomposition(rng, whole, shape, dtype):
    v = with_spectrum(rng, shape, np.r_[90, 50, 50, 20, np.linspace(0.9, 0, 100)], dtype)
    x, p = pp.NuclearNorm(2.0).prox(v, 0.5), pp.NuclearBall(206.0).project(v)
    assert not whole
    assert_allclose(x, shrunk(v, 1.0), rtol=0, atol=1e-12)
    assert_allclose(p, x, rtol=0, atol=1e-12)
    assert pp.NuclearNorm()(x) == pytest.approx(206, rel=1e-14)


@pytest.mark.parametrize("scale", [1e-300, 1e-99, 1e97, 1e300])
@pytest.mark.parametrize("weight", [0.0, 1.0, 1e3, inf])
def test_scales_and_extreme_weights(rng, scale, weight):
    v = with_spectrum(rng, (110, 100), [9.0, 5.0, 0.5])
    x = pp.NuclearNorm(weight * scale).prox(scale * v)
    assert_allclose(x / scale, shrunk(v, weight), rtol=0, atol=1e-13)
    assert pp.NuclearNorm()(scale * v) == pytest.approx(14.5 * scale, rel=1e-13, abs=0)


def test_a_value_that_the_random_vectors_miss_is_found(rng):
    n = 200
    blind = np.linalg.qr(low_rank.gaussian(n, 0, low_rank.FIRST_BLOCK), mode="complete")[0]
    v = (np.linalg.qr(gaussian(rng, (n, n)))[0] * np.r_[9, 8, [0.5] * 14, 1.5, [0] * 183]) @ blind.T
    assert_allclose(pp.NuclearNorm().prox(v), shrunk(v, 1.0), rtol=0, atol=1e-13)


def test_the_value_sees_entries_that_a_submatrix_misses(rng):
    x = with_spectrum(rng, (128, 128), [3.0, 2.0])
    x[1::2, 1::2] += 1e-9 * np.eye(64)
    assert pp.NuclearNorm()(x) == pytest.approx(norm(x, "nuc"), rel=1e-13)


def test_conjugates_of_large_matrices(rng):
    y = gaussian(rng, (100, 130), complex)
    top = norm(y, 2)
    assert pp.NuclearBall(3.0).conjugate()(y) == pytest.approx(3 * top, rel=1e-13)
    assert pp.NuclearNorm(top).conjugate()(y) == 0
    assert pp.NuclearNorm(top * (1 - 1e-7)).conjugate()(y) == inf


def completion(rng, n=160, rank=3, symmetric=False):
    U = gaussian(rng, (n, rank))
    M = U @ (U if symmetric else gaussian(rng, (n, rank))).T
    return M, pp.LeastSquares(
        None, M + 0.1 * gaussian(rng, M.shape), weights=rng.random(M.shape) < 0.5
    )


@pytest.mark.parametrize("g", [pp.NuclearNorm(3.0), 3 * pp.NuclearNorm(), pp.NuclearBall(400.0)])
def test_completion(rng, whole, g):
    _, f = completion(rng)
    result = pp.minimize(f, g)
    assert (result.certificate.kind, len(whole)) == ("gap", 0)
    # The optimality conditions, by a decomposition of the test's own.
    U, s, Vh = np.linalg.svd(result.x)
    gradient, rank = f.grad(result.x), np.sum(s > 1e-9)
    level = norm(gradient, 2)
    assert_allclose(gradient @ Vh[:rank].T, -level * U[:, :rank], atol=1e-6)
    assert (s.sum() if isinstance(g, pp.NuclearBall) else 400 * level / 3) == pytest.approx(400)
    assert result.fun == f(result.x) + g(result.x)
    assert pp.minimize(f, g, result).nit <= 2


@pytest.mark.parametrize("g", [pp.Spectraplex(400.0), [pp.PSDCone(), pp.Linear(3 * np.eye(160))]])
def test_semidefinite_completion(rng, whole, g):
    _, f = completion(rng, symmetric=True)
    result = pp.minimize(f, g, np.zeros((160, 160)))
    assert result.success
    assert len(whole) < result.nit / 2
    gradient = f.grad(result.x) + f.grad(result.x).T
    least = np.linalg.eigvalsh(gradient)[0]
    assert_allclose(gradient @ result.x, least * result.x, atol=1e-5)


@pytest.mark.parametrize("steps", [1, 3, 6, 14])
def test_the_gap_is_true_at_any_stop(rng, steps):
    (_, f), g = completion(rng, 120), pp.NuclearNorm(2.0)
    with pytest.warns(pp.ConvergenceWarning):
        early = pp.minimize(f, g, max_iter=steps)
    assert early.fun == f(early.x) + g(early.x)
    assert early.fun - early.gap <= pp.minimize(f, g).fun


def test_a_high_rank_answer_is_not_cut_short(rng):
    b = gaussian(rng, (100, 100))
    result = pp.minimize(pp.LeastSquares(None, b), pp.NuclearNorm(2.0))
    assert result.success
    assert_allclose(result.x, shrunk(b, 2.0), atol=1e-8)


def test_the_textbook_method_takes_exact_steps(rng):
    b = gaussian(rng, (100, 100))
    options = {"method": "pgd", "step": 1.0, "tol": 0, "max_iter": 1}
    result = pp.minimize(pp.LeastSquares(None, b), pp.NuclearNorm(2.0), **options)
    assert_allclose(result.x, shrunk(b, 2.0), atol=1e-12)


@pytest.mark.parametrize("n", [50, 120])
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("as_loss", [False, True])
def test_robust_pca_recovers_the_low_rank_part(rng, n, scale, as_loss):
    L = scale * gaussian(rng, (n, 2)) @ gaussian(rng, (2, n))
    M = L + scale * (rng.random((n, n)) < 0.05) * rng.uniform(-50, 50, (n, n))
    if as_loss:
        result = pp.minimize(n**-0.5 * pp.AbsoluteDeviation(None, M), pp.NuclearNorm())
    else:
        result = pp.minimize(None, [pp.Translated(pp.L1Norm(n**-0.5), M), pp.NuclearNorm()])
    assert result.success
    assert result.certificate.kind == "gap"
    assert result.nit < 150
    assert norm(result.x - L) < 1e-6 * norm(L)


def test_blocks_and_conjugates(rng, whole):
    (_, f), n = completion(rng, 100), 100
    g = pp.SeparableSum([pp.NuclearNorm(3.0)], [np.arange(n * n).reshape(n, n)])
    assert pp.minimize(f, g, np.zeros((n, n))).fun == pytest.approx(
        pp.minimize(f, g.operators[0]).fun
    )
    assert not whole
    ball = pp.minimize(f, pp.NuclearNorm(60.0).conjugate(), gap_tol=1e-4)
    assert ball.success
    assert norm(ball.x, 2) <= 60 * (1 + 1e-9)
