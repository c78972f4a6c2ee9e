"""Every rate and one-step inequality, along runs on drawn problems."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm

import proxpgd as pp
from proxpgd import theory
from verify.problems import KINKED, SMOOTH, STEPS, problems

ROUNDING = 1e-10
few = settings(max_examples=settings().max_examples // 5)


def assert_within(problem, theorem, T, outputs):
    """The bound holds for each output at the end, and for the best point all along the run."""
    for output in outputs:
        result = problem.run(theorem, T, output=output)
        assert problem.X.contains(result.x)
        assert result.fun - problem.minimum <= theorem.error(T) + ROUNDING
        assert result.gap >= result.fun - problem.minimum - ROUNDING
    least = np.minimum.accumulate(result.history.fun)[:-1]
    assert not (least - problem.minimum > theorem.errors(T) + ROUNDING).any()


@given(problems(KINKED), STEPS)
def test_lipschitz(problem, T):
    assert_within(problem, theory.Lipschitz(problem.R, problem.G), T, ["best", "average"])


@given(problems(KINKED), st.floats(0.1, 1))
def test_lipschitz_with_a_target_error(problem, share):
    theorem, epsilon = theory.Lipschitz(problem.R, problem.G), share * problem.R * problem.G
    T = theorem.steps(epsilon)
    assert pytest.approx(np.ceil(1 / share**2), abs=1) == T
    result = problem.run(theorem, T, step=theorem.step_for(epsilon), output="best")
    assert result.fun - problem.minimum <= epsilon


@given(problems(KINKED), STEPS)
def test_no_horizon(problem, T):
    theorem = theory.Anytime(problem.X.diameter(problem.x0.shape), problem.G)
    assert_within(problem, theorem, T, ["best", "tail-average"])


@given(problems(KINKED, strongly_convex=True), STEPS)
def test_strongly_convex(problem, T):
    theorem = theory.StronglyConvex(problem.G, problem.f.strong_convexity)
    assert_within(problem, theorem, T, ["best", "weighted-average"])


@few
@pytest.mark.parametrize("strongly_convex", [False, True])
@given(data=st.data())
def test_stochastic_in_expectation(strongly_convex, data):
    problem, T = data.draw(problems(KINKED[:2], strongly_convex=strongly_convex)), data.draw(STEPS)
    mu, X, A = problem.f.strong_convexity, problem.X, problem.A
    # One row, scaled by n, has the mean square n·‖A‖²_F at most.
    G = np.sqrt(len(A)) * norm(A) + mu * (norm(problem.x0) + X.diameter(problem.x0.shape))
    theorem = theory.StronglyConvex(G, mu) if strongly_convex else theory.Lipschitz(problem.R, G)
    options = {"method": "sgd", "batch_size": 1, "history": False}
    runs = [problem.run(theorem, T, rng=seed, **options) for seed in range(12)]
    assert np.mean([run.fun for run in runs]) - problem.minimum <= theorem.error(T)
    assert all(run.gap >= run.fun - problem.minimum - ROUNDING for run in runs)


@given(problems(KINKED + SMOOTH), st.floats(1e-3, 10))
def test_one_subgradient_step(problem, t):
    options = {"method": "subgradient", "step": t, "tol": 0, "max_iter": 10, "history": "full"}
    path = pp.minimize(problem.f, problem.X, problem.x0, **options).history.x
    for x, following in pairwise(path):
        value, s = problem.f.value_and_grad(x)
        bound = norm(x - problem.optimum) ** 2 - 2 * t * (value - problem.minimum) + t * t * s @ s
        assert norm(following - problem.optimum) ** 2 <= bound + ROUNDING


@given(problems(SMOOTH), STEPS)
def test_smooth_and_its_one_step_inequalities(problem, T):
    f, L = problem.f, problem.f.smoothness
    theorem = theory.Smooth(R=problem.R, L=L)
    history = problem.run(theorem, T).history
    assert (history.fun[1:] - problem.minimum <= theorem.errors(T) + ROUNDING).all()
    for x, following in pairwise(history.x):
        value, s = f.value_and_grad(x)
        assert f(following) <= value - L / 2 * norm(following - x) ** 2 + ROUNDING
        assert (
            f(following)
            <= value - s @ s / (2 * L) + L / 2 * norm(x - s / L - following) ** 2 + ROUNDING
        )


@given(problems(SMOOTH), STEPS)
def test_accelerated(problem, T):
    theorem = theory.Accelerated(R=problem.R, L=problem.f.smoothness)
    errors = problem.run(theorem, T).history.fun[1:] - problem.minimum
    assert (errors <= theorem.errors(T) + ROUNDING).all()


@pytest.mark.parametrize("constrained", [True, False])
@given(data=st.data())
def test_smooth_and_strongly_convex(constrained, data):
    problem = data.draw(problems(SMOOTH, strongly_convex=True, constrained=constrained))
    f, T = problem.f, data.draw(STEPS)
    L, mu = f.smoothness, f.strong_convexity
    radius = np.sqrt(2 * problem.error / mu)  # How far cvxpy's point may be from the minimiser.
    gradient = norm(f.grad(problem.optimum)) + L * radius if constrained else 0
    excess = None if constrained else f(problem.x0) - problem.minimum + problem.error
    constants = {"L": L, "mu": mu, "R": problem.R + radius, "gradient": gradient, "excess": excess}
    theorem = theory.SmoothStronglyConvex(**constants)
    history = problem.run(theorem, T).history
    assert (history.fun[1:] - problem.minimum <= theorem.errors(T) + ROUNDING).all()
    distances = norm(history.x - problem.optimum, axis=1)
    assert (distances[1:] <= np.sqrt(1 - mu / L) * distances[:-1] + 2 * radius).all()
    assert distances[-1] <= theorem.distance(T) + radius
    for x in history.x:
        assert problem.minimum >= f(x) - norm(f.grad(x)) ** 2 / (2 * mu) - ROUNDING


@given(st.integers(0, 10**6), STEPS)
def test_nonconvex(seed, T):
    rng = np.random.default_rng(seed)
    A, x0 = rng.standard_normal((6, 4)), 3 * rng.standard_normal(4)
    f = pp.Function(lambda x: (1 + np.sin(A @ x)).sum(), lambda x: A.T @ np.cos(A @ x))
    theorem = theory.Nonconvex(L=norm(A, 2) ** 2, excess=f(x0))
    history = pp.minimize(f, None, x0, history=True, **theorem.options(T)).history
    assert (np.minimum.accumulate(history.optimality[:-1] ** 2) <= theorem.errors(T)).all()


@few
@given(st.integers(0, 10**6), st.integers(20, 200), st.floats(0.5, 3))
def test_statistical_accuracy(seed, n, c_W):
    """With T = n, the optimisation error is half the bound on the statistical one."""
    rng = np.random.default_rng(seed)
    A, y, w = rng.standard_normal((n, 4)), rng.choice([-1, 1], n), cp.Variable(4)
    c_X = norm(A, axis=1).max()
    hinge = cp.sum(cp.pos(1 - cp.multiply(y, A @ w))) / n
    minimum = cp.Problem(cp.Minimize(hinge), [cp.norm2(w) <= c_W]).solve(cp.CLARABEL)
    theorem, ball = theory.Lipschitz(R=2 * c_W, G=c_X), pp.L2Ball(c_W)
    start = ball.project(9 * rng.standard_normal(4))
    result = pp.minimize(pp.Hinge(A, y) / n, ball, start, **theorem.options(n))
    assert theorem.step(n) == pytest.approx(2 * c_W / (c_X * np.sqrt(n)))
    assert result.fun - minimum <= 2 * c_X * c_W / np.sqrt(n)
