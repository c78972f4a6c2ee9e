"""Methods learn what an operator offers from `term.structure`."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import proxpgd as pp
from proxpgd.problem.terms import Term


def test_a_hook_is_called_once_and_only_when_wanted(monkeypatch):
    shapes, blocks = [], pp.GroupNorm._blocks
    monkeypatch.setattr(pp.GroupNorm, "_blocks", lambda g, s: shapes.append(s) or blocks(g, s))
    A = np.random.default_rng(0).standard_normal((20, 6))
    f = pp.LeastSquares(A, A.sum(axis=1))
    assert pp.minimize(f, pp.GroupNorm(2), method="fista").success
    assert not shapes
    assert pp.minimize(f, pp.GroupNorm(2)).success
    assert shapes == [(6,)]


def test_no_operator_is_the_function_zero():
    structure = Term(None, None, np.zeros((2, 2))).structure
    assert_array_equal(structure.pieces.upper, np.full(4, np.inf))
    assert_array_equal(structure.jacobian(np.zeros((2, 2)), 1.0)(np.arange(4.0)), np.arange(4.0))
    assert structure.conic_form == []


def test_the_jacobian_of_a_batch_of_matrices_acts_on_flat_vectors():
    g, (v, u) = pp.NuclearNorm(), np.random.default_rng(0).standard_normal((2, 3, 4, 2))
    product = Term(g, None, v).structure.jacobian(v, 0.7)
    difference = (g.prox(v + 1e-6 * u, 0.7) - g.prox(v - 1e-6 * u, 0.7)) / 2e-6
    assert_allclose(product(u.ravel()), difference.ravel(), atol=1e-7)
