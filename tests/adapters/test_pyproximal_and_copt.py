"""Our operators in the solvers of PyProximal and copt, and PyLops operators in ours."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxpgd as pp

pylops = pytest.importorskip("pylops")
pyproximal = pytest.importorskip("pyproximal")
copt = pytest.importorskip("copt")
primal = pyproximal.optimization.primal

rng = np.random.default_rng(0)
A, b = rng.standard_normal((30, 6)), rng.standard_normal(30)
LOSS, START = pp.LeastSquares(A, b), np.ones(6)
STEP = 1 / LOSS.smoothness
OPERATORS = [pp.L1Norm(2.0), pp.L1Ball(0.3), pp.Simplex(), pp.GroupNorm(2), pp.TotalVariation1D()]
every_operator = pytest.mark.parametrize("g", OPERATORS, ids=repr)


@every_operator
@pytest.mark.parametrize("acceleration", [None, "fista", "vandenberghe"])
@pytest.mark.parametrize("tau", [STEP, np.array([STEP]), None])
@pytest.mark.parametrize("epsg", [1.0, 0.5])
def test_pyproximal(g, acceleration, tau, epsg):
    f = pyproximal.L2(pylops.MatrixMult(A), b)
    x = primal.ProximalGradient(f, g, START, epsg, tau, acceleration=acceleration, niter=200)
    # Its line search compares values, so it stalls once they agree to rounding.
    assert LOSS(x) + epsg * g(x) == pytest.approx(pp.minimize(LOSS, epsg * g).fun, rel=1e-10)


@pytest.mark.parametrize("tau", [STEP, None])
@pytest.mark.parametrize("epsg", [0.5, np.linspace(2, 1, 10)])
def test_pyproximal_takes_the_same_steps_as_with_its_own_operator(tau, epsg):
    ours, theirs = (
        primal.ProximalGradient(LOSS, g, START, epsg, tau, acceleration="fista", niter=10)
        for g in (pp.L1Norm(2.0), pyproximal.L1(2.0))
    )
    assert_allclose(ours, theirs, atol=1e-12)


@every_operator
def test_pyproximal_stops_on_our_values_from_an_infeasible_start(g, capsys):
    seen = []
    x = primal.ProximalGradient(
        LOSS, g, START, tau=STEP, niter=999, tol=1e-14, show=True, callback=seen.append
    )
    assert 1 < len(seen) < 999
    assert type(g).__name__ in capsys.readouterr().out
    assert_allclose(x, pp.minimize(LOSS, g).x, atol=1e-6)


@every_operator
def test_pyproximal_other_solvers(g):
    best = pp.minimize(LOSS, g).x
    # Without tol, it goes on to divide by residuals that are all zero.
    x = primal.AndersonProximalGradient(LOSS, g, START, tau=STEP, niter=200, nhistory=3, tol=1e-15)
    assert_allclose(x, best, atol=1e-6)
    x = primal.GeneralizedProximalGradient([LOSS], [g, pp.Zero()], START, STEP, niter=400)
    assert_allclose(x, best, atol=1e-6)


@every_operator
def test_a_step_of_size_one_is_a_number(g):
    assert_allclose(g.prox(b[:6], np.array([0.5], np.float32)), g.prox(b[:6], 0.5))


@every_operator
@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize("step", ["backtracking", lambda _: STEP])
def test_copt(g, accelerated, step):
    result = copt.minimize_proximal_gradient(
        LOSS.value_and_grad, START, g.prox, jac=True, step=step, accelerated=accelerated
    )
    assert result.success
    assert_allclose(result.x, pp.minimize(LOSS, g).x, atol=1e-5)


@pytest.mark.parametrize(
    "operator",
    [
        pylops.MatrixMult(A),
        pylops.MatrixMult(A.astype("float32"), dtype="float32"),
        pylops.MatrixMult(A + 1j * A[::-1], dtype="complex128"),
        pylops.MatrixMult(A[:, :3], otherdims=(2,)),
        pylops.Diagonal(np.arange(1.0, 13).reshape(3, 4)),
        pylops.signalprocessing.FFT2D((3, 4)),
        pylops.signalprocessing.FFT(8, engine="scipy", dtype="complex64"),
    ],
    ids=["real", "float32", "complex", "otherdims", "dims", "fft2", "complex64"],
)
def test_pylops_as_the_data(operator):
    dense = np.column_stack([operator.matvec(e) for e in np.eye(operator.shape[1])])
    target = dense @ np.linspace(-1, 2, operator.shape[1])
    tol = 1e-6 if np.finfo(operator.dtype).bits == 32 else None
    result = pp.minimize(pp.LeastSquares(operator, target), pp.L1Norm(0.3), tol=tol)
    assert result.success
    best = pp.minimize(pp.LeastSquares(dense, target), pp.L1Norm(0.3))
    assert_allclose(result.x, best.x, atol=1e-4)


@pytest.mark.parametrize(
    "operator", [pylops.Real(4), pylops.Conj(4), pylops.signalprocessing.FFT(4, real=True)]
)
def test_a_map_that_is_linear_only_over_the_reals_is_refused(operator):
    with pytest.raises(ValueError, match="not linear over the complex"):
        pp.LeastSquares(operator, np.ones(operator.shape[0]))


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
def test_pylops_inside_a_term(dtype):
    K = pylops.FirstDerivative((2, 3), axis=1, kind="forward", dtype=dtype)
    result = pp.minimize(LOSS, pp.Composed(pp.L1Norm(), K), tol=1e-6)
    assert result.success
    assert_allclose(result.x, pp.minimize(LOSS, pp.Composed(pp.L1Norm(), K.todense())).x, atol=1e-5)
