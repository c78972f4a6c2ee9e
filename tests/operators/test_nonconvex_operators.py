"""The nonconvex operators: ties, extremes, bad parameters and larger cases."""

import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal

import proxpgd as pp

# The operator, the step, the point of the tie, and the results there and just beyond.
TIES = {
    "l0_norm": (pp.L0Norm(1), 4.5, 3, 0, 3),
    "l_half": (pp.LHalf(1), 1, 1.5, 0, 1),
    "l_half, heavier": (pp.LHalf(9), 3, 13.5, 0, 9),
    "mcp, flat": (pp.MCP(1, 3), 3, 3, 0, 3),
    "mcp": (pp.MCP(1, 2), 8, 4, 0, 4),
    "scad, flat": (pp.SCAD(1, 3), 2, 3, 1, 3),
    "scad": (pp.SCAD(1, 3), 3, 3.5, 0.5, 3.5),
    "scad, long step": (pp.SCAD(1, 3), 9, 6, 0, 6),
}


@pytest.mark.parametrize(("op", "step", "v", "at", "beyond"), TIES.values(), ids=TIES)
def test_a_tie_goes_to_the_smaller_magnitude(op, step, v, at, beyond):
    assert_array_equal(op.prox([v, -v], step), [at, -at])
    assert_allclose(op.prox(v * (1 + 1e-13), step), beyond, rtol=1e-12)


HARD = {
    "tied magnitudes": (pp.L0Ball(2), [1, -1, 3, 1], [1, 0, 3, 0]),
    "nothing kept": (pp.L0Ball(0), [1, 2], [0, 0]),
    "moduli overflow": (
        pp.L0Ball(1),
        [1.6e308 + 1.6e308j, 1.7e308 + 1.7e308j],
        [0, 1.7e308 + 1.7e308j],
    ),
    "tied entries": (pp.SparseSimplex(2), [1e17, 1e17, 1e17], [0.5, 0.5, 0]),
    "values, not magnitudes": (pp.SparseSimplex(1), [-9, -1], [0, 1]),
    "only the origin": (pp.SparseSimplex(0, 0), [1, 2], [0, 0]),
    "centre": (pp.Sphere(2), [0, 0], [2, 0]),
    "near the centre": (pp.Sphere(), [3e-200, 4e-200], [0.6, 0.8]),
    "norm overflows": (pp.Sphere(), [1.2e308, 1.6e308], [0.6, 0.8]),
    "huge frame": (pp.Stiefel(), [[1.2e308], [1.6e308]], [[0.6], [0.8]]),
    "rank 0": (pp.BoundedRank(0), [[1, 2], [3, 4]], [[0, 0], [0, 0]]),
    "ratio overflows": (pp.LogSum(1e-53, 1e-300), [1e10, 1e-30], [1e10, 0]),
    "ratio overflows, yet 0 loses": (pp.LogSum(1, 1e-300), [1e10], [1e10]),
}


@pytest.mark.parametrize(("op", "v", "expected"), HARD.values(), ids=HARD)
def test_hard_case(op, v, expected):
    x = op.prox(np.array(v) * 1.0)
    assert_allclose(x.view(float), np.array(expected, x.dtype).view(float), rtol=1e-14)
    assert np.isfinite(op(x))


PENALTIES = pytest.mark.parametrize("cls", [pp.L0Norm, pp.LHalf, pp.MCP, pp.SCAD, pp.LogSum])


@PENALTIES
@pytest.mark.parametrize("step", [1e-300, 1.0, 1e308])
def test_zero_and_infinite_weights(cls, step):
    v = np.array([0, 1e-200, -3, 1.7e308])
    assert_array_equal(cls(0).prox(v, step), v)
    assert_array_equal(cls(inf).prox(v, step), 0 * v)
    assert cls(0)(v) == cls(inf)(0 * v) == 0
    assert cls(inf)(v) == inf


@PENALTIES
def test_a_step_whose_products_overflow(cls):
    assert_allclose(cls(4).prox([1e100, -1e300], 1e308), [0, -1e300])


@PENALTIES
def test_no_point_of_a_grid_is_better(cls, rng):
    v, step = 4 * rng.standard_normal(1001), np.exp(rng.uniform(-3, 3, 1001))
    op = cls(1.3)
    x = op.prox(v, step)

    def objective(z):
        values = op._value_stack(z.reshape(-1, 1), np.zeros((z.size, 1))).reshape(z.shape)
        return step * values + (z - v) ** 2 / 2

    rivals = np.vstack([np.outer(np.linspace(0, 1, 501), v), x + 1e-5, x - 1e-5])
    assert (objective(x) <= objective(rivals).min(axis=0) + 1e-13).all()
    with np.errstate(all="raise", under="ignore"):
        on_arrays = op._formula(v, step, *(getattr(op, name) for name in op._entrywise))
    assert_allclose(on_arrays, x, rtol=1e-13)


def test_the_half_threshold_solves_its_cubic_to_rounding():
    v = np.geomspace(1.5 + 1e-12, 1e4, 5000)
    x = pp.LHalf().prox(v)
    assert_allclose(x + 0.5 / np.sqrt(x), v, rtol=1e-15)


@pytest.mark.parametrize("decimals", [0, 12])
def test_selection_agrees_with_a_stable_sort(decimals, rng):
    v = (3 * rng.standard_normal((5, 2000))).round(decimals)
    sparse = pp.L0Ball(70).project(v, axis=1)
    shares = pp.SparseSimplex(70, 500).project(v, axis=1)
    for row, x, share in zip(v, sparse, shares, strict=True):
        assert set(np.flatnonzero(x)) == set(np.argsort(-abs(row), kind="stable")[:70])
        kept = np.argsort(-row, kind="stable")[:70]
        assert_allclose(share[kept], pp.Simplex(500).project(row[kept]), atol=1e-12)
        assert not np.delete(share, kept).any()


def test_large_matrices(rng):
    v = rng.standard_normal((80, 30)) + 1j * rng.standard_normal((80, 30))
    low, frame = pp.BoundedRank(4).project(v), pp.Stiefel().project(v)
    assert pp.BoundedRank(4).contains(low)
    assert not pp.BoundedRank(3).contains(low)
    assert_allclose(np.linalg.norm(v - low) ** 2, np.linalg.eigvalsh(v.conj().T @ v)[:-4].sum())
    assert pp.Stiefel().contains(frame)
    stretch = frame.conj().T @ v
    assert_allclose(stretch, stretch.conj().T, atol=1e-12)
    assert np.linalg.eigvalsh(stretch).min() > 0


def test_hard_thresholding_recovers_a_sparse_vector(rng):
    A, truth = rng.standard_normal((80, 100)), np.eye(100)[[3, 40, 77]].sum(axis=0)
    result = pp.minimize(pp.LeastSquares(A, A @ truth), pp.L0Ball(3))
    assert result.success
    assert_allclose(result.x, truth, atol=1e-5)


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (ValueError, "the set is empty", lambda: pp.L0Ball(-1)),
        (TypeError, "k must be an integer", lambda: pp.L0Ball(1.5)),
        (ValueError, "the set is empty", lambda: pp.SparseSimplex(0)),
        (ValueError, "the set is empty", lambda: pp.SparseSimplex(1, -1)),
        (ValueError, "the set is empty", lambda: pp.Sphere(-1)),
        (ValueError, "the set is empty", lambda: pp.Sphere().project([])),
        (ValueError, "radius must be finite", lambda: pp.Sphere(inf)),
        (ValueError, "overflows", lambda: pp.Sphere(1e100).project(np.float32([1]))),
        (ValueError, "the set is empty: rank", lambda: pp.BoundedRank(-1)),
        (ValueError, "takes matrices", lambda: pp.BoundedRank(1).project([1, 2])),
        (ValueError, "the set is empty", lambda: pp.Stiefel().project(np.ones((2, 3)))),
        (ValueError, "gamma must be greater than 0", lambda: pp.MCP(1, 0)),
        (ValueError, "gamma must be greater than 1", lambda: pp.SCAD(1, 1)),
        (ValueError, "epsilon must be greater than 0", lambda: pp.LogSum(1, 0)),
        (ValueError, "weight must not be negative", lambda: pp.LHalf(-1)),
    ],
)
def test_bad_input(error, message, call):
    with pytest.raises(error, match=message):
        call()
