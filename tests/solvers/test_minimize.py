"""The sequences that the methods promise, the options, and problems with known answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes

import proxpgd as pp
from bench import datasets

SMALL = pp.LeastSquares([[2, 0], [0, 1], [0, 0]], [3, 2, 2])
every_method = pytest.mark.parametrize("method", ["auto", "pgd", "fista", "spg"])


@every_method
@pytest.mark.parametrize(
    ("g", "expected"), [(pp.L2Ball(1), [0.86270563, 0.50570644]), (pp.L1Ball(1), [1, 0])]
)
def test_ridge_and_lasso_as_constraints(g, expected, method):
    result = pp.minimize(SMALL, g, [0, 1.5], method=method, step=0.1)
    assert result.success
    assert_allclose(result.x, expected, atol=1e-8)
    mapping = pp.gradient_mapping(SMALL, g, result.x, 0.1)
    if method != "spg":  # That one goes on to steps of its own.
        assert_allclose(result.optimality, np.linalg.norm(mapping), rtol=1e-14)


def assert_is_the_diabetes_answer(A, y, method):
    result = pp.minimize(pp.LeastSquares(A, y - y.mean()), pp.L1Ball(1000), method=method)
    expected = [0, 0, 456.5322, 113.6348, 0, 0, -35.0357, 0, 394.7973, 0]
    assert result.success
    assert_allclose(result.x, expected, atol=5e-5)
    assert np.count_nonzero(result.x) == 4
    assert result.fun == pytest.approx(731641.49719, abs=1e-5)


@every_method
def test_diabetes(method):
    assert_is_the_diabetes_answer(*load_diabetes(return_X_y=True), method)


def test_diabetes_from_the_published_table():
    table = np.loadtxt(datasets.folder() / "regression" / "diabetes.data", skiprows=1)
    A = table[:, :10] - table[:, :10].mean(axis=0)
    assert_is_the_diabetes_answer(A / np.linalg.norm(A, axis=0), table[:, 10], "auto")


@pytest.mark.parametrize("step", [None, 0.01])
@pytest.mark.parametrize("options", [{"method": "pgd"}, {"method": "fista", "restart": False}])
def test_textbook_sequence(options, step, rng):
    f, g = pp.LeastSquares(rng.standard_normal((8, 6)), rng.standard_normal(8)), pp.L1Ball(0.8)
    x = y = np.full(6, 3.0)
    result = pp.minimize(f, g, x, step=step, tol=0, max_iter=40, history="full", **options)
    step, t = step or 1 / f.smoothness, 1.0
    for found in result.history.x[1:]:
        previous, x = x, g.project(y - step * f.grad(y))
        assert_allclose(found, x, atol=1e-13)
        t, before = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        y = x if options["method"] == "pgd" else x + (before - 1) / t * (x - previous)
    assert (result.nit, len(result.history), result.success) == (40, 41, False)
    assert result.history.fun[0] == np.inf
    assert result.fun == pytest.approx(result.history.fun.min(), rel=1e-14)


def test_restart_pays():
    f = pp.Quadratic(np.diag(np.geomspace(1e-3, 1, 20)), np.ones(20))
    steps = pp.minimize(f, method="fista").nit
    with_restart, without = (
        pp.minimize(f, method="fista", restart=restart, tol=0, max_iter=budget).optimality
        for restart, budget in [(True, steps), (False, 5 * steps)]
    )
    assert with_restart < without


def test_a_schedule_is_asked_once_for_each_step():
    asked = []
    pp.minimize(SMALL, method="pgd", step=lambda k: asked.append(k) or 0.1 / k, tol=0, max_iter=4)
    assert asked == [1, 2, 3, 4]


@every_method
def test_a_callback_can_stop_but_not_disturb(method):
    def callback(state):
        state.x[:] = np.nan
        if state.nit == 3:
            raise StopIteration

    with pytest.warns(pp.ConvergenceWarning, match="callback") as caught:
        result = pp.minimize(SMALL, method=method, step=0.01, callback=callback)
    assert caught[0].filename == __file__
    assert (result.nit, result.status, result.success) == (3, "stopped", False)
    assert_array_equal(result.x, pp.minimize(SMALL, method=method, step=0.01, tol=0, max_iter=3).x)


def test_a_replaced_projection_is_the_one_that_runs():
    class Half(pp.L2Ball):
        def project(self, v, axis=None, out=None):
            return pp.L2Ball(0.5).project(v)

    assert np.linalg.norm(pp.minimize(SMALL, Half()).x) == pytest.approx(0.5)


def test_a_scalar_problem():
    result = pp.minimize(
        pp.Function(lambda x: (x - 3) ** 2, lambda x: 2 * (x - 3)), pp.Box(0, 2), 0
    )
    assert_array_equal(result.x, np.array(2.0), strict=True)


def test_summary_and_progress(capsys):
    text = repr(pp.minimize(SMALL, pp.L1Ball(), progress=True))
    assert "success: True" in text
    assert len(text.splitlines()) < 10
    assert "minimize" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("error", "message", "options"),
    [
        (TypeError, "f must be a loss", {"f": np.sum}),
        (TypeError, "g must be an operator", {"g": pp.L1Ball}),
        (ValueError, "x0 must have shape", {"x0": [1, 2, 3]}),
        (ValueError, "x0 must be finite", {"x0": [1, np.nan]}),
        (ValueError, "x0 is needed", {"f": pp.SquaredL2Norm()}),
        (ValueError, "does not fit", {"g": pp.L1Norm([1, 2, 3])}),
        (TypeError, "real input", {"g": pp.Simplex(), "x0": [1j, 0]}),
        (ValueError, "inside its domain", {"f": pp.Function(lambda x: np.inf, abs), "x0": [1]}),
        (ValueError, "method must be one of", {"method": "newton"}),
        (ValueError, "does not take restart", {"method": "pgd", "restart": False}),
        (ValueError, "step must be positive", {"step": 0}),
        (ValueError, r"step\(3\) must be positive", {"step": lambda k: 0.03 - k / 100}),
        (ValueError, "tol must not be negative", {"tol": -1}),
        (TypeError, "max_iter must be an integer", {"max_iter": np.inf}),
        (TypeError, "callback must be callable", {"callback": 3}),
    ],
)
def test_bad_input(error, message, options):
    with pytest.raises(error, match=message):
        pp.minimize(**{"f": SMALL, **options})
