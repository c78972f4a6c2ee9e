"""`jacobian` at ties, masks and extreme scales, on batches, and for users' operators."""

from math import inf

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import proxpgd as pp
from proxpgd.capabilities import Pieces, Row
from proxpgd.operators.derivatives import plateaus
from proxpgd.testing import derivatives, suite
from proxpgd.testing.cases import Case, Subject

RNG = np.random.default_rng(0)
CENTRING = np.eye(2) - 0.5


def matrix(g, v, step=1.0, axis=None):
    return g.jacobian(v, step, axis) @ np.eye(np.size(v))


def differences(g, v, step=1.0, axis=None, h=1e-6):
    units = h * np.eye(v.size).reshape(-1, *v.shape)
    moves = [g.prox(v + e, step, axis) - g.prox(v - e, step, axis) for e in units]
    return np.reshape(moves, (v.size, -1)).T / (2 * h)


@pytest.mark.parametrize(
    ("g", "v", "expected"),
    [
        (pp.Simplex(), [1, 1, -inf], np.pad(CENTRING, (0, 1))),
        (pp.L1Ball(), [1e17, 1e17, 0], np.pad(CENTRING, (0, 1))),
        (pp.L1Ball(), [0, 0], np.eye(2)),
        (pp.L1Ball(0), [0, 0], 0),
        (pp.L1Ball(weights=[0, inf]), [3, 3], np.diag([1, 0])),
        (pp.L1Norm([0, inf]), [0, 3], np.diag([1, 0])),
        (pp.L2Norm(0), [0, 0], np.eye(2)),
        (pp.GroupNorm(2, 0), [0, 0], np.eye(2)),
        (pp.GroupNorm(2), [0, 0], 0),
        (pp.L2Ball(1e200), [2e200, 0], np.diag([0, 0.5])),
        (pp.HalfSpace([1e-200, 1e-200], 0), [1, 1], CENTRING),
        (pp.SortedL1Norm([1, 1]), [3, 3], np.eye(2)),
        (pp.SumLargest(2), [3, 3, 0], np.eye(3)),
        (pp.Max(0), [3, 3], np.eye(2)),
        (pp.Polyhedron([[1, 1], [2, 2]], [1, 2]), [3, 3], CENTRING),
    ],
    ids=repr,
)
def test_hard_cases(g, v, expected):
    np.testing.assert_allclose(matrix(g, v), expected, atol=1e-14)


@pytest.mark.parametrize(
    ("g", "v"),
    [
        (pp.PSDCone(), np.diag([2.0, 2, -1])),
        (pp.Spectraplex(), np.eye(3)),
        (pp.NuclearNorm(), np.eye(4, 3) * [3, 3, 0]),
        (pp.SpectralBall(), np.eye(3, 4) * [3, 0, 0, 0]),
        (pp.NuclearBall(), np.zeros((2, 3))),
        (pp.Stiefel(), np.eye(3, 2) / 2),
    ],
    ids=lambda x: type(x).__name__,
)
def test_repeated_and_zero_eigenvalues(g, v):
    np.testing.assert_allclose(matrix(g, v), differences(g, v), atol=1e-6)


@pytest.mark.parametrize(
    "g",
    [
        *(cls([[0.5], [1.0], [50.0]]) for cls in (pp.Simplex, pp.L1Ball, pp.L2Ball, pp.LinfBall)),
        *(cls(2, [[0.5], [1.0], [50.0]]) for cls in (pp.GroupL1Ball, pp.L1InfBall)),
        pp.LpBall(3, [[0.5], [1.0], [50.0]]),
        pp.Ellipsoid(np.diag([1.0, 2, 0, 3]), [[0.5], [1.0], [50.0]]),
        pp.TreeNorm([[0, 1, 2, 3], [0, 1], [0]], 0.3),
        pp.SortedL1Norm([1, 0.7, 0.2, 0.1]),
        pp.BoxHalfSpace(1.0, 0.5, -1, 1),
        *(cls() for cls in (pp.LinfNorm, pp.MonotoneCone, pp.RotatedCone, pp.L1Cone, pp.L2Norm)),
        pp.GroupMCP(2),
    ],
    ids=lambda g: type(g).__name__,
)
def test_batches(g):
    v = 2 * np.random.default_rng(1).standard_normal((3, 4))
    np.testing.assert_allclose(matrix(g, v, 0.7, 1), differences(g, v, 0.7, 1), atol=1e-7)


@pytest.mark.parametrize("g", [pp.Simplex(3), pp.L1Ball(3)], ids=repr)
def test_the_kernel_for_many_entries_agrees_with_single_points(g):
    v, u = RNG.standard_normal((2, 30, 19))
    v[:10] /= 20  # These are inside the ball.
    expected = [g.jacobian(point) @ move for point, move in zip(v, u, strict=True)]
    np.testing.assert_allclose(g.jacobian(v, axis=1) @ u.ravel(), np.ravel(expected), atol=1e-14)


def test_total_variation_by_conjugate_gradients(monkeypatch):
    g, (v, u) = pp.TotalVariation2D(0.3, tol=1e-7), RNG.standard_normal((2, 5, 5))
    factorised = g.jacobian(v) @ u.ravel()
    monkeypatch.setattr(plateaus, "_MOST_FACTORISED", 0)
    np.testing.assert_allclose(g.jacobian(v) @ u.ravel(), factorised, atol=1e-5)


def test_a_step_for_each_entry():
    v, steps = RNG.standard_normal((2, 3)), RNG.uniform(0.1, 1, (2, 3))
    blocks = pp.SeparableSum([pp.ElasticNet(), pp.SquaredL2Norm()], [2, 4])
    for g in pp.Along(pp.ElasticNet([0.1, 1]), 0), pp.HuberPenalty().conjugate(), blocks:
        np.testing.assert_allclose(matrix(g, v, steps), differences(g, v, steps), atol=1e-8)


def test_the_contract():
    v = np.array([3.0, 0.5])
    J = pp.L1Norm().jacobian(v)
    v[:] = 0
    assert (J @ [1, 1]).tolist() == (J.T @ [1, 1]).tolist() == [1, 0]
    assert (J @ np.array([1j, 1])).tolist() == [1j, 0]
    assert not np.shares_memory(pp.Zero().jacobian(v) @ v, v)
    assert pp.L1Norm().jacobian([]).shape == (0, 0)
    with pytest.raises(ValueError, match="finite"):
        pp.L1Norm().jacobian([np.nan])
    with pytest.raises(ValueError, match="positive"):
        pp.L1Norm().jacobian([1.0], 0)
    with pytest.raises(TypeError, match="real points"):
        pp.L1Norm().jacobian([1j])


class Ridge(pp.Operator):
    def _prox(self, v, step):
        return v / (1 + step)


@pytest.mark.parametrize(
    "form", [np.array, np.diag, sparse.diags_array, lambda d: aslinearoperator(np.diag(d))]
)
def test_a_users_jacobian_passes_through_the_rules(form):
    class Known(Ridge):
        def _jacobian(self, v, step):
            return form(np.full(v.size, 1 / (1 + step)))

    np.testing.assert_allclose(matrix(pp.Translated(3 * Known(), 1.0), np.ones(2)), np.eye(2) / 4)


@pytest.mark.parametrize("g", [9.81, pp.L1Norm()])
def test_a_users_argument_named_g_is_not_taken_for_that_of_a_rule(g):
    class Holder(Ridge):
        def __init__(self, g):
            self.g = g

        def _jacobian(self, v, step):
            return 1 / (1 + step)

    case = Case(Subject(Holder(g), (2,)), np.ones(2), np.ones(2), 1.0)
    derivatives.partials_match_differences(case, None)


def test_pieces_imply_the_jacobian():
    rows = np.array([[1.0, 1, 0, 0], [0, 1, 1, 1], [-1, 0, 0, 0]])

    class Mine(pp.ConvexSet):
        def _project(self, v):
            return pp.Polyhedron(rows, np.ones(3)).project(v)

        def _pieces(self, shape):
            return Pieces(rows=tuple(Row(a, 1.0, False) for a in rows))

    v = np.array([2.0, 2, 1, 2])
    np.testing.assert_allclose(matrix(Mine(), v), differences(Mine(), v), atol=1e-8)


def test_new_mathematics_drops_the_jacobian():
    class Doubled(pp.L1Norm):
        def _prox(self, v, step):
            return super()._prox(v, 2 * step)

    class Renamed(pp.L1Norm):
        pass

    for g in Ridge(), Doubled(), 2 * Doubled():
        with pytest.raises(NotImplementedError, match="define _jacobian"):
            g.jacobian([1.5])
    assert matrix(Renamed(), [1.5]) == 1


@pytest.mark.parametrize(
    ("J", "message"),
    [
        (np.eye(2) / 3, "is wrong"),
        (2 * np.eye(2), "eigenvalue"),
        (np.triu(np.ones((2, 2))) / 2, "not symmetric"),
    ],
)
def test_a_wrong_jacobian_is_caught(J, message):
    class Wrong(Ridge):
        def _jacobian(self, v, step):
            return J

    case = Case(Subject(Wrong(), (2,)), np.ones(2), np.ones(2), 1.0)
    assert suite.GROUPS["derivatives"] == derivatives.CHECKS
    with pytest.raises(AssertionError, match=message):
        [check(case, None) for check in derivatives.CHECKS]


def test_a_tiny_singular_value_of_a_square_matrix_costs_no_digits():
    v = np.array([[2e-9, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 1]]) / 2
    J = pp.Stiefel().jacobian(v) @ np.eye(16)
    assert np.abs(J - J.T).max() <= 1e-13
