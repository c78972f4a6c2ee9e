"""Norms and balls over groups: hard inputs, bad parameters and larger cases."""

import cvxpy as cp
import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal

import proxpgd as pp
from proxpgd.operators.groups import Groups


@pytest.mark.parametrize(
    ("op", "v", "expected"),
    [
        (pp.GroupNorm(2), [0, 0, 3, 4], [0, 0, 2.4, 3.2]),
        (pp.GroupNorm(1, [0, 1, inf]), [3, 3, 3], [3, 2, 0]),
        (pp.GroupNorm([9, -4], [1, 2]), [3, 3], [1, 2]),
        (pp.GroupNorm([[2], [0]], [1, 2]), [3, 3, 3, 3], [1, 3, 2, 3]),
        (pp.GroupNorm(2, 2.5), [3j, 4], [1.5j, 2]),
        (pp.SparseGroupNorm([[0, 1]], 1, [1, 0]), [4, 4], [2.4, 3.2]),
        (pp.TreeNorm([[1], [1, 0], [1]], [0.5, 2.5, 0.5]), [3, 5, 7], [1.5, 2, 7]),
        (pp.GroupL1Ball(2), [1e17, 0, 0, 1e17, 1, 1], [0.5, 0, 0, 0.5, 0, 0]),
        (pp.GroupL1Ball(4, 2), [1e308] * 4, [1] * 4),
        (pp.GroupL1Ball(2, 1e-100), [3e250, 4e250], [6e-101, 8e-101]),
        (pp.GroupL1Ball([[0]], 0), [1e308, 1e-310], [0, 1e-310]),
        (pp.L1InfBall(2), [1e17, 1e17, 2e17, 0], [1 / 3, 1 / 3, 2 / 3, 0]),
        (pp.L1InfBall(2, 2), [1e308, -1e308] * 2, [1, -1] * 2),
        (pp.L1InfBall(2, 1e-20), [3e-20, 1e-21, 1e-20, 0], [1e-20, 1e-21, 0, 0]),
    ],
)
def test_hard_cases(op, v, expected):
    x = op.prox(v)
    assert_allclose(x, expected, rtol=1e-14)
    assert op(x) < inf


@pytest.mark.parametrize("groups", [2, [0, 0, 1, 1]])
@pytest.mark.parametrize("scale", [1e-300, 1e-170, 1e200, 3e307])
def test_each_group_has_its_own_scale(groups, scale):
    x = pp.GroupNorm(groups, 2.5 * scale).prox([3 * scale, 4 * scale, 3, 4])
    assert_allclose(x, [1.5 * scale, 2 * scale, *([3, 4] if scale < 1 else [0, 0])], rtol=1e-14)


@pytest.mark.parametrize("cls", [pp.GroupL1Ball, pp.L1InfBall])
def test_an_interior_point_stays(cls, rng):
    v = rng.standard_normal(12)
    assert_array_equal(cls(3, 50).project(v), v)


def test_labels_follow_the_size_of_the_point():
    blocks, lists = Groups(2), Groups([[2], [0]])
    assert blocks.labels(4).tolist() == [0, 0, 1, 1]
    assert blocks.labels(2).tolist() == [0, 0]
    assert lists.labels(5).tolist() == [1, -1, 0, -1, -1]
    assert lists.labels(3).tolist() == [1, -1, 0]


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (ValueError, "at least 1", lambda: pp.GroupNorm(0)),
        (TypeError, "an integer", lambda: pp.GroupNorm(None)),
        (TypeError, "hold integers", lambda: pp.GroupNorm([0.5, 1])),
        (TypeError, "hold integers", lambda: pp.GroupNorm([[True, False]])),
        (ValueError, "disjoint", lambda: pp.GroupNorm([[0, 1], [1]])),
        (ValueError, "negative index", lambda: pp.GroupNorm([[-1]])),
        (ValueError, "twice", lambda: pp.TreeNorm([[0, 0]])),
        (ValueError, "group 1 is empty", lambda: pp.GroupNorm([[0], []])),
        (ValueError, "blocks of 2", lambda: pp.GroupNorm(2).prox([1, 2, 3])),
        (ValueError, "2 labels", lambda: pp.L1InfBall([0, 1]).prox([1, 2, 3])),
        (ValueError, "index 3", lambda: pp.TreeNorm([[3]]).prox([1, 2, 3])),
        (ValueError, "each of the 2", lambda: pp.GroupNorm([0, 1], [1, 2, 3])),
        (ValueError, "each of the 2", lambda: pp.GroupNorm(1, [1]).prox([1, 2])),
        (ValueError, "l1 has shape", lambda: pp.SparseGroupNorm(1, 1, [1, 2]).prox([1, 2, 3])),
        (ValueError, "overflows", lambda: pp.GroupNorm(4, 1e308).prox([1e308] * 4)),
        (ValueError, "not be negative", lambda: pp.GroupNorm(1, -1)),
        (ValueError, "nested or disjoint", lambda: pp.TreeNorm([[0, 1], [1, 2]])),
        (ValueError, "nested or disjoint", lambda: pp.TreeNorm([[0, 1], [0, 1, 2, 3], [2, 1]])),
        (TypeError, "list of indices", lambda: pp.TreeNorm([0, 1])),
        (ValueError, "the set is empty: ", lambda: pp.GroupL1Ball(2, -1)),
    ],
)
def test_bad_parameters(error, message, call):
    with pytest.raises(error, match=message):
        call()


LABELS = np.random.default_rng(1).integers(0, 30, 300)
TREE = [block for size in (5, 300, 25) for block in np.argsort(LABELS).reshape(-1, size)]


@pytest.mark.parametrize(
    "op",
    [
        pp.GroupNorm(LABELS, np.linspace(0, 5, 30)),
        pp.SparseGroupNorm(20, 2.0, 0.5),
        pp.TreeNorm(TREE, 1.2),
        pp.GroupL1Ball(LABELS, 20),
        pp.L1InfBall(LABELS, 10),
    ],
    ids=lambda op: type(op).__name__,
)
def test_larger_cases_match_cvxpy(op, rng):
    v, x = rng.standard_normal((1000, 300)), cp.Variable(300)
    value, constraints = op.to_cvxpy(x)
    problem = cp.Problem(cp.Minimize(value + cp.sum_squares(x - v[-1]) / 2), constraints)
    problem.solve(cp.CLARABEL)
    p = op.prox(v, axis=1)[-1]
    assert op(p) + np.sum((p - v[-1]) ** 2) / 2 == pytest.approx(problem.value, rel=1e-7)


@pytest.mark.parametrize("block", [4, 1000, 50_000])
@pytest.mark.parametrize("share", [1e-6, 0.5, 0.999])
def test_every_capped_group_loses_the_same_mass(block, share, rng):
    v = np.abs(rng.standard_normal((100_000 // block, block)))
    ball = pp.L1InfBall(block, share * v.max(axis=1).sum())
    x = ball.project(v)
    caps, lost = x.max(axis=1), (v - x).sum(axis=1)
    assert ball.contains(x)
    assert caps.sum() == pytest.approx(ball.radius, rel=1e-12)
    assert_allclose(lost[caps > 0], lost.max(), rtol=1e-12, atol=1e-12 * block)
