"""Rows whose terms vanish at a solution still have to hold to the rounding of those terms."""

from contextlib import suppress
from unittest.mock import Mock

import numpy as np
import pytest
from scipy import sparse

import proxpgd as pp
from proxpgd.solvers.general import General


@pytest.mark.parametrize("seed", range(3))
def test_right_hand_sides_of_the_size_of_rounding_are_met(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((60, 150)) * (rng.random((60, 150)) < 0.04)
    large = rng.random(150) < 0.1
    x = np.where(large, 1.0, 1e-16) * rng.random(150)
    c, b = ~large * rng.random(150) - rng.standard_normal(60) @ A, A @ x
    terms = [pp.NonNegative(), pp.Composed(pp.Point(b), sparse.csr_array(A))]
    result = pp.minimize(pp.Linear(c), terms, max_iter=40)
    assert result.success
    assert result.fun == pytest.approx(c @ x, rel=1e-9)
    assert (np.abs(A @ result.x - b) <= 1e-12 * (np.abs(A) @ result.x)).all()


def rounded_row(bound):
    """With x >= 0, the first row holds only if its bound is at least 0."""
    rows = [[1.0, 2.0, 0.0], [1.0, 0.0, 1.0]]
    return [pp.NonNegative(), pp.Composed(pp.Box([bound, 500.0], [bound, np.inf]), rows)]


def test_a_bound_that_only_its_rounding_makes_infeasible_is_read_as_0():
    result = pp.minimize(pp.Linear([1.0, 1.0, 2.0]), rounded_row(-8.9e-16), max_iter=100)
    assert result.success
    assert result.x == pytest.approx([0, 0, 500], rel=1e-12, abs=1e-15)


def test_a_small_bound_that_is_more_than_rounding_is_kept():
    with pytest.warns(pp.ConvergenceWarning):
        result = pp.minimize(pp.Linear([1.0, 1.0, 2.0]), rounded_row(-1e-6), max_iter=300)
    assert result.status == "infeasible"


def test_a_tiny_bound_counts_where_its_price_is_high():
    result = pp.minimize(pp.Linear([1e15, 1e15, 2.0]), rounded_row(2e-12), max_iter=300)
    assert result.success
    assert result.fun == pytest.approx(2000, rel=1e-6)


class HandedOver(Exception):
    """The flat back end has found no proof."""


@pytest.fixture
def in_the_kernel(monkeypatch):
    monkeypatch.setattr(General, "solve", Mock(side_effect=HandedOver))


@pytest.mark.usefixtures("in_the_kernel")
@pytest.mark.parametrize(("bound", "is_met"), [(8.9e-16, True), (-8.9e-16, False)])
def test_the_kernel_meets_a_rounded_bound_if_it_can(bound, is_met):
    result = pp.minimize(pp.Linear([3.0, 1.0, 2.0]), rounded_row(bound))
    assert result.success
    assert result.x[0] + 2 * result.x[1] == pytest.approx(bound * is_met, rel=1e-13, abs=0)
    assert result.x[2] == pytest.approx(500, rel=1e-15)


def test_a_tiny_bound_is_rounding_only_beside_those_of_its_own_term():
    terms = [pp.Box(0, 500), pp.Composed(pp.Point([-1e-12]), [[1.0, 2.0, 0.0]])]
    with pytest.warns(pp.ConvergenceWarning):
        assert not pp.minimize(pp.Linear([1.0, 1.0, -2.0]), terms, max_iter=300).success


def degenerate_program(seed):
    """Return a solution with many zeros and entries of nine sizes, and a program that it solves."""
    rng = np.random.default_rng(seed)

    def spread(size, share):
        return (rng.random(size) < share) * 10 ** rng.uniform(-9, 0, size)

    A = rng.standard_normal((30, 40)) * (rng.random((30, 40)) < 0.09)
    x, slack, curvatures = spread(40, 0.4), spread(30, 0.3), rng.random(40)
    c = spread(40, 0.6) * (x == 0) - (spread(30, 0.5) * (slack == 0)) @ A - curvatures * x
    rows = pp.Composed(pp.Box(upper=A @ x + slack), sparse.csr_array(A))
    return x, pp.Quadratic(sparse.diags_array(curvatures).tocsc(), c), [pp.NonNegative(), rows]


@pytest.mark.usefixtures("in_the_kernel")
def test_the_kernel_proves_most_solutions_whose_entries_have_many_sizes():
    proved = 0
    for x, f, terms in map(degenerate_program, range(40)):
        with suppress(HandedOver):
            result = pp.minimize(f, terms)
            assert result.x == pytest.approx(x, abs=1e-10)
            proved += result.success
    assert proved >= 26
