"""Norms, their balls, and sets with flat faces."""

from hypothesis import strategies as st

import proxpgd as pp
from proxpgd.testing.cases import HALVES, arrays
from verify.strategies.parts import (
    DIMENSIONS,
    SHAPES,
    SIZES,
    SQUARES,
    WEIGHTS,
    bounds,
    entrywise,
    matrices,
    maybe_complex,
    scaled,
    strategy,
)

METHODS = st.sampled_from(["auto", "linear", "sort"])


def ball(draw, cls, shape, **options):
    radius, center = draw(SIZES), draw(st.none() | HALVES | maybe_complex(shape))
    return lambda s: cls(s * radius, center=scaled(s, center), **options), shape


@strategy("l1_ball")
def l1_ball(draw):
    shape = draw(SHAPES)
    weights = draw(st.none() | entrywise(shape, WEIGHTS))
    return ball(draw, pp.L1Ball, shape, weights=weights, method=draw(METHODS))


@strategy("l2_ball")
def l2_ball(draw):
    return ball(draw, pp.L2Ball, draw(SHAPES))


@strategy("linf_ball")
def linf_ball(draw):
    return ball(draw, pp.LinfBall, draw(SHAPES))


@strategy("simplex")
def simplex(draw):
    total, method = draw(SIZES), draw(METHODS)
    return lambda s: pp.Simplex(s * total, method=method), draw(SHAPES)


@strategy("spectraplex")
def spectraplex(draw):
    total = draw(SIZES)
    return lambda s: pp.Spectraplex(s * total), draw(SQUARES)


@strategy("box")
def box(draw):
    shape = draw(SHAPES)
    lower, upper = draw(bounds(shape))
    return lambda s: pp.Box(s * lower, s * upper), shape


@strategy("non_negative")
def non_negative(draw):
    return lambda s: pp.NonNegative(), draw(SHAPES)


@strategy("affine")
def affine(draw):
    d = draw(DIMENSIONS)
    A = draw(matrices(draw(DIMENSIONS), d, allow_complex=True))
    b = A @ draw(maybe_complex((d,)))
    return lambda s: pp.Affine(A, s * b), (d,)


@strategy("hyperplane")
def hyperplane(draw):
    shape = draw(SHAPES)
    a = draw(maybe_complex(shape))
    b = (a * draw(arrays(shape, HALVES))).sum()
    return lambda s: pp.Hyperplane(a, s * b), shape


@strategy("half_space")
def half_space(draw):
    shape = draw(SHAPES)
    a = draw(arrays(shape, HALVES))
    b = (a * draw(arrays(shape, HALVES))).sum() + draw(SIZES)
    return lambda s: pp.HalfSpace(a, s * b), shape


@strategy("span")
def span(draw):
    d = draw(DIMENSIONS)
    Q = draw(matrices(draw(DIMENSIONS), d, allow_complex=True)).T
    return lambda s: pp.Span(s * Q), (d,)


@strategy("polyhedron")
def polyhedron(draw):
    m, d = draw(st.integers(1, 9)), draw(DIMENSIONS)
    A = draw(matrices(m, d))
    b = A @ draw(arrays((d,), HALVES)) + draw(entrywise((m,), SIZES))
    return lambda s: pp.Polyhedron(A, s * b), (d,)


@strategy("zero")
def zero(draw):
    return lambda s: pp.Zero(), draw(SHAPES)


@strategy("l1_norm")
def l1_norm(draw):
    shape = draw(SHAPES)
    weight = draw(entrywise(shape, WEIGHTS))
    return lambda s: pp.L1Norm(s * weight), shape


@strategy("l2_norm")
def l2_norm(draw):
    weight = draw(WEIGHTS)
    return lambda s: pp.L2Norm(s * weight), draw(SHAPES)


@strategy("squared_l2_norm")
def squared_l2_norm(draw):
    shape = draw(SHAPES)
    weight = draw(entrywise(shape, SIZES))
    return lambda s: pp.SquaredL2Norm(weight), shape
