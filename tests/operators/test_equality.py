"""Operators with equal parameters are equal, and no others."""

import copy

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import proxpgd as pp

A = np.array([[1.0, 0.0, 2.0]])
LONG = np.arange(1000.0)


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (pp.L1Ball(2), pp.L1Ball(np.float32([2]))),
        (pp.Box(-0.0, [1, 2]), pp.Box(0, np.array([1.0, 2.0]))),
        (pp.L1Norm([-0.0, 1]), pp.L1Norm([0, 1])),
        (pp.Affine(sparse.csr_array(A), [1]), pp.Affine(sparse.csc_array(A), [1])),
        (pp.Along(pp.Simplex([[1], [2]]), [1]), pp.Along(pp.Simplex([[1], [2]]), (1,))),
        (pp.Composed(pp.L1Norm(), A), pp.Composed(pp.L1Norm(1), A.tolist())),
        (2 * pp.L2Norm(), pp.Scaled(pp.L2Norm(1), 2.0)),
        (pp.GroupNorm([[0, 1], [2]]), pp.GroupNorm(((0, 1), (2,)))),
    ],
    ids=lambda g: type(g).__name__,
)
def test_equal(a, b):
    assert a == b
    assert {a: "found"}[b] == "found"


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (pp.L1Ball(1), pp.L2Ball(1)),
        (pp.L1Ball(1), pp.L1Ball(1 + 1e-15)),
        (pp.L1Ball(1), 1.0),
        (pp.L2Ball(center=[1]), pp.L2Ball(center=[1 + 0j])),  # The type of the result differs.
        (pp.L1Norm([1, 2]), pp.L1Norm([[1], [2]])),
        (pp.L1Norm(LONG), pp.L1Norm(LONG + (LONG == 501))),  # They print alike.
        (pp.Affine(sparse.csr_array(A), [1]), pp.Affine(sparse.csr_array(2 * A), [1])),
        (pp.Composed(pp.L1Norm(), A), pp.Composed(pp.L1Norm(), 2 * A)),
        (pp.Composed(pp.L1Norm(), A), pp.Composed(pp.L1Norm(2), A)),
        (pp.Along(pp.Simplex(), 0), pp.Along(pp.Simplex(), 1)),
        tuple(pp.Precomposed(pp.L1Norm(), aslinearoperator(c * np.eye(2))) for c in (1, 2)),
    ],
    ids=lambda g: type(g).__name__,
)
def test_unequal(a, b):
    assert a != b
    assert len({a, b}) == 2


def test_use_changes_neither_equality_nor_the_hash():
    g = pp.GroupNorm(2)
    before = hash(g)
    g.prox(np.ones(4))
    assert (g, hash(g)) == (pp.GroupNorm(2), before)


class Shift(pp.Operator):
    def __init__(self, by):
        self.by, self._sign = np.abs(by), np.sign(by)

    def _prox(self, v, step):
        return v + self._sign * self.by


class Forgetful(pp.Operator):
    def __init__(self, weight):
        self._twice = 2 * weight


def test_a_users_operator_is_compared_by_all_that_it_keeps():
    assert Shift([1, 2]) == Shift([1, 2]) != Shift([1, -2])
    assert hash(Shift(1)) == hash(Shift(1))
    g = Forgetful(1)
    assert {g: "found"}[g] == "found"
    assert g != copy.copy(g)


def test_a_subclass_is_not_its_parent_and_stays_equal_after_use():
    class Mine(pp.L1Norm):
        pass

    (g := Mine(2.0)).prox(np.ones(2))
    assert g == Mine(2.0) != pp.L1Norm(2.0)
