"""Inputs on which other proximal libraries have gone wrong."""

import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import proxpgd as pp

f32 = np.float32

THRESHOLDS = {
    "interior point": (pp.L1Ball, 1, [0.2, -0.3], [0.2, -0.3]),
    "zero radius": (pp.L1Ball, 0, [1.0, 2.0], [0.0, 0.0]),
    "infinite radius": (pp.L1Ball, inf, [1e308, -1e308, 2.0], [1e308, -1e308, 2.0]),
    "zero vector": (pp.L1Ball, 0, [0.0, 0.0], [0.0, 0.0]),
    "cancellation": (pp.L1Ball, 1, [1e17, 1e17, 0], [0.5, 0.5, 0]),
    "cancellation in float32": (pp.Simplex, 1, f32([2e8, 1e8]), f32([1, 0])),
    "overflow": (pp.L1Ball, 3, [1e308, 1e308, -1e308], [1.0, 1.0, -1.0]),
    "overflow of a difference": (pp.Simplex, 1, [1.7e308, -1.7e308], [1.0, 0.0]),
    "overflow of a modulus": (pp.L1Ball, 2**0.5, [1.7e308 + 1.7e308j, 1], [1 + 1j, 0]),
    "tiny scale": (pp.L1Ball, 1e-20, [3e-20, 1e-20], [1e-20, 0]),
    "integers": (pp.L1Ball, 1.5, [3, 1], [1.5, 0.0]),
    "booleans": (pp.Simplex, 1, [True, False], [1.0, 0.0]),
    "complex": (pp.L1Ball, 2, [3 + 4j, 0, 1], [1.2 + 1.6j, 0, 0]),
    "complex type with real values": (pp.L1Ball, 1, [-3 + 0j, 1], [-1 + 0j, 0]),
    "masks": (pp.Simplex, 1, [-inf, 0.5, 0], [0, 0.75, 0.25]),
}

PROXES = {
    "overflow": (pp.L2Ball(1), [3e200, 4e200], [0.6, 0.8]),
    "overflow of the norm": (pp.L2Ball(1), [1.2e308, 1.6e308], [0.6, 0.8]),
    "underflow": (pp.L2Ball(1e-200), [3e-200, 4e-200], [6e-201, 8e-201]),
    "overflow beside a centre": (pp.L2Ball(1e308, center=-1.5e308), [1.5e308], [-0.5e308]),
    "overflow in a penalty": (pp.L2Norm(1e200), [3e200, 4e200], [2.4e200, 3.2e200]),
    "cancellation in a plane": (pp.Hyperplane([1, 1], 1), [2.0**60, 2.0**60], [0.5, 0.5]),
    "zero and infinite weights": (pp.L1Norm([0, 1, inf]), [3, 3, 3], [3, 2, 0]),
    "such weights in a ball": (pp.L1Ball(1, weights=[0, 1, inf]), [3, 3, 3], [3, 1, 0]),
    "tiny weights": (pp.L1Ball(1e-100, weights=[1e-100, 1]), [1e300, 5], [1, 0]),
    "zero vector": (pp.L2Norm(), [0, 0], [0, 0]),
    "redundant rows": (pp.Affine([[1, 1], [2, 2]], [1, 2]), [0, 0], [0.5, 0.5]),
    "rows of unlike scale": (pp.Affine([[1e-200, 0], [0, 1e200]], [1e-200, 2e200]), [0, 0], [1, 2]),
    "zero rows": (pp.Polyhedron([[0, 0]], [0]), [2, 3], [2, 3]),
    "zero normal": (pp.HalfSpace([0, 0], 1), [2, 3], [2, 3]),
    "zero span": (pp.Span([[0], [0]]), [2, 3], [0, 0]),
    "equality as two faces": (pp.Polyhedron([[0.1, 0.3], [-1, -3]], [0.1, -1]), [0, 0], [0.1, 0.3]),
}


@pytest.mark.parametrize("method", ["auto", "linear", "sort"])
@pytest.mark.parametrize("kind", THRESHOLDS)
def test_threshold(kind, method):
    cls, radius, v, expected = THRESHOLDS[kind]
    op, v, expected = cls(radius, method=method), np.array(v), np.array(expected)
    for x in op.project(v), op.project(np.stack([v, v]), axis=1)[0]:
        assert x.dtype == expected.dtype
        assert_allclose(x, expected, rtol=1e-15)
        assert not np.shares_memory(x, v)
        assert op.contains(x)


@pytest.mark.parametrize("kind", PROXES)
def test_prox(kind):
    op, v, expected = PROXES[kind]
    x = op.prox(v)
    assert_allclose(x, expected, rtol=1e-14)
    assert not np.isnan(op(x))
    assert op(x) < inf or not isinstance(op, pp.ConvexSet)


def test_values():
    assert pp.L1Norm([0, 1, inf])([3, 2, 0]) == 2
    assert pp.L1Norm([0, 1, inf])([3, 2, 1e-300]) == inf
    assert pp.L2Ball(3)(pp.L2Ball(3).project([1, 5])) == 0.0
    assert pp.L2Ball(3)([0, 3 + 1e-12]) == inf
    assert not pp.NonNegative().contains([-1e-3, 1e9])
    assert not pp.L1Ball(1e-20).contains([2e-20, 0])


def test_an_interior_point_is_returned_exactly(rng):
    v, center = rng.standard_normal((2, 50))
    for op in pp.L1Ball(500, center=center, weights=rng.random(50)), pp.L2Ball(99, center=center):
        assert_array_equal(op.project(v), v)


@pytest.mark.parametrize(
    "build",
    [
        lambda: pp.Affine([[1, 1], [2, 2]], [1, 3]),
        lambda: pp.Affine([[1, 1], [2, 2]], [1e-20, 3e-20]),
        lambda: pp.Affine([[1, 1], [0, 0]], [1e9, 1e-9]),
        lambda: pp.Box(1, 0),
        lambda: pp.Box(inf, inf),
        lambda: pp.L1Ball(-1),
        lambda: pp.L2Ball(-1),
        lambda: pp.Simplex(-1),
        lambda: pp.Simplex().project([]),
        lambda: pp.Hyperplane([0, 0], 1),
        lambda: pp.HalfSpace([0, 0], -1),
        lambda: pp.Polyhedron([[0, 0]], [-1]),
        lambda: pp.Polyhedron([[1, 0], [0, 1], [-1, -1]], [0, 0, -1e-30]),
    ],
)
def test_empty_set(build):
    with pytest.raises(ValueError, match="the set is empty: "):
        build()


@pytest.mark.parametrize("method", ["linear", "sort"])
@pytest.mark.parametrize("shape", [(3,), (9, 3), (9, 100), (2, 40_000)])
@pytest.mark.parametrize("value", [nan, inf, -inf])
def test_non_finite_entries_leave_out_alone(value, shape, method):
    v = np.ones(shape)
    v.flat[-1] = value
    ops = [pp.L1Ball(method=method), pp.L1Ball(weights=2.0, method=method)]
    for op in ops if value == -inf else [*ops, pp.Simplex(method=method)]:
        before, out = v.copy(), np.full(shape, 7.0)
        for target in None, out, v:
            with pytest.raises(ValueError, match="must be finite"):
                op.project(v, axis=-1, out=target)
        assert_array_equal(v, before)
        assert (out == 7).all()


@pytest.mark.parametrize("method", ["linear", "sort"])
@pytest.mark.parametrize("d", [2, 100, 40_000])
def test_a_fully_masked_row_is_refused(d, method):
    with pytest.raises(ValueError, match="masked"):
        pp.Simplex(method=method).project([np.zeros(d), np.full(d, -inf)], axis=1)


def test_large_sparse_equations_with_redundant_rows(rng):
    d = 20_000
    differences = sparse.eye_array(d // 2, d) - sparse.eye_array(d // 2, d, k=d // 2)
    A = sparse.vstack([differences, 3 * differences.tocsr()[:50], np.ones((1, d))])
    v = rng.standard_normal(d)
    pairs = np.tile((v[: d // 2] + v[d // 2 :]) / 2, 2)
    b = np.append(np.zeros(A.shape[0] - 1), d)
    op = pp.Affine(A, b)
    assert_allclose(op.project(v), pairs - pairs.mean() + 1, atol=1e-12)
    assert op.contains(op.project(v * 1j))
    b[0] = 1e-3
    with pytest.raises(ValueError, match="inconsistent"):
        pp.Affine(A, b)


def test_a_large_polyhedron_meets_the_optimality_conditions(rng):
    from scipy.optimize import nnls

    A, b, v = rng.standard_normal((300, 80)), rng.random(300), 10 * rng.standard_normal(80)
    x = pp.Polyhedron(A, b).project(v)
    assert (A @ x - b).max() < 1e-12
    assert nnls(A[A @ x - b > -1e-10].T, v - x)[1] < 1e-10
