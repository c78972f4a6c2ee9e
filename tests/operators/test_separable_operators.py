"""The convex separable penalties, and the compiled paths that they share with the core."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

import proxpgd as pp
from proxpgd import _formula
from proxpgd.kernels.runtime import loops

HARD = {
    "zero and infinite l1": (pp.ElasticNet([0, 1, inf], 1), [3, 3, 3], [1.5, 1, 0]),
    "zero and infinite l2": (pp.ElasticNet(1, [0, 1, inf]), [3, 3, 3], [2, 1, 0]),
    "complex net": (pp.ElasticNet(1, 1), [3 + 4j, 0], [1.2 + 1.6j, 0]),
    "box away from 0": (pp.L1Box(1, 2, 5), [-9, 4, 1e308], [2, 3, 5]),
    "pinned in a box": (pp.L1Box([0, 1, inf], 0), [3, 3, 3], [3, 2, 0]),
    "huber weights": (pp.HuberPenalty(1, [0, 1, inf]), [3, 3, 3], [3, 2, 0]),
    "stiff huber": (pp.HuberPenalty(1, 1e20), [1], [1e-20]),
    "one-sided pin": (pp.PositivePart([0, inf, inf]), [3, 3, -3], [3, 0, -3]),
    "barrier cancellation": (pp.LogBarrier(), [-1e17, -1e300, 1.7e308], [1e-17, 1e-300, 1.7e308]),
    "no barrier": (pp.LogBarrier(0), [-1, 0, 2], [0, 0, 2]),
    "entropy far out": (pp.NegativeEntropy(), [-1e150, 1e17, 1.7e308], [0, 1e17, 1.7e308]),
    "light entropy": (pp.NegativeEntropy([0, 1e-300, 1e-300]), [-1, 1e150, -1], [0, 1e150, 0]),
    "zero reference": (pp.KLDivergence(0, [0, 1]), [3, 3], [3, 0]),
    "complex shift": (pp.Linear(1j), [1, 2], [1 - 1j, 2 - 1j]),
    "real shift of complex": (pp.Linear(1), [1j], [1j - 1]),
    "tiny ball": (pp.L2Ball(1e-200), [3e-200, 4e-200], [6e-201, 8e-201]),
    "small ball, far point": (pp.L2Ball(1e-300), [3e100, 4e100], [6e-301, 8e-301]),
    "tiny cut": (pp.L2Norm(1e-200), [3e-200, 4e-200], [2.4e-200, 3.2e-200]),
}


@pytest.mark.parametrize(("op", "v", "expected"), HARD.values(), ids=HARD)
def test_hard_case(op, v, expected):
    x = op.prox(np.array(v) * 1.0)
    assert_allclose(x, expected, rtol=1e-14)
    assert not np.isnan(op(x))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_barrier_never_underflows_to_its_pole(dtype):
    op = pp.LogBarrier(1e-300)
    assert np.isfinite(op(op.prox(np.array([-1e38], dtype))))
    assert op([0.0]) == inf


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (ValueError, "l2 must not be negative", lambda: pp.ElasticNet(1, -1)),
        (ValueError, "l1 and l2 must broadcast", lambda: pp.ElasticNet([1, 2], [1, 2, 3])),
        (ValueError, "l2 has shape", lambda: pp.ElasticNet(1, [1, 2]).prox(np.ones(3))),
        (ValueError, "the set is empty", lambda: pp.L1Box(1, 2, 1)),
        (ValueError, "the set is empty", lambda: pp.L1Box(inf, 1, 2)),
        (ValueError, "delta must be greater than 0", lambda: pp.HuberPenalty(0)),
        (ValueError, "NaN", lambda: pp.PositivePart(nan)),
        (ValueError, "weight must be finite", lambda: pp.LogBarrier(inf)),
        (ValueError, "weight must be finite", lambda: pp.NegativeEntropy(inf)),
        (ValueError, "reference must not be negative", lambda: pp.KLDivergence(-1)),
        (ValueError, "c must be finite", lambda: pp.Linear(inf)),
        (ValueError, "overflows", lambda: pp.Linear(-1e308).prox(np.array([1e308]))),
        (TypeError, "complex", lambda: pp.LogBarrier().prox([1j])),
    ],
)
def test_bad_input(error, message, call):
    with pytest.raises(error, match=message):
        call()


# The operator for given weights, and its derivative away from the kinks.
SLOPES = {
    "elastic_net": (lambda w: pp.ElasticNet(w, 2), lambda x, w: w * np.sign(x) + 2 * x),
    "l1_box": (lambda w: pp.L1Box(w, 0), lambda x, w: w),
    "huber_penalty": (lambda w: pp.HuberPenalty(0.5, w), lambda x, w: w * np.clip(x, -0.5, 0.5)),
    "positive_part": (pp.PositivePart, lambda x, w: w * (x > 0)),
    "log_barrier": (pp.LogBarrier, lambda x, w: -w / x),
    "negative_entropy": (pp.NegativeEntropy, lambda x, w: w * (np.log(x) + 1)),
    "kl_divergence": (lambda w: pp.KLDivergence(3, w), lambda x, w: w * np.log(x / 3)),
    "linear": (pp.Linear, lambda x, w: w),
}


@pytest.mark.parametrize(("build", "slope"), SLOPES.values(), ids=SLOPES)
def test_a_large_batch_is_stationary(build, slope, rng):
    v, (w, step) = 3 * rng.standard_normal((100, 3001)), rng.uniform(0.3, 2, (2, 3001))
    op = build(w)
    x = op.prox(v, step, axis=1)
    smooth = x != 0
    assert smooth.mean() > 0.2
    assert np.abs(x - v + step * slope(x, w))[smooth].max() < 1e-13
    with np.errstate(all="raise", under="ignore"):
        on_arrays = op._formula(v, step, *(getattr(op, name) for name in op._entrywise))
    assert_allclose(on_arrays, x, rtol=1e-13)


@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
def test_entropy_is_right_to_rounding(scale):
    v = scale * np.concatenate([np.linspace(-60, 60, 241), np.geomspace(60, 1e25, 60)])
    with localcontext(prec=60):
        t = Decimal(scale)
        for entry, x in zip(v, map(Decimal, pp.NegativeEntropy(scale).prox(v)), strict=True):
            newton = (x + t * (x.ln() + 1) - Decimal(entry)) / (x + t)
            assert abs(newton) < 4e-16 * (4 + abs(np.log(scale)) + max(-entry / scale, 0))


def compiled_exp(x):
    return _formula.exp(x)


def compiled_log(x):
    return _formula.log(x)


def compiled_log1p(x):
    return _formula.log1p(x)


@pytest.mark.parametrize("function", [compiled_exp, compiled_log, compiled_log1p])
def test_elementary_functions(function, rng):
    wide = np.exp(rng.uniform(-744, 709, 10_000))
    near = rng.uniform(-2, 2, 10_000)
    edges = [0, 1, -1, inf, -inf, nan, 5e-324, 1.79e308, 709.7, 710, -745, -746]
    x = np.concatenate([wide, -wide, near, 380 * near, 1 + 1e-9 * near, edges])
    found = np.empty_like(x)
    loops.entrywise(function)(x, found, x.size)
    with np.errstate(all="ignore"):
        assert_allclose(found, function(x), rtol=4.5e-16, atol=5e-324)


@pytest.mark.parametrize("shape", [(1, 5000), (3, 1025), (70_000, 5)])
@pytest.mark.parametrize("op", [pp.L2Ball(2), pp.L2Norm(2), pp.LinfBall(), pp.Sphere(2)], ids=repr)
def test_kernels_agree_with_the_general_path(op, shape, rng):
    v = rng.standard_normal(shape)
    for last in 1.0, 1e200, 0.0:  # A kernel may decline the whole batch for one row.
        v[-1] *= last
        assert_allclose(op.prox(v, axis=1), op.prox(v + 0j, axis=1).real, rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize("op", [pp.L1Norm(), pp.L2Ball(), pp.NegativeEntropy()], ids=repr)
@pytest.mark.parametrize("row", [0, 1500, -1])
def test_any_thread_reports_a_nan(op, row):
    v, out = np.ones((4000, 100)), np.zeros((4000, 100))
    v[row, 7] = nan
    with pytest.raises(ValueError, match="NaN"):
        op.prox(v, axis=1, out=out)
    assert_array_equal(out, 0)
