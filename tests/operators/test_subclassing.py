"""A subclass that overrides the mathematics is obeyed everywhere, and drops what it inherited."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxpgd as pp
from proxpgd.operators.base import mathematics_of
from proxpgd.operators.rounding import rounding

V = np.array([3.0, -2.0, 0.5, 1.5])
M = np.array([[2.0, -1.0], [-1.0, 3.0]])

PENALTIES = [
    (pp.L1Norm, (), V),
    (pp.L2Norm, (), V),
    (pp.SquaredL2Norm, (2.0,), V),
    (pp.ElasticNet, (1.0, 2.0), V),
    (pp.TotalVariation1D, (), V),
    (pp.Zero, (), V),
    (pp.NuclearNorm, (), M),
    (pp.TotalVariation2D, (), M),
    (pp.Scaled, (pp.L1Norm(), 2.0), V),
    (pp.Regularized, (pp.L1Norm(), 2.0), V),
]
SETS = [
    (pp.Box, (-1, 1), V),
    (pp.L1Ball, (), V),
    (pp.L2Ball, (), V),
    (pp.Simplex, (), V),
    (pp.Hyperplane, ([1, 1, 1, 1], 1), V),
    (pp.Affine, ([[1, 1, 1, 1]], [1]), V),
    (pp.SecondOrderCone, (), V[::-1]),
    (pp.PSDCone, (), -M),
    (pp.CorrelationMatrices, (), 2 * M),
    (pp.Translated, (pp.L2Ball(), 1.0), V),
]


def halving(parent, name):
    """Return a subclass whose method gives half of what it finds through super()."""

    def method(self, x, *args):
        assert np.ndim(x) == (2 if self._ndim == 2 else 1)
        return getattr(super(cls, self), name)(x, *args) / 2

    cls = type("Halved", (parent,), {name: method})
    return cls


def assert_has_no_capabilities(g, v):
    assert mathematics_of(g).__name__ == "Halved"
    assert g._pieces(v.shape) is None
    assert g._dual_point(v[None]) is None
    assert g._inexact_prox(v, 1.0, None, None) is None
    assert (g._modulus, g._homogeneous, g._symmetric(), g.any_array) == (0, False, None, False)


@pytest.mark.parametrize(
    ("parent", "args", "v", "name"),
    [(*case, name) for case in PENALTIES + SETS for name in ("_prox", "prox")]
    + [(*case, name) for case in SETS for name in ("_project", "project")],
)
def test_an_overridden_prox_runs_everywhere(parent, args, v, name):
    g, expected = halving(parent, name)(*args), parent(*args).prox(v, 0.5) / 2
    assert_allclose(g.prox(v, 0.5), expected)
    assert_allclose(g._prox_stack(np.stack([v, v]), 0.5), [expected, expected])
    assert_allclose(pp.Scaled(g, 2.0).prox(v, 0.25), expected)
    assert_allclose(pp.Translated(g, 1.0).prox(v + 1, 0.5), expected + 1)
    if hasattr(g, "project"):
        assert_allclose(g.project(v), expected)
    assert_has_no_capabilities(g, v)


@pytest.mark.parametrize("name", ["_value", "__call__"])
@pytest.mark.parametrize(("parent", "args", "v"), PENALTIES)
def test_an_overridden_value_runs_everywhere(parent, args, v, name):
    g, plain = halving(parent, name)(*args), parent(*args)
    assert g(v) == pytest.approx(plain(v) / 2)
    assert_allclose(g._value_stack(v[None], rounding(v[None])), plain(v) / 2)
    assert pp.Scaled(g, 2.0)(v) == pytest.approx(plain(v))
    assert_allclose(g.prox(v), plain.prox(v))
    assert_has_no_capabilities(g, v)


@pytest.mark.parametrize("first", ["_prox", "prox", "_project", "project"])
@pytest.mark.parametrize("second", ["_prox", "prox", "_project", "project"])
def test_overrides_of_two_generations_both_run(first, second):
    g = halving(halving(pp.L1Ball, first), second)()
    expected = pp.L1Ball().project(V) / 4
    assert_allclose(g.prox(V), expected)
    assert_allclose(g._prox_stack(V[None], 1.0)[0], expected)


def test_a_mixin_overrides_too():
    class Clipped:
        def _prox(self, v, step):
            return np.maximum(super()._prox(v, step), 0)

    class Positive(Clipped, pp.L1Norm):
        pass

    assert_array_equal((2 * Positive()).prox(V, 0.5), [2, 0, 0, 0.5])
    assert Positive()._pieces((4,)) is None
    assert_array_equal(Positive().prox(V, [1, 1, 1, 2]), [2, 0, 0, 0])


def test_a_subclass_keeps_what_it_states_itself():
    class Doubled(pp.ElasticNet):
        _symmetry = "signed"

        @property
        def _modulus(self):
            return 2 * float(self.l2)

        def _prox(self, v, step):
            return super()._prox(v, 2 * step)

        def _value(self, x):
            return 2 * super()._value(x)

        def _conjugate(self, y):
            return 2 * super()._conjugate(y / 2)

    g, same = Doubled(1.0, 3.0), 2 * pp.ElasticNet(1.0, 3.0)
    assert (g._modulus, g._symmetric()) == (6.0, "signed")
    assert g._dual_point(V[None]) == pytest.approx(same._dual_point(V[None]))


class Unit(pp.Box):
    def __init__(self):
        super().__init__(0.0, 1.0)


def test_a_subclass_that_only_builds_its_parent_counts_as_it():
    g = pickle.loads(pickle.dumps(Unit()))
    assert type(g) is Unit
    assert mathematics_of(g) is pp.Box
    assert g.any_array
    assert g._pieces((2,)).upper == 1
    assert pp.Intersection(g, pp.Simplex()).exact
    assert not pp.Intersection(halving(pp.Box, "_project")(0, 1), pp.Simplex()).exact


class CappedSimplex(pp.BoxHyperplane):
    def __init__(self):
        super().__init__(1.0, 1.0, 0.0, 0.5)


def test_a_subclass_of_a_cut_box_pickles_and_compares():
    g = CappedSimplex()
    x = g.project([3.0, 2.0, 1.0])
    loaded = pickle.loads(pickle.dumps(g))
    assert_array_equal(loaded.project([3.0, 2.0, 1.0]), x)
    assert loaded == g


def test_no_operator_of_the_library_overrides_another():
    for cls in pp.registry.values():
        if cls.__module__.startswith("proxpgd."):
            assert cls._mathematics is (pp.Box if cls is pp.NonNegative else cls)
            assert not cls._public_overrides


def test_an_operator_with_only_a_prox_has_no_value():
    class Denoiser(pp.Operator):
        def _prox(self, v, step):
            return v / 2

    class Valued(Denoiser):
        def _value(self, x):
            return x @ x / 2

    g = Denoiser()
    for derived in g, 2 * g, pp.Tilted(g, 1.0), pp.SeparableSum([g, pp.Zero()], [1, 1]):
        assert not derived._has_value
        assert derived._conjugate_at_zero(np.ones((1, 2))) == np.inf
    assert all(h._has_value for h in (Valued(), 2 * pp.Box(), pp.L1Norm(), pp.NuclearNorm()))


def test_the_dual_scale_is_found_from_the_conjugate_alone():
    class Norm(pp.Operator):
        def _conjugate(self, y):
            return 0.0 if np.abs(y).max() <= 1 else np.inf

    for size in 0.5, 1 + 1e-12, 3.0, 1e9:
        scale, value = Norm()._dual_point(np.array([[size, 0.0]]))
        assert (scale, value) == (pytest.approx(min(1, 1 / size), rel=1e-9), 0)


def test_no_proof_rests_on_an_iterated_conjugate():
    lens = pp.Intersection(pp.L2Ball(), pp.L2Ball(center=0.5))
    for g in lens, pp.Tilted(lens, 1.0), pp.Regularized(pp.TotalVariation2D()):
        assert g._dual_point(M[None]) is None
    assert lens._conjugate_at_zero(M[None]) == 0
