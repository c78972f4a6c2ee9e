"""Reconstructions with total variation, against cvxpy: every gap is true, and every gap closes."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import proxpgd as pp
from proxpgd.solvers.methods.first_order import sliding
from proxpgd.testing.reference import Tally, solve

SIZE = 24
# Each maps a weight to an operator and the shape of x.
VARIATIONS = {
    "isotropic": lambda w: (pp.TotalVariation2D(w), (4, 6)),
    "anisotropic": lambda w: (pp.AnisotropicTotalVariation2D(w), (6, 4)),
    "scaled": lambda w: (2 * pp.TotalVariation2D(w / 2), (4, 6)),
    "separate channels": lambda w: (pp.TotalVariation2D(w, channel_axis=1), (3, 2, 4)),
    "colour": lambda w: (pp.TotalVariation(w, channel_axis=-1), (4, 2, 3)),
    "volume": lambda w: (pp.TotalVariation(w), (2, 4, 3)),
    "channels of a volume": lambda w: (
        pp.TotalVariation(w, isotropic=False, channel_axis=0),
        (2, 2, 3, 2),
    ),
}
OTHERS = {
    "free": lambda shape, unit: [],
    "box": lambda shape, unit: [pp.Box(0.2, 0.8)],
    "wide box": lambda shape, unit: [pp.Box(-1e4, 1e4)],
    "non-negative": lambda shape, unit: [pp.NonNegative()],
    "known pixels": lambda shape, unit: [
        pp.Box(*(np.where(np.arange(SIZE) % 5, end, 0.5).reshape(shape) for end in (0, np.inf)))
    ],
    "ridge": lambda shape, unit: [pp.SquaredL2Norm(0.3 * unit)],
    "l1 norm": lambda shape, unit: [pp.L1Norm(0.05 * unit)],
}


def blur(rng):
    return rng.random((SIZE, SIZE)) * (abs(np.subtract(*np.indices((SIZE, SIZE)))) < 3) / 2


def squares(A, rng, x, wrap=aslinearoperator):
    b = A @ rng.uniform(-0.2, 1, SIZE) + 0.2 * rng.standard_normal(len(A))
    return pp.LeastSquares(wrap(A), b), cp.sum_squares(A @ x - b) / 2


def masked(rng, x):
    b, seen = rng.uniform(-0.2, 1, SIZE), 1.0 * (rng.permutation(SIZE) < 14)
    return pp.LeastSquares(None, b, weights=seen), seen @ cp.square(x - b) / 2


def counts(rng, x):
    A, y = 5 * blur(rng), rng.poisson(4, SIZE) + 1
    model = cp.sum(A @ x + 0.5) - y @ cp.log(A @ x + 0.5)
    return pp.Poisson(A, y, link="identity", offset=0.5), model


def with_intercept(rng, x):
    """Constant images make no difference to this loss."""
    b = rng.uniform(-0.2, 1, SIZE)
    return pp.LeastSquares(None, b, intercept=True), cp.sum_squares(x + cp.Variable() - b) / 2


def opaque(rng, x):
    f, model = squares(blur(rng), rng, x)
    grad = lambda v: f.grad(v.ravel()).reshape(v.shape)  # noqa: E731
    return pp.Function(lambda v: f(v.ravel()), grad, convex=True), model


LOSSES = {
    "blur": lambda rng, x: squares(blur(rng), rng, x),
    "few projections": lambda rng, x: squares(rng.standard_normal((12, SIZE)), rng, x, np.array),
    "mask": masked,
    "counts": counts,
    "function": opaque,
    "intercept": with_intercept,
}


@pytest.fixture(autouse=True)
def _as_on_a_large_image(monkeypatch):
    monkeypatch.setattr(sliding, "_NARROW", 0)
    monkeypatch.setattr(sliding, "_HEAD_START", 10**6)


@pytest.mark.parametrize("loss", LOSSES)
def test_gaps_are_true_and_close(loss):
    @settings(max_examples=max(8, settings().max_examples // 5))
    @given(
        st.sampled_from(list(VARIATIONS)),
        st.sampled_from(list(OTHERS)),
        st.sampled_from([0.02, 0.2, 5.0]),
        st.sampled_from([1.0, 1e-30, 1e30]),
        st.integers(0, 10**6),
    )
    def check(variation, other, weight, unit, seed):
        g, shape = VARIATIONS[variation](weight)
        x = cp.Variable(shape)
        f, model = LOSSES[loss](np.random.default_rng(seed), x.flatten("C"))
        models = [term.to_cvxpy(x) for term in [g, *OTHERS[other](shape, 1.0)]]
        limits = [c for _, own in models for c in own]
        best = solve(model + sum(value for value, _ in models), limits, Tally())
        minimum, slack = unit * best.value, 5 * unit * best.error
        terms = [VARIATIONS[variation](unit * weight)[0], *OTHERS[other](shape, unit)]
        for options in {"max_iter": 2}, {"max_iter": 12}, {"gap_tol": 1e-2}, {}:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pp.ConvergenceWarning)
                result = pp.minimize(unit * f, terms, np.ones(shape), **options)
            assert result.fun >= minimum - slack
            assert result.gap is None or result.fun - result.gap <= minimum + slack
            if "max_iter" not in options:
                assert result.success
                assert result.fun <= minimum + options.get("gap_tol", 1e-6) * abs(minimum) + slack
                assert result.certificate.kind == "gap" or loss == "function"

    check()
