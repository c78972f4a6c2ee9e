"""Norms and balls over groups of entries."""

from math import prod

import numpy as np
from hypothesis import strategies as st

import proxpgd as pp
from verify.strategies.parts import SHAPES, WEIGHTS, entrywise, strategy


def disjoint(draw, size):
    """Draw groups in one of their three forms, and count them."""
    form = draw(st.sampled_from(["blocks", "labels", "lists"]))
    if form == "blocks":
        block = draw(st.sampled_from([n for n in range(1, size + 1) if size % n == 0]))
        return block, size // block
    labels = draw(st.lists(st.sampled_from([0, 7, 2, -1]), min_size=size, max_size=size))
    if form == "labels":
        return labels, len(set(labels))
    lists = [np.flatnonzero(np.equal(labels, k))[::-1] for k in (7, 0, 2) if k in labels]
    return lists, len(lists)


def nested(draw, entries):
    """Draw a tree, in which a group may be missing or come twice."""
    groups = [entries] * draw(st.sampled_from([1, 1, 0, 2]))
    if len(entries) > 1 and draw(st.integers(0, 3)) < 3:
        split = draw(st.integers(1, len(entries) - 1))
        groups += nested(draw, entries[:split]) + nested(draw, entries[split:])
    return groups


@strategy("group_norm")
def group_norm(draw):
    shape = draw(SHAPES)
    groups, count = disjoint(draw, prod(shape))
    weight = draw(entrywise((count,), WEIGHTS))
    return lambda s: pp.GroupNorm(groups, s * weight), shape


@strategy("sparse_group_norm")
def sparse_group_norm(draw):
    shape = draw(SHAPES)
    groups, count = disjoint(draw, prod(shape))
    weight, l1 = draw(entrywise((count,), WEIGHTS)), draw(entrywise(shape, WEIGHTS))
    return lambda s: pp.SparseGroupNorm(groups, s * weight, s * l1), shape


@strategy("tree_norm")
def tree_norm(draw):
    shape = draw(SHAPES)
    groups = draw(st.permutations(nested(draw, draw(st.permutations(range(prod(shape)))))))
    weight = draw(entrywise((len(groups),), WEIGHTS))
    return lambda s: pp.TreeNorm(groups, s * weight), shape


def ball(draw, cls):
    shape, radius = draw(SHAPES), draw(WEIGHTS)
    groups, _ = disjoint(draw, prod(shape))
    return lambda s: cls(groups, s * radius), shape


@strategy("group_l1_ball")
def group_l1_ball(draw):
    return ball(draw, pp.GroupL1Ball)


@strategy("l1_inf_ball")
def l1_inf_ball(draw):
    return ball(draw, pp.L1InfBall)
