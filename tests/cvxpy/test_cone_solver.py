"""`ProxPGD`, beyond what cvxpy's standard tests ask of a solver."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxpgd as pp
from proxpgd.cvxpy import ProxPGD


def kept(problem):
    return problem._solver_cache["PROXPGD"]


def assert_as_clarabel(problem, **keywords):
    """A twin is solved, since another solver would make cvxpy drop what ours has kept."""
    twin = cp.Problem(problem.objective, problem.constraints)
    twin.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)

    def duals():
        return np.concatenate(
            [np.ravel(y.value) for c in twin.constraints for y in c.dual_variables]
        )

    expected = duals()
    problem.solve(solver=ProxPGD(), **keywords)
    assert problem.status == twin.status == "optimal"
    assert problem.value == pytest.approx(twin.value, rel=1e-6)
    assert problem.solution.opt_val == pytest.approx(twin.value, rel=1e-6)
    assert_allclose(duals(), expected, atol=2e-3)


def every_cone():
    """Cones of one size are not next to each other, and each kind is active."""
    rng = np.random.default_rng(0)
    x, y = cp.Variable(22, bounds=[-3, 3]), cp.Variable(6)
    X, Y, Z = (cp.Variable((n, n), symmetric=True) for n in (2, 3, 2))
    constraints = [
        cp.SOC(x[0], x[1:3]),
        cp.SOC(x[3], x[4:7]),
        cp.SOC(x[7], x[8:10]),
        *(M >> 0 for M in (X, Y, Z)),
        cp.ExpCone(x[10], x[11], x[12]),
        cp.PowCone3D(y[:2], y[2:4], y[4:], [0.3, 0.6]),
        cp.sum(x[13:17]) == 1,
        x[17:] >= 0.5,
    ]
    distances = (cp.sum_squares(v - 2 * rng.normal(size=v.shape)) for v in (x, y, X, Y, Z))
    return cp.Problem(cp.Minimize(sum(distances) + 7), constraints)


@pytest.mark.parametrize("use_quad_obj", [True, False])
def test_every_cone_at_once(use_quad_obj):
    assert_as_clarabel(every_cone(), use_quad_obj=use_quad_obj)


def test_cones_of_one_kind_and_size_make_one_term(capsys):
    problem = every_cone()
    problem.solve(solver=ProxPGD(), verbose=True)
    printed = capsys.readouterr().out
    for line in "2 × SecondOrderCone of shape (3,)", "2 × PSDCone", "2 × PowerCone", "proven gap":
        assert line in printed
    stats = problem.solver_stats
    assert (stats.solver_name, stats.extra_stats["certificate"].kind) == ("PROXPGD", "gap")
    assert stats.num_iters == stats.extra_stats["result"].nit


def regression():
    rng = np.random.default_rng(1)
    A = cp.Parameter((8, 4), value=rng.normal(size=(8, 4)))
    b, radius = cp.Parameter(8, value=rng.normal(size=8)), cp.Parameter(value=0.3)
    x = cp.Variable(4)
    objective = cp.Minimize(cp.sum_squares(A @ x - b))
    return cp.Problem(objective, [cp.norm(x) <= radius, x >= -0.1]), A, b, radius


def test_the_solver_is_kept_while_only_numbers_change():
    problem, A, b, radius = regression()
    rng, solvers = np.random.default_rng(2), []
    for _ in range(4):
        A.value, b.value = rng.normal(size=(8, 4)), rng.normal(size=8)
        radius.value = rng.uniform(0.1, 0.3)
        assert_as_clarabel(problem)
        solvers.append(kept(problem).solver)
    assert isinstance(solvers[1], pp.Solver)
    assert solvers[1] is solvers[2] is solvers[3]


def test_each_kind_of_change_reaches_the_answer():
    problem, A, b, radius = regression()
    changes = [(b, -b.value), (A, 2 * A.value), (A, np.tril(A.value)), (radius, 0.1), (b, b.value)]
    for parameter, value in [(b, b.value), *changes, (A, A.value), (A, A.value)]:
        parameter.value = value
        assert_as_clarabel(problem)


def test_a_solve_goes_on_after_values_that_are_infeasible():
    problem, _, _, radius = regression()
    for radius.value in 0.3, 0.2, -1.0:
        problem.solve(solver=ProxPGD())
    assert problem.status == "infeasible"
    radius.value = 0.2
    assert_as_clarabel(problem)


def test_no_warm_start_keeps_nothing():
    problem, *_ = regression()
    steps = []
    for _ in range(2):
        problem.solve(solver=ProxPGD(), warm_start=False)
        steps.append(problem.solver_stats.num_iters)
    assert steps[0] == steps[1] > 0
    assert kept(problem).solver is None


def test_options_come_from_the_solver_and_from_keywords():
    problem = every_cone()
    with (
        pytest.warns(UserWarning, match="may be inaccurate"),
        pytest.warns(pp.ConvergenceWarning),
    ):
        problem.solve(solver=ProxPGD(max_iter=1))
    assert problem.status == "user_limit"
    problem.solve(solver=ProxPGD(max_iter=1), max_iter=1000)
    assert problem.status == "optimal"
    with pytest.raises(TypeError, match="'eps'; the options are those of minimize"):
        problem.solve(solver=ProxPGD(), eps=1e-3)
    with pytest.raises(ValueError, match="tol"):
        ProxPGD(tol=-1)


def test_solvers_with_the_same_options_are_equal():
    assert pickle.loads(pickle.dumps(ProxPGD(tol=1e-6))) == ProxPGD(tol=1e-6) != ProxPGD()
    assert len({ProxPGD(), ProxPGD()}) == 1


def test_integers_are_refused():
    x = cp.Variable(integer=True)
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        cp.Problem(cp.Minimize(x), [x >= 0.5]).solve(solver=ProxPGD())


def test_the_duals_of_an_infeasible_problem_are_a_farkas_ray():
    x = cp.Variable(2)
    ball, far = cp.SOC(1, x), x >= [1, 2]
    assert cp.Problem(cp.Minimize(cp.sum(x)), [ball, far]).solve(solver=ProxPGD()) == np.inf
    (t, u), y = map(np.ravel, ball.dual_value), far.dual_value
    assert np.linalg.norm(u) <= t[0] * (1 + 1e-9)
    assert y.min() >= 0
    assert_allclose(u, -y, atol=1e-7 * t[0])
    assert t[0] < y @ [1, 2]


def test_an_unbounded_problem_has_a_ray():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(x[0]), [x[0] <= x[1]])
    assert (problem.solve(solver=ProxPGD()), problem.status) == (np.inf, "unbounded")
    ray = problem.solver_stats.extra_stats["ray"]
    assert 0 < ray[0] <= ray[1] + 1e-9


@pytest.mark.parametrize(("bound", "value"), [(np.inf, -2), (1e20, -2), (-np.inf, np.inf)])
def test_a_bound_may_be_infinite(bound, value):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(-x[0]), [x <= [2, bound]])
    assert problem.solve(solver=ProxPGD()) == pytest.approx(value)


def test_the_solver_has_a_name_which_perspective_needs():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(x), s)), [x >= 3, s <= 2])
    for solver in ProxPGD(), "PROXPGD":
        assert problem.solve(solver=solver) == pytest.approx(4.5)
        assert problem.solver_stats.solver_name == "PROXPGD"


def test_a_matrix_that_is_wrongly_assumed_semidefinite_is_refused():
    x = cp.Variable(2)

    def solve(least):
        form = cp.quad_form(x, np.diag([1.0, least]), assume_PSD=True)
        return cp.Problem(cp.Minimize(form), [x[0] >= 1, cp.abs(x) <= 2]).solve(solver=ProxPGD())

    assert solve(-1e-12) == pytest.approx(1)
    with pytest.raises(cp.SolverError, match="not convex"):
        solve(-1.0)
