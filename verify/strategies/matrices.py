"""Functions of a matrix, and the quadratic form."""

from hypothesis import strategies as st

import proxpgd as pp
from verify.strategies.parts import (
    DIMENSIONS,
    POSITIVE,
    SQUARES,
    WEIGHTS,
    matrices,
    maybe_complex,
    scaled,
    strategy,
)

RECTANGLES = st.tuples(st.integers(1, 3), st.integers(1, 3))


@strategy("psd_cone")
def psd_cone(draw):
    return lambda s: pp.PSDCone(), draw(SQUARES)


@strategy("nuclear_ball")
def nuclear_ball(draw):
    radius = draw(WEIGHTS)
    return lambda s: pp.NuclearBall(s * radius), draw(RECTANGLES)


@strategy("spectral_ball")
def spectral_ball(draw):
    radius = draw(WEIGHTS)
    return lambda s: pp.SpectralBall(s * radius), draw(RECTANGLES)


@strategy("nuclear_norm")
def nuclear_norm(draw):
    weight = draw(WEIGHTS)
    return lambda s: pp.NuclearNorm(s * weight), draw(RECTANGLES)


@strategy("negative_log_det")
def negative_log_det(draw):
    weight = draw(POSITIVE)
    return lambda s: pp.NegativeLogDet(s * s * weight), draw(SQUARES)


@strategy("quadratic_penalty")
def quadratic_penalty(draw):
    d = draw(DIMENSIONS)
    A = draw(matrices(draw(DIMENSIONS), d, allow_complex=True))
    Q, c = A.conj().T @ A / 4, draw(st.none() | maybe_complex((d,)))
    return lambda s: pp.QuadraticPenalty(Q, scaled(s, c)), (d,)
