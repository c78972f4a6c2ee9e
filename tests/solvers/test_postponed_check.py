"""A run with tol=0 makes no test, so its check waits until someone reads what that gives."""

import copy
import dataclasses
import gc
import pickle
import weakref

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import proxpgd as pp
from proxpgd.solvers import certification, driver

STEPS = {"method": "pgd", "tol": 0, "max_iter": 3}


@pytest.fixture
def data(rng):
    return sparse.random_array((20, 200), density=0.1, rng=rng).tocsr(), rng.standard_normal(20)


@pytest.fixture
def checks(monkeypatch):
    calls, check = [], certification.check
    monkeypatch.setattr(certification, "check", lambda *a: calls.append(1) or check(*a))
    return calls


def assert_same(a, b):
    assert (a.fun, a.gap, a.optimality, a.nit) == (b.fun, b.gap, b.optimality, b.nit)
    assert vars(a.certificate) == vars(b.certificate)
    assert_array_equal([a.x, *a.multipliers], [b.x, *b.multipliers])


@pytest.mark.parametrize("g", [None, pp.L1Ball(2.0), pp.L1Norm(0.1), pp.MCP(0.1)], ids=repr)
def test_the_late_check_is_made_once_and_finds_the_same(g, data, checks, monkeypatch):
    late = pp.minimize(f := pp.LeastSquares(*data), g, **STEPS)
    assert not checks
    monkeypatch.setattr(driver, "_MOST_KEPT", 0)
    at_once = pp.minimize(f, g, **STEPS)
    assert len(checks) == 1
    assert_same(late, at_once)
    assert len(checks) == 2


@pytest.mark.parametrize(
    "duplicate",
    [copy.copy, copy.deepcopy, dataclasses.replace, lambda r: pickle.loads(pickle.dumps(r))],
)
def test_a_copy_is_whole(duplicate, data):
    first, second = (pp.minimize(pp.LeastSquares(*data), pp.L1Ball(), **STEPS) for _ in range(2))
    assert_same(duplicate(first), second)
    assert second.gap > 0


def test_later_changes_to_the_answer_or_the_matrix_leave_the_gap(data):
    first, second = (pp.minimize(pp.LeastSquares(*data), pp.L1Ball(), **STEPS) for _ in range(2))
    gap = first.gap
    second.x[:] = data[0].data[:] = 0.0
    assert second.gap == pytest.approx(gap, rel=1e-9)


def test_the_data_are_freed_by_the_check(data):
    result = pp.minimize(f := pp.LeastSquares(*data), pp.L1Ball(), **STEPS)
    loss = weakref.ref(f)
    del f
    assert result.gap > 0
    gc.collect()
    assert loss() is None


def test_tall_data_and_the_code_of_the_caller_are_checked_at_once(data, checks):
    A, b = data
    own = pp.Function(lambda x: x @ x, lambda x: 2 * x)
    losses = pp.LeastSquares(np.ones((20, 200)), b), pp.LeastSquares(aslinearoperator(A), b), own
    for count, f in enumerate(losses, 1):
        pp.minimize(f, pp.L1Ball(), np.ones(200), **STEPS)
        assert len(checks) == count
