"""Total variation: hard inputs, and sizes at which the fallback and the threads run."""

import cvxpy as cp
import numba
import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

import proxpgd as pp
from proxpgd.kernels.prox import taut_string
from proxpgd.kernels.runtime import linking  # noqa: F401  # It lets Numba call subroutines.
from proxpgd.kernels.runtime.simd import address
from proxpgd.operators.rounding import rounding

both_forms = pytest.mark.parametrize("form", [pp.TotalVariation2D, pp.AnisotropicTotalVariation2D])
WAVE = np.sin(np.linspace(0, 20, 20_000))


def assert_optimal(v, x, weight, tolerance=1e-9):
    """The flow stays within the weights, is at them wherever x jumps, and ends at 0."""
    flow, jumps = np.cumsum(v - x), np.diff(x)
    weight = np.broadcast_to(weight, jumps.shape)
    assert abs(flow[-1]) <= tolerance
    assert (np.abs(flow[:-1]) <= weight + tolerance).all()
    apart = np.abs(jumps) > 1e-13
    assert_allclose(flow[:-1][apart], -np.sign(jumps[apart]) * weight[apart], 0, tolerance)


def reference(op, v):
    x = cp.Variable(v.shape)
    value, constraints = op.to_cvxpy(x)
    problem = cp.Problem(cp.Minimize(value + cp.sum_squares(x - v) / 2), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    return x.value


def picture(rng, rows, columns):
    i, j = np.meshgrid(np.linspace(0, 1, rows), np.linspace(0, 1, columns), indexing="ij")
    return (np.hypot(i - 0.5, j - 0.4) < 0.3) + 0.3 * j + 0.1 * rng.standard_normal(i.shape)


@pytest.mark.parametrize(
    ("op", "v", "expected"),
    [
        (pp.TotalVariation1D([2, 1]), [0, 1, 10], [1, 1, 9]),
        (pp.TotalVariation1D([0, inf]), [7, 1, 3], [7, 2, 2]),
        (pp.TotalVariation1D([1e300, 1]), [0, 1, 10], [1, 1, 9]),
        (pp.TotalVariation1D([0, 1]), [1e17, 0, 4], [1e17, 1, 3]),
        (pp.TotalVariation1D(), [5], [5]),
        (pp.TotalVariation1D(1e-320), [0, 4e-320], [1e-320, 4e-320 - 1e-320]),
        (pp.TotalVariation1D(5e307), [1.5e308, -1.5e308], [1e308, -1e308]),
        (pp.TotalVariation1D(inf), [1e308, 1e308, -1e308, -1e308], [0, 0, 0, 0]),
        (pp.FusedLasso(1e307, 5e307), [1.5e308, -1.5e308], [9e307, -9e307]),
        (pp.FusedLasso(inf, 1), [3, -4], [0, 0]),
        (pp.FusedLasso(1, [inf, 0]), [1, 5, -3], [2, 2, -2]),
    ],
    ids=repr,
)
def test_hard_signals(op, v, expected):
    assert_allclose(op.prox(v), expected, rtol=1e-15)


def test_strides():
    v = np.array([[0.0, 9.0], [4.0, 9.0]])
    column = v[:, 0]
    assert_array_equal(pp.TotalVariation1D().prox(column), [1, 3])
    pp.TotalVariation1D().prox(column, out=column)
    assert_array_equal(v, [[1, 9], [3, 9]])


@pytest.mark.parametrize("size", [0.01, 1.0, 100.0])
@pytest.mark.parametrize("noise", [0.0, 0.01, 1.0])
def test_long_signals(size, noise, rng):
    v = WAVE + noise * rng.standard_normal(WAVE.size)
    weights = size * rng.choice([1, inf, 1e30, 0], v.size - 1, p=[0.9, 0.05, 0.0499, 0.0001])
    for weight in size, weights:
        op = pp.TotalVariation1D(weight)
        assert_optimal(v, op.prox(v), weight)
        assert op(op.prox(v)) < inf
        assert op(op.prox(np.float32(v))) < inf


def test_the_fallback_alone(rng):
    funnel = taut_string._funnel

    @numba.njit
    def whole_row(v, x, weight, room):
        v, x, room, d = address(v, 0), address(x, 0), address(room, 0), v.size
        return funnel(v, x, d, weight, 1.0, 0.0, (0, 0.0), room)

    for d in rng.integers(1, 30, 1000):
        v = rng.integers(-4, 5, d) / rng.choice([2, 7])
        weight = rng.choice([0, 0.5, 1, 2, 1 / 7, 1e30, inf], d - 1)
        x, room = np.full(d, nan), np.full(10 * d + 15, nan)
        assert whole_row(v, x, weight, room)
        assert_optimal(v, x, weight, 1e-13)


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_an_offset_costs_one_rounding(noise, rng):
    offset, op = 2.0**40, pp.TotalVariation1D(30.0)
    v = WAVE + noise * rng.standard_normal(WAVE.size) + offset
    assert_allclose(op.prox(v) - offset, op.prox(v - offset), 0, np.spacing(offset))


@pytest.mark.parametrize("bad", [nan, inf, -inf])
@pytest.mark.parametrize("weight", [0.0, 100.0, inf])
def test_every_entry_is_checked(bad, weight):
    for at in 0, 1, 15_000, -2, -1:
        v = WAVE.copy()
        v[at] = bad
        with pytest.raises(ValueError, match="must be finite"):
            pp.TotalVariation1D(weight).prox(v)


def test_fused_lasso_with_edge_weights(rng):
    v = rng.standard_normal(300).cumsum()
    op = pp.FusedLasso(2.0, rng.choice([0, 1, 5, inf], 299))
    assert_allclose(op.prox(v), reference(op, v), atol=1e-4)


@both_forms
@pytest.mark.parametrize("shape", [(37, 21), (40, 3), (2, 64), (1, 50)])
def test_images(form, shape, rng):
    v = picture(rng, *shape)
    expected = reference(form(0.2), v)
    assert_allclose(form(0.2).prox(v), expected, atol=1e-4)
    for tol in 1e-1, 1e-2, 1e-3:
        error = np.linalg.norm(form(0.2, tol=tol).prox(v) - expected)
        assert error <= tol * np.linalg.norm(v - v.mean())


@pytest.mark.parametrize(
    ("shape", "weight"), [((2, 600), 0.05), ((400, 3), 2.0), ((16, 80), 0.6), ((150, 8), 0.6)]
)
def test_thin_images_need_few_iterations(shape, weight, rng):
    v, form = picture(rng, *shape), pp.AnisotropicTotalVariation2D
    expected = reference(form(weight), v)
    for tol in 1e-1, 1e-2, 1e-3:
        error = np.linalg.norm(form(weight, tol=tol).prox(v) - expected)
        assert error <= tol * np.linalg.norm(v - v.mean())
    assert_allclose(form(weight, max_iter=100).prox(v), expected, atol=1e-4)


def test_running_out_on_a_thin_image_warns(rng):
    with pytest.warns(pp.ConvergenceWarning, match="max_iter=2 "):
        pp.AnisotropicTotalVariation2D(0.6, max_iter=2).prox(picture(rng, 16, 80))


@both_forms
def test_threads_change_no_bit(form, rng):
    v, results = picture(rng, 203, 170), []
    try:
        for count in 1, 2, 3:
            pp.set_num_threads(count)
            results.append(form(0.1).prox(v))
    finally:
        pp.set_num_threads(None)
    assert_array_equal(results[0], results[1])
    assert_array_equal(results[0], results[2])


@both_forms
def test_hard_images(form, rng):
    v = picture(rng, 12, 12)
    for weight in 1e17, inf:
        assert_allclose(x := form(weight).prox(v), v.mean(), rtol=1e-14)
        assert form(weight)(x) == 0
    assert form(inf)(v) == inf
    assert_array_equal(form(0).prox(v), v)
    assert_array_equal(form().prox(0 * v), 0 * v)
    for scale in 1e17, 1e150:
        assert_allclose(form().prox(scale * v), scale * v, 0, 1e-15 * scale)
    assert_allclose(form(1e307).prox(1e308 * v) / 1e308, form(0.1).prox(v), atol=1e-6)
    assert_allclose(form(0.1).prox(v + 1e10) - 1e10, form(0.1).prox(v), atol=1e-5)


@both_forms
def test_running_out_warns(form, rng):
    with pytest.warns(pp.ConvergenceWarning, match="max_iter=3"):
        form(max_iter=3).prox(picture(rng, 40, 40))


@both_forms
def test_the_conjugate_accepts_only_divergences(form, rng):
    op, v = form(0.1), picture(rng, 6, 6)
    edge = (v - op.prox(v))[None]
    for y, value in (0.99 * edge, 0), (1.001 * edge, inf), (0.5 * edge + 1e-9, inf):
        assert op._conjugate_stack(y, rounding(y)) == value
    assert 0 < op._dual_scale(2 * edge) <= 0.5


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (ValueError, "not be negative", lambda: pp.TotalVariation1D([1, -1])),
        (ValueError, "NaN", lambda: pp.FusedLasso(tv=nan)),
        (ValueError, "one for each edge", lambda: pp.TotalVariation1D([[1]])),
        (ValueError, "points of shape", lambda: pp.TotalVariation1D([1, 1]).prox(np.ones(2))),
        (ValueError, "points of shape", lambda: pp.TotalVariation1D([1]).prox(np.ones(5))),
        (ValueError, "single number", lambda: pp.FusedLasso([1, 2])),
        (ValueError, "single number", lambda: pp.TotalVariation2D([1, 2])),
        (ValueError, "tol must be positive", lambda: pp.TotalVariation2D(tol=0)),
        (ValueError, "at least 1", lambda: pp.AnisotropicTotalVariation2D(max_iter=0)),
        (ValueError, "takes matrices", lambda: pp.TotalVariation2D().prox([1, 2])),
        (TypeError, "complex", lambda: pp.TotalVariation1D().prox([1j, 2])),
    ],
)
def test_bad_input(error, message, call):
    with pytest.raises(error, match=message):
        call()
