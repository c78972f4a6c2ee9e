"""The bounds bite: worst cases come close to them, and wrong steps break them."""

import numpy as np
import pytest
from scipy import sparse

import proxpgd as pp
from proxpgd import theory

horizons = pytest.mark.parametrize("T", [3, 20, 100])
# Every method here stays in the span of its gradients. "auto" may use more than gradients.
SPAN_METHODS = [
    {"method": "pgd"},
    {"method": "fista"},
    {"method": "fista", "restart": False},
    {"method": "spg"},
    {"method": "subgradient"},
]


def largest_entry(slope, mu=0.0):
    """A subgradient shows one new coordinate at most, so T steps cannot bring f under 0."""
    return pp.Function(
        lambda x: slope * x.max() + mu / 2 * x @ x,
        lambda x: slope * np.eye(1, len(x), x.argmax())[0] + mu * x,
        smooth=False,
    )


def huber(L, slope):
    """Gradient descent crawls down its straight part."""
    return pp.Function(
        lambda x: slope * abs(x) - slope**2 / (2 * L) if abs(x) > slope / L else L * x * x / 2,
        lambda x: np.clip(L * x, -slope, slope),
    )


def chain(d, L, mu=0.0):
    """Return Nesterov's tridiagonal quadratic and its minimiser."""
    T = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(d, d)).toarray()
    Q, c = (L - mu) / 4 * T + mu * np.eye(d), -(L - mu) / 4 * np.eye(d)[0]
    return pp.Quadratic(Q, c), np.linalg.solve(Q, -c)


@horizons
@pytest.mark.parametrize(
    ("theorem", "factor"), [(theory.Lipschitz(2, 3), 1.2), (theory.Anytime(4, 3), 8)]
)
def test_lipschitz_is_tight(theorem, factor, T):
    result = pp.minimize(largest_entry(3), pp.L2Ball(2), np.zeros(T + 1), **theorem.options(T))
    error = result.fun + 3 * 2 / np.sqrt(T + 1)
    assert max(theorem.lower_bound(T), theorem.error(T) / factor) <= error <= theorem.error(T)


@horizons
def test_strongly_convex_is_tight(T):
    G, mu = 3.0, 0.5
    theorem, ball = theory.StronglyConvex(G, mu), pp.L2Ball(G / (2 * mu))
    result = pp.minimize(largest_entry(G / 2, mu), ball, np.zeros(T + 1), **theorem.options(T))
    error = result.fun + G * G / (8 * mu * (T + 1))
    assert theorem.error(T) / 16 == pytest.approx(theorem.lower_bound(T))
    assert theorem.lower_bound(T) <= error <= theorem.error(T)


@horizons
def test_smooth_is_tight(T):
    """The worst case of Drori and Teboulle (2014)."""
    theorem = theory.Smooth(R=2, L=3)
    result = pp.minimize(huber(3, 3 * 2 / (2 * T + 1)), None, 2, **theorem.options(T))
    assert theorem.error(T) / 2.5 <= result.fun <= theorem.error(T)


@horizons
def test_nonconvex_is_tight(T):
    f = huber(3, 1)
    theorem = theory.Nonconvex(L=3, excess=f(T / 3))
    run = pp.minimize(f, None, T / 3, history=True, **theorem.options(T)).history
    assert theorem.error(T) / 2 <= min(run.optimality[:-1] ** 2) <= theorem.error(T)


@horizons
def test_the_contraction_is_tight(T):
    theorem = theory.SmoothStronglyConvex(L=10, mu=1, R=2, gradient=0)
    result = pp.minimize(pp.Quadratic(np.diag([1, 10])), None, [2, 0], **theorem.options(T))
    assert theorem.distance(T) / np.sqrt(1.12**T) <= result.x[0] <= theorem.distance(T)


@horizons
@pytest.mark.parametrize("options", SPAN_METHODS, ids=str)
def test_no_method_beats_the_lower_bounds(options, T):
    f, best = chain(2 * T + 1, L=3)
    theorem = theory.Accelerated(R=np.linalg.norm(best), L=3)
    error = pp.minimize(f, tol=0, max_iter=T, **options).fun - f(best)
    assert error >= theorem.lower_bound(T)
    if options["method"] == "fista":
        assert theorem.error(T) / 22 <= error <= theorem.error(T)

    f, best = chain(600, L=3, mu=3e-3)
    theorem = theory.SmoothStronglyConvex(L=3, mu=3e-3, R=np.linalg.norm(best), gradient=0)
    assert pp.minimize(f, tol=0, max_iter=T, **options).fun - f(best) >= theorem.lower_bound(T)


ABS = pp.AbsoluteDeviation([[1.0]], [0.0])
KINKED_BOWL = pp.AbsoluteDeviation([[0.01]], [0.0]) + pp.SquaredL2Norm(1)
WRONG_STEPS = [
    (theory.Lipschitz(1, 1), ABS, 0.1),
    (theory.Lipschitz(1, 1), ABS, 47.0),
    (theory.Anytime(2, 1), ABS, 0.001),
    (theory.StronglyConvex(2.01, 1), KINKED_BOWL, 0.02),
    (theory.Smooth(R=1, L=1), pp.Quadratic([[1]]), 2.0),
    (theory.Smooth(R=1, L=1), huber(1, 1 / 21), 0.1),
    (theory.Accelerated(R=1, L=1), pp.Quadratic([[1]]), 1.5),
    (theory.SmoothStronglyConvex(L=1, mu=0.1, R=1, gradient=0), pp.Quadratic([[0.1]]), 0.2),
]


@pytest.mark.parametrize(("theorem", "f", "factor"), WRONG_STEPS)
def test_a_wrong_step_breaks_the_bound(theorem, f, factor):
    def error(step):
        options = {**theorem.options(100), "step": step, "history": True}
        result = pp.minimize(f, pp.Box(-0.5, 1.5), [1.0], **options)
        return result.fun if "output" in options else result.history.fun[-1]

    right = theorem.step(100)
    wrong = (lambda k: factor * right(k)) if callable(right) else factor * right
    assert error(right) <= theorem.error(100) < error(wrong)
