"""Operators that depend on the order of the entries."""

from math import prod

import numpy as np
from hypothesis import strategies as st

import proxpgd as pp
from proxpgd.testing.cases import arrays
from verify.strategies.parts import SHAPES, SIZES, WEIGHTS, strategy


@strategy("linf_norm")
def linf_norm(draw):
    weight = draw(WEIGHTS)
    return lambda s: pp.LinfNorm(s * weight), draw(SHAPES)


@strategy("max")
def maximum(draw):
    weight = draw(SIZES)
    return lambda s: pp.Max(s * weight), draw(SHAPES)


@strategy("sum_largest")
def sum_largest(draw):
    shape, weight = draw(SHAPES), draw(SIZES)
    k = draw(st.integers(1, prod(shape)))
    return lambda s: pp.SumLargest(k, s * weight), shape


@strategy("sorted_l1_norm")
def sorted_l1_norm(draw):
    shape = draw(SHAPES)
    weights = np.sort(draw(arrays((prod(shape),), draw(st.sampled_from([SIZES, WEIGHTS])))))[::-1]
    return lambda s: pp.SortedL1Norm(s * weights), shape


@strategy("monotone_cone")
def monotone_cone(draw):
    increasing = draw(st.booleans())
    return lambda s: pp.MonotoneCone(increasing=increasing), draw(SHAPES)


@strategy("log_sum_exp", rescales=False)
def log_sum_exp(draw):
    weight = draw(SIZES)
    return lambda s: pp.LogSumExp(weight), draw(SHAPES)
