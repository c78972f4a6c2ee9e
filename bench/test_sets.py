"""Convex sets and cones, beside fastprox and at two sizes."""

import numpy as np

import proxpgd as pp
from bench.contest import races
from bench.operator_contest import against_fastprox, growth


def normal(d):
    return np.random.default_rng(1).standard_normal(d)


def beside_fastprox(shape):
    d = shape[-1]
    a, b = normal(d), -3 * d**0.5
    for name, ours, theirs in (
        ("Hyperplane", lambda: pp.Hyperplane(a, b), lambda f, v: f.project_hyperplane(v, a, b)),
        ("HalfSpace", lambda: pp.HalfSpace(a, b), lambda f, v: f.project_halfspace(v, a, b)),
        (
            "BoxHyperplane",
            lambda: pp.BoxHyperplane(a, b, -1.0, 1.0),
            lambda f, v: f.project_hyperplane(v, a, b, -1.0, 1.0),
        ),
        (
            "BoxHyperplane as the capped simplex",
            lambda: pp.BoxHyperplane(1.0, 10.0, 0.0, 1.0),
            lambda f, v: f.project_hyperplane(v, None, 10.0, 0.0, 1.0),
        ),
        (
            "BoxHalfSpace",
            lambda: pp.BoxHalfSpace(a, b, -1.0, 1.0),
            lambda f, v: f.project_halfspace(v, a, b, -1.0, 1.0),
        ),
        ("SecondOrderCone", pp.SecondOrderCone, lambda f, v: f.project_soc(v)),
    ):
        yield against_fastprox(name, shape, ours, theirs, axis=-1 if len(shape) > 1 else None)


def ellipsoid(shape):
    factor = np.random.default_rng(1).standard_normal(shape * 2)
    return pp.Ellipsoid(factor.T @ factor)


class ManyCones:
    """The exponential cone has three entries, so what grows is the batch."""

    def __init__(self, shape):
        self.prox = lambda v: pp.ExponentialCone().project(v, axis=-1)


LINEAR = {
    "Point": lambda shape: pp.Point(1.0),
    "Hyperplane": lambda shape: pp.Hyperplane(normal(shape), 1.0),
    "HalfSpace": lambda shape: pp.HalfSpace(normal(shape), -1e4),
    "Slab": lambda shape: pp.Slab(normal(shape), 1e4, 2e4),
    "BoxHyperplane": lambda shape: pp.BoxHyperplane(1.0, shape[0] / 10, 0.0, 1.0),
    "BoxHalfSpace": lambda shape: pp.BoxHalfSpace(1.0, shape[0] / 10, 0.0, 1.0),
    "LpBall": lambda shape: pp.LpBall(3.0),
    "SecondOrderCone": lambda shape: pp.SecondOrderCone(),
    "RotatedCone": lambda shape: pp.RotatedCone(),
    "L1Cone": lambda shape: pp.L1Cone(),
}
SQUARES = (60, 60), (190, 190)

test_sets_races = races(
    [
        *beside_fastprox((1_000_000,)),
        *beside_fastprox((10_000, 100)),
        *(c for name in LINEAR for c in growth(name, LINEAR[name], (10_000,), (100_000,))),
        *growth("ExponentialCone", ManyCones, (10_000, 3), (100_000, 3)),
        *growth("Ellipsoid", ellipsoid, (50,), (500,), factor=100.0),
        *growth("CorrelationMatrices", lambda _: pp.CorrelationMatrices(), *SQUARES, factor=32.0),
        *growth("TransportPolytope", lambda _: pp.TransportPolytope(), (120, 120), (380, 380)),
    ]
)
