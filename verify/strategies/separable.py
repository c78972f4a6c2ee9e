"""Convex penalties that are sums over entries."""

import numpy as np
from hypothesis import strategies as st

import proxpgd as pp
from proxpgd.testing.cases import HALVES
from verify.strategies.parts import (
    POSITIVE,
    SHAPES,
    SIZES,
    WEIGHTS,
    bounds,
    entrywise,
    maybe_complex,
    strategy,
)


@strategy("elastic_net")
def elastic_net(draw):
    shape = draw(SHAPES)
    l1, l2 = draw(entrywise(shape, WEIGHTS)), draw(entrywise(shape, WEIGHTS))
    return lambda s: pp.ElasticNet(s * l1, l2), shape


@strategy("l1_box")
def l1_box(draw):
    shape = draw(SHAPES)
    weight, (lower, upper) = draw(entrywise(shape, WEIGHTS)), draw(bounds(shape))
    # An entry that is pinned to 0 must have 0 between its bounds.
    lower = np.where(weight == np.inf, np.minimum(lower, 0), lower)
    upper = np.where(weight == np.inf, np.maximum(upper, 0), upper)
    return lambda s: pp.L1Box(s * weight, s * lower, s * upper), shape


@strategy("huber_penalty")
def huber_penalty(draw):
    shape = draw(SHAPES)
    delta, weight = draw(entrywise(shape, POSITIVE)), draw(entrywise(shape, WEIGHTS))
    return lambda s: pp.HuberPenalty(s * delta, weight), shape


@strategy("positive_part")
def positive_part(draw):
    shape = draw(SHAPES)
    weight = draw(entrywise(shape, WEIGHTS))
    return lambda s: pp.PositivePart(s * weight), shape


@strategy("log_barrier")
def log_barrier(draw):
    shape = draw(SHAPES)
    weight = draw(entrywise(shape, SIZES))
    return lambda s: pp.LogBarrier(s * s * weight), shape  # Up to a constant, which no prox sees.


@strategy("negative_entropy", rescales=False)
def negative_entropy(draw):
    shape = draw(SHAPES)
    weight = draw(entrywise(shape, SIZES))
    return lambda s: pp.NegativeEntropy(weight), shape


@strategy("kl_divergence")
def kl_divergence(draw):
    shape = draw(SHAPES)
    reference, weight = draw(entrywise(shape, SIZES)), draw(entrywise(shape, SIZES))
    return lambda s: pp.KLDivergence(s * reference, s * weight), shape


@strategy("linear")
def linear(draw):
    shape = draw(SHAPES)
    c = draw(HALVES | maybe_complex(shape))
    return lambda s: pp.Linear(s * c), shape


@strategy("power_penalty", rescales=False)
def power_penalty(draw):
    p = draw(st.sampled_from([1.5, 3.0, 1.25, 2.5, 1.75, 4.0, 1.0, 2.0]))
    shape = draw(SHAPES)
    weight = draw(entrywise(shape, SIZES))
    return lambda s: pp.PowerPenalty(p, weight), shape
