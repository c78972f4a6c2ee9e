"""Cut boxes, curved balls, cones, and sets of matrices."""

from functools import partial

import numpy as np
from hypothesis import strategies as st

import proxpgd as pp
from proxpgd.testing.cases import HALVES, Subject, arrays
from verify.strategies.core import ball
from verify.strategies.parts import (
    DIMENSIONS,
    SHAPES,
    SIZES,
    SQUARES,
    STRATEGIES,
    WEIGHTS,
    bounds,
    entrywise,
    maybe_complex,
    strategy,
)


@strategy("point")
def point(draw):
    shape = draw(SHAPES)
    location = draw(HALVES | maybe_complex(shape))
    return lambda s: pp.Point(s * location), shape


@strategy("slab")
def slab(draw):
    shape = draw(SHAPES)
    a = draw(arrays(shape, HALVES))
    middle = (a * draw(arrays(shape, HALVES))).sum()
    lower, upper = middle - draw(WEIGHTS), middle + draw(WEIGHTS)
    return lambda s: pp.Slab(a, s * lower, s * upper), shape


def cut_box(draw, cls, spare):
    shape = draw(SHAPES)
    a, (lower, upper) = draw(entrywise(shape, HALVES)), draw(bounds(shape))
    b = (a * np.clip(draw(arrays(shape, HALVES)), lower, upper)).sum() + spare
    return lambda s: cls(a, s * b, s * lower, s * upper), shape


@strategy("box_hyperplane")
def box_hyperplane(draw):
    return cut_box(draw, pp.BoxHyperplane, 0.0)


@strategy("box_half_space")
def box_half_space(draw):
    return cut_box(draw, pp.BoxHalfSpace, draw(SIZES))


@strategy("ellipsoid")
def ellipsoid(draw):
    d = draw(DIMENSIONS)
    factor = draw(maybe_complex((draw(DIMENSIONS), d)))
    Q = factor.conj().T @ factor / 4 if draw(st.booleans()) else np.diag(draw(arrays((d,), SIZES)))
    return ball(draw, partial(pp.Ellipsoid, Q), (d,))


@strategy("lp_ball")
def lp_ball(draw):
    p = draw(st.sampled_from([1.5, 3.0, 1.125, 1.25, 2.5, 4.0, 8.0, 1.0, 2.0, np.inf]))
    return ball(draw, partial(pp.LpBall, p), draw(SHAPES))


@strategy("second_order_cone")
def second_order_cone(draw):
    return lambda s: pp.SecondOrderCone(), draw(SHAPES)


@strategy("rotated_cone")
def rotated_cone(draw):
    return lambda s: pp.RotatedCone(), draw(SHAPES.map(lambda n: (2,) if n == (1,) else n))


@strategy("l1_cone")
def l1_cone(draw):
    return lambda s: pp.L1Cone(), draw(SHAPES)


@strategy("exponential_cone")
def exponential_cone(draw):
    return lambda s: pp.ExponentialCone(), draw(st.sampled_from([(3,), (3, 1)]))


@strategy("power_cone")
def power_cone(draw):
    alpha = draw(st.sampled_from([0.5, 0.25, 2 / 3]) | st.floats(0.1, 0.9))
    return lambda s: pp.PowerCone(alpha), draw(st.sampled_from([(3,), (3, 1)]))


@strategy("transport_polytope")
def transport_polytope(draw):
    m, n = draw(st.integers(1, 4)), draw(st.integers(1, 4))
    if draw(st.booleans()):
        plan = draw(arrays((m, n), SIZES)) / 2
        rows, columns = plan.sum(axis=1), plan.sum(axis=0)
    else:
        rows = draw(SIZES)
        columns = rows * m / n
    return lambda s: pp.TransportPolytope(s * rows, s * columns), (m, n)


# This set has no parameter that scales it.
STRATEGIES["correlation_matrices"] = SQUARES.map(partial(Subject, pp.CorrelationMatrices()))
