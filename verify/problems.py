"""Drawn problems over bounded sets, with their constants and cvxpy's optimum."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from hypothesis import strategies as st

import proxpgd as pp
from proxpgd.testing.reference import Tally, solve

SETS = [
    lambda r, rng, d: pp.L1Ball(r, center=rng.standard_normal(d)),
    lambda r, rng, d: pp.L2Ball(r),
    lambda r, rng, d: pp.Simplex(r),
    lambda r, rng, d: pp.Box(-r * rng.random(d), r),
]
LOSSES = {
    pp.Hinge: lambda z, b: cp.sum(cp.pos(1 - cp.multiply(b, z))),
    pp.AbsoluteDeviation: lambda z, b: cp.norm1(z - b),
    pp.MaxViolation: lambda z, b: cp.pos(cp.max(z - b)),
    pp.LeastSquares: lambda z, b: cp.sum_squares(z - b) / 2,
    pp.Logistic: lambda z, b: cp.sum(cp.logistic(-cp.multiply(b, z))),
}
KINKED, SMOOTH = list(LOSSES)[:3], list(LOSSES)[3:]
STEPS = st.integers(3, 60)


@dataclass
class Drawn:
    """`optimum` is feasible and its value, `minimum`, is within `error` of the true one."""

    f: pp.Loss
    X: pp.ConvexSet | None
    x0: np.ndarray
    optimum: np.ndarray
    error: float
    G: float | None
    A: np.ndarray

    @property
    def minimum(self):
        return self.f(self.optimum)

    @property
    def R(self):
        return np.linalg.norm(self.x0 - self.optimum) + 1e-3

    def run(self, theorem, T, **changes):
        options = {**theorem.options(T), "history": "full", **changes}
        return pp.minimize(self.f, self.X, self.x0, **options)


@st.composite
def problems(draw, losses, *, strongly_convex=False, constrained=True):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n, d = draw(st.integers(1, 12)), draw(st.integers(2, 6))
    loss, mu = draw(st.sampled_from(losses)), draw(st.floats(0.1, 3)) if strongly_convex else 0
    X = draw(st.sampled_from(SETS))(draw(st.floats(0.2, 3)), rng, d) if constrained else None
    A, b = rng.standard_normal((n, d)), rng.choice([-1.0, 1.0], n)
    f, x0, x = loss(A, b), 2 * rng.standard_normal(d), cp.Variable(d)
    model = LOSSES[loss](A @ x, b) + mu / 2 * cp.sum_squares(x)
    solved = solve(model, X.to_cvxpy(x)[1] if X else [], Tally())
    assert solved is not None, "the reference solve failed"
    G, optimum = f.lipschitz, x.value
    if X:
        x0, optimum = X.project(x0), X.project(optimum)
        G = G and G + mu * (np.linalg.norm(x0) + X.diameter(d))
    return Drawn(f + pp.SquaredL2Norm(mu) if mu else f, X, x0, optimum, solved.error, G, A)
