"""A prox with an error bound: the bound is true at any stop, and a warm start only saves time."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import proxpgd as pp
from proxpgd.operators.variation import image_dual

TV, ANISOTROPIC = pp.TotalVariation2D, pp.AnisotropicTotalVariation2D
ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]


def lens(**options):
    return pp.Intersection(pp.L2Ball(), pp.L1Ball(2.0, center=0.3), pp.Box(-0.2, 1), **options)


CASES = {
    "isotropic": (lambda **o: TV(0.4, **o), (12, 20)),
    "tall": (lambda **o: TV(0.4, **o), (20, 3)),
    "batch": (lambda **o: TV(0.4, **o), (2, 5, 6)),
    "column": (lambda **o: TV(0.4, **o), (9, 1)),
    "pixel": (lambda **o: TV(0.4, **o), (1, 1)),
    "levelled": (lambda **o: TV(100.0, **o), (4, 5)),
    "negligible": (lambda **o: TV(1e-120, **o), (4, 5)),
    "anisotropic": (lambda **o: ANISOTROPIC(0.4, **o), (12, 20)),
    "chains": (lambda **o: ANISOTROPIC(2.0, **o), (2, 600)),
    "correlation": (pp.CorrelationMatrices, (2, 7, 7)),
    "birkhoff": (pp.TransportPolytope, (2, 6, 6)),
    "transport": (lambda **o: pp.TransportPolytope([4, 0, 12], [1, 5, 0, 10], **o), (3, 4)),
    "intersection": (lens, (6,)),
    "scaled": (lambda **o: 3 * TV(0.1, **o), (5, 6)),
    "translated": (lambda **o: pp.Translated(lens(**o), 0.5), (6,)),
    "tilted": (lambda **o: pp.Tilted(TV(0.4, **o), np.arange(6.0)), (5, 6)),
    "regularized": (lambda **o: pp.Regularized(TV(0.4, **o), 3.0, center=1.0), (5, 6)),
    "precomposed": (lambda **o: pp.Precomposed(lens(**o), 2 * ROTATION[:4]), (2, 3)),
    "blocks": (
        lambda **o: pp.SeparableSum([TV(0.4, **o), pp.L1Norm()], [np.arange(12).reshape(3, 4), 3]),
        (15,),
    ),
}
every_case = pytest.mark.parametrize(("build", "shape"), CASES.values(), ids=CASES)


def gap(p, v, step):
    return p.excess + np.linalg.norm(v - p.x - step * p.subgradient) ** 2 / (2 * step)


@every_case
@pytest.mark.parametrize("size", [1.0, 30.0])
def test_the_bound_is_true_at_any_stop(build, shape, size):
    rng, step, g = np.random.default_rng(1), 0.7, build()
    v = size * rng.standard_normal(shape)
    best = g._inexact_prox(v, step, 0.0, None)
    stale = g._inexact_prox(rng.standard_normal(shape), 5.0, 1e-3, None).warm
    for op, accuracy in (g, None), (g, np.inf), (g, 1e-2), (g, 1e-7), (build(max_iter=1), 0.0):
        for warm in None, stale, best.warm, "nonsense":
            p = op._inexact_prox(v, step, accuracy, warm)
            assert p.x.shape == p.subgradient.shape == shape
            assert g(p.x) < np.inf
            if accuracy:
                assert gap(p, v, step) <= accuracy
            far = g._inexact_prox(p.x + 3 * p.subgradient, 3.0, 1e-6, None).x
            for u in best.x, far:
                lower = g(p.x) + np.vdot(p.subgradient, u - p.x) - p.excess
                assert g(u) >= lower - 1e-8 * size


@every_case
def test_it_agrees_with_the_prox_and_keeps_its_warm_start(build, shape):
    v, g = np.random.default_rng(2).standard_normal(shape), build()
    assert_allclose(g._inexact_prox(v, 0.7, None, None).x, g.prox(v, 0.7), atol=1e-8)
    first = g._inexact_prox(v, 0.7, 1e-3, None)
    before = copy.deepcopy(first.warm)
    again = build(max_iter=1)._inexact_prox(v, 0.7, 1.001e-3, first.warm)
    assert gap(again, v, 0.7) <= gap(first, v, 0.7) + 1e-12
    g._inexact_prox(v + 0.01, 0.5, 1e-9, first.warm)
    assert_equal(first.warm, before)


def test_a_warm_start_that_is_good_enough_takes_no_iteration(monkeypatch):
    v, g = np.random.default_rng(3).standard_normal((40, 40)), TV(0.5)
    first = g._inexact_prox(v, 1.0, 1e-4, None)
    monkeypatch.setattr(image_dual.threads, "share", None)
    assert gap(g._inexact_prox(v, 1.0, 1e-4, first.warm), v, 1.0) <= 1e-4


def test_an_infinite_weight_levels_the_image():
    p = TV(np.inf)._inexact_prox(np.array([[0.0, 2.0], [4.0, 6.0]]), 2.0, None, None)
    assert_array_equal(p.x, np.full((2, 2), 3.0))
    assert_array_equal(p.subgradient, [[-1.5, -0.5], [0.5, 1.5]])


def test_exact_operators_offer_none():
    merged = pp.Intersection(pp.Box(0, 1), pp.Simplex())
    for g in pp.L1Norm(), 2 * pp.L2Ball(), merged, pp.SeparableSum([pp.Zero()], [2]):
        assert g._inexact_prox(np.ones(2), 1.0, None, None) is None
