"""Each rule of the cvxpy front end against its atom, and drawn models against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from proxpgd.cvxpy import _affine, _atoms, _constraints
from proxpgd.cvxpy._numbers import varies
from proxpgd.cvxpy._pieces import Kind, Piece
from proxpgd.cvxpy._reader import Reader
from proxpgd.cvxpy._space import matrix
from verify.cvxpy_models import AFFINE, CONSTRAINTS, CONVEX, Constants, check

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FEWER = settings(max_examples=max(60, settings().max_examples // 2))
# cvxpy itself cannot solve a real problem that takes real parts.
MAPS = set(AFFINE) - {"real"}
seeds = st.integers(0, 2**16)


def names(table, least=1, most=2):
    return st.lists(st.sampled_from(sorted(table)), min_size=least, max_size=most)


def assert_has_the_values(expression, X, c):
    reader = Reader([X], frozen=False)
    form = reader.form(expression)
    K = matrix(form.parts, (form.size, reader.size))
    for _ in range(2):
        X.value = np.random.default_rng(0).standard_normal(X.shape)
        if (values := reader.sources.values()) is not None:
            now, offset = (x.evaluate(values) if varies(x) else x for x in (K, form.offset))
            found = (now @ X.value.ravel() + offset).reshape(form.shape)
            assert_allclose(found, expression.value, rtol=1e-11, atol=1e-10, strict=True)
        c.redraw()


@pytest.mark.parametrize("name", AFFINE)
@pytest.mark.parametrize("as_parameters", [False, True])
def test_an_affine_atom_has_its_values_after_every_other(name, as_parameters):
    for seed, inner in enumerate([lambda X, c: X, *AFFINE.values()]):
        X, c = cp.Variable((3, 3)), Constants(seed, as_parameters)
        assert_has_the_values(AFFINE[name](inner(X, c), c), X, c)


def atoms_of(table):
    X, c = cp.Variable((3, 3)), Constants(0)
    return {atom for spelling in table.values() for atom in spelling(X, c).atoms()}


def test_every_rule_has_a_spelling():
    assert set(_atoms.RULES) <= atoms_of(CONVEX)
    untested = set(_affine.RULES) - atoms_of(AFFINE) - {cp.conv}
    assert all(issubclass(atom, cp.atoms.affine.wraps.Wrap) for atom in untested)


def nearest(name, seed, is_behind, as_parameters=False):
    """Return the problem whose answer is the prox of an atom, and its source of constants."""
    X, c = cp.Variable((3, 3)), Constants(seed, as_parameters)
    Z = c(3, 3) @ X + c(3, 3) if is_behind else X
    return cp.Problem(cp.Minimize(0.7 * CONVEX[name](Z, c) + cp.sum_squares(X - c(3, 3)))), c


@pytest.mark.parametrize("name", CONVEX)
@pytest.mark.parametrize("is_behind", [False, True])
def test_a_convex_atom_has_its_prox(name, is_behind):
    problem, c = nearest(name, 0, is_behind, as_parameters=True)
    check(problem)
    c.redraw()
    check(problem)
    check(nearest(name, 1, is_behind)[0])


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("shape", [(3, 3), (9,)])
def test_a_constraint_has_its_projection_and_duals(name, shape):
    for as_parameters in False, True, True:
        X, c = cp.Variable(shape), Constants(0, as_parameters)
        X = X if X.ndim == 2 else cp.reshape(X, (3, 3), "C")
        problem = cp.Problem(cp.Minimize(cp.sum_squares(X - c(3, 3))), CONSTRAINTS[name](X, c))
        check(problem)
    c.redraw()
    check(problem)


@settings(FEWER, deadline=None)
@given(names(CONVEX), names(MAPS), names(CONSTRAINTS, 0), seeds, st.booleans(), st.booleans())
def test_a_drawn_model_is_solved(atoms, maps, sets, seed, as_parameters, is_symmetric):
    X, c = cp.Variable((3, 3), symmetric=is_symmetric), Constants(seed, as_parameters)
    objective = cp.sum_squares(X - c(3, 3))
    for atom, inner in zip(atoms, [*maps, None], strict=False):
        objective += CONVEX[atom](X if inner is None else AFFINE[inner](X, c) / 4, c)
    constraints = [one for name in sets for one in CONSTRAINTS[name](X, c)]
    check(problem := cp.Problem(cp.Minimize(objective), constraints))
    if as_parameters:
        c.redraw()
        check(problem)


@pytest.mark.parametrize("as_parameters", [False, True])
def test_terms_that_cancel_to_rounding_are_no_constraint(as_parameters):
    X, c = cp.Variable((3, 3), symmetric=True), Constants(0, as_parameters)
    Z = c(3, 3) @ X @ c(3, 3) + 0.1 * X + c(3, 3)
    check(cp.Problem(cp.Minimize(cp.lambda_max(Z + Z.T) + cp.sum_squares(X))))


def test_a_wrong_rule_for_an_atom_is_caught(monkeypatch):
    def without_the_factor(reader, atom, weight):
        return [Piece(Kind.HUBER, reader.form(atom.args[0]), weight, float(atom.M.value))]

    monkeypatch.setitem(_atoms.RULES, type(cp.huber(cp.Variable())), without_the_factor)
    with pytest.raises(AssertionError, match="the value is wrong"):
        check(nearest("huber", 0, True)[0])


def test_a_wrong_rule_for_an_affine_atom_is_caught(monkeypatch):
    monkeypatch.setitem(_affine.RULES, cp.reshape, _affine.RULES[cp.real])
    X, c = cp.Variable((3, 3)), Constants(0)
    with pytest.raises(AssertionError):
        assert_has_the_values(AFFINE["reshape"](X, c), X, c)


def test_a_wrong_dual_is_caught(monkeypatch):
    monkeypatch.setattr(_constraints, "_shaped", lambda shape, y, _: 2 * y.reshape(shape))
    X, c = cp.Variable((3, 3)), Constants(0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - c(3, 3))), CONSTRAINTS["equations"](X, c))
    with pytest.raises(AssertionError, match="the duals prove nothing"):
        check(problem)
