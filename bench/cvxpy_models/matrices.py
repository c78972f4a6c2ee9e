"""Problems whose variable is a matrix."""

import cvxpy as cp
import numpy as np

import proxpgd as pp
from bench.cvxpy_models.model import minimum, model


def covariance(rng, n):
    samples = rng.standard_normal((5 * n, n))
    return (np.cov((samples + 0.5 * np.roll(samples, 1, axis=1)).T),)


@model(covariance, 18)
def graphical_lasso(S):
    X = cp.Variable(S.shape, PSD=True)
    return cp.Problem(cp.Maximize(cp.log_det(X) - cp.trace(S @ X) - 0.1 * cp.sum(cp.abs(X))))


@graphical_lasso.in_proxpgd
def _(S):
    return -minimum(pp.Linear(S), [pp.NegativeLogDet(), pp.L1Norm(0.1)])


def low_rank(rng, n, share):
    M = rng.standard_normal((n, 2)) @ rng.standard_normal((2, n))
    return M + 0.1 * rng.standard_normal((n, n)), 1.0 * (rng.random((n, n)) < share)


@model(low_rank, 18, 0.6)
def completion(M, seen):
    X = cp.Variable(M.shape)
    misfit = cp.sum_squares(cp.multiply(seen, X - M))
    return cp.Problem(cp.Minimize(0.5 * misfit + cp.norm(X, "nuc")))


@completion.in_proxpgd
def _(M, seen):
    return minimum(pp.LeastSquares(None, M, weights=seen), pp.NuclearNorm())


def corrupted(rng, n):
    M, wrong = low_rank(rng, n, 0.05)
    return (M + 10 * wrong,)


@model(corrupted, 18)
def robust_pca(M):
    L, S = cp.Variable(M.shape), cp.Variable(M.shape)
    cost = cp.normNuc(L) + cp.sum(cp.abs(S)) / np.sqrt(len(M))
    return cp.Problem(cp.Minimize(cost), [L + S == M])


@robust_pca.in_proxpgd
def _(M):
    return minimum(None, [pp.NuclearNorm(), pp.Translated(pp.L1Norm(len(M) ** -0.5), M)])


def pairwise_correlations(rng, n):
    upper = np.triu(rng.uniform(-0.6, 0.9, (n, n)), 1)
    return (upper + upper.T + np.eye(n),)


@model(pairwise_correlations, 30)
def nearest_correlation(C):
    X = cp.Variable(C.shape, symmetric=True)
    return cp.Problem(cp.Minimize(cp.norm(X - C, "fro")), [X >> 0, cp.diag(X) == 1])


@nearest_correlation.in_proxpgd
def _(C):
    return np.linalg.norm(pp.CorrelationMatrices().project(C) - C)


def laplacian(rng, n):
    upper = np.triu(1.0 * (rng.random((n, n)) < 0.3), 1)
    return (np.diag((upper + upper.T).sum(axis=1)) - upper - upper.T,)


@model(laplacian, 30)
def max_cut(L):
    X = cp.Variable(L.shape, PSD=True)
    return cp.Problem(cp.Maximize(cp.trace(L @ X) / 4), [X[i, i] == 1 for i in range(len(L))])


@max_cut.in_proxpgd
def _(L):
    diagonal = np.zeros((len(L), L.size))
    diagonal[range(len(L)), range(0, L.size, len(L) + 1)] = 1
    return -minimum(pp.Linear(-L / 4), [pp.PSDCone(), pp.Composed(pp.Point(1.0), diagonal)])


def mixtures(rng, pixels, bands, materials):
    E, shares = rng.random((bands, materials)), rng.dirichlet(np.full(materials, 0.3), pixels).T
    return E, E @ shares + 0.02 * rng.standard_normal((bands, pixels))


@model(mixtures, 150, 40, 6)
def unmixing(E, Y):
    X = cp.Variable((E.shape[1], Y.shape[1]))
    return cp.Problem(cp.Minimize(cp.sum_squares(E @ X - Y)), [X >= 0, cp.sum(X, axis=0) == 1])


@unmixing.in_proxpgd
def _(E, Y):
    return 2 * minimum(pp.LeastSquares(E, Y), pp.Along(pp.Simplex(), 0))


def candidates(rng, m, n):
    return (rng.standard_normal((n, m)),)


@model(candidates, 60, 8)
def experiment_design(V):
    share = cp.Variable(V.shape[1], nonneg=True)
    return cp.Problem(cp.Maximize(cp.log_det(V @ cp.diag(share) @ V.T)), [cp.sum(share) == 1])
