"""An option that only watches or limits a run changes neither its route nor its answer."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import proxpgd as pp

RNG = np.random.default_rng(0)
A, WIDE = RNG.standard_normal((40, 6)), RNG.standard_normal((40, 300))
B = A @ [1, 2, 0, 0, -1, 0] + RNG.standard_normal(40)
IMAGE = np.kron(np.eye(2), np.ones((6, 6))) + 0.1 * RNG.standard_normal((12, 12))
STEPS = sparse.csr_array(np.diff(np.eye(40), axis=0))
SQUARES = pp.LeastSquares(A, B)

OPTIONS = {
    "time_limit": {"time_limit": 3600},
    "callback": {"callback": lambda state: None},
    "history": {"history": True},
    "full history": {"history": "full"},
    "progress": {"progress": True},
}
PROBLEMS = {
    "lasso": (SQUARES, pp.L1Norm(5)),
    "wide lasso": (pp.LeastSquares(WIDE, B), pp.L1Norm(10)),
    "logistic groups": (pp.Logistic(A, np.sign(B), intercept=True), pp.GroupNorm(2)),
    "function": (pp.Function(SQUARES, SQUARES.grad, convex=True), pp.L2Ball(), np.zeros(6)),
    "linear program": (pp.Linear(B[:6]), [pp.Composed(pp.Box(upper=1), A), pp.Box(-1, 1)]),
    "kinks": (pp.Quantile(A, B, 0.3), pp.L1Norm()),
    "no conic form": (SQUARES, [pp.SortedL1Norm(np.arange(6, 0, -1)), pp.NegativeEntropy()]),
    "no matrix": (pp.LeastSquares(None, B), pp.Composed(pp.L1Norm(0.3), aslinearoperator(STEPS))),
    "image": (pp.LeastSquares(None, IMAGE), pp.TotalVariation2D(0.1)),
    "nonconvex": (SQUARES, pp.MCP(5)),
}
PATHS = {
    "lasso": (SQUARES, pp.L1Norm()),
    "wide lasso": (pp.LeastSquares(WIDE, B, intercept=True), pp.L1Norm()),
    "logistic groups": (pp.Logistic(A, np.sign(B)), pp.GroupNorm(2)),
    "kinks": (pp.Quantile(A, B, 0.3), pp.L1Norm()),
    "nonconvex": (SQUARES, pp.MCP),
}


@pytest.fixture(params=OPTIONS)
def option(request):
    if request.param == "progress":
        pytest.importorskip("tqdm")
    return OPTIONS[request.param]


def assert_same_run(watched, plain):
    assert plain.success
    assert watched.success
    assert watched.nit == plain.nit
    assert_array_equal(watched.x, plain.x)
    assert watched.methods == plain.methods


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_watched_solve_is_the_same_solve(name, option):
    plain = pp.minimize(*PROBLEMS[name])
    assert_same_run(pp.minimize(*PROBLEMS[name], **option), plain)
    assert isinstance(plain.methods, tuple)
    assert {type(method) for method in plain.methods} == {str}


@pytest.mark.parametrize("name", PATHS)
def test_a_watched_path_is_the_same_path(name, option):
    plain, watched = (pp.path(*PATHS[name], weights=6, **more) for more in ({}, option))
    assert_array_equal(watched.weights, plain.weights)
    for one, other in zip(watched, plain, strict=True):
        assert_same_run(one, other)
    assert plain[-1].methods
