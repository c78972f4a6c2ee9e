"""Sums of two operators that have a prox of their own."""

from typing import Any

from proxpgd._arrays import Array
from proxpgd._validate import EmptySet
from proxpgd.operators.base import Operator, mathematics_of
from proxpgd.operators.calculus.arithmetic import Regularized, Tilted
from proxpgd.operators.calculus.intersection import Intersection
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.penalties.elastic_net import ElasticNet
from proxpgd.operators.penalties.l1_box import L1Box
from proxpgd.operators.penalties.l1_norm import L1Norm
from proxpgd.operators.penalties.linear import Linear
from proxpgd.operators.penalties.squared_l2_norm import SquaredL2Norm
from proxpgd.operators.penalties.zero import Zero
from proxpgd.operators.sets.box import Box


def add(first: Any, second: Any, x: Array | None = None) -> Operator | None:
    """Return ``first + second`` for points like x, or None. Not all orders are known: try both."""
    try:
        return _sum(first, second, x)
    except EmptySet:  # Kept apart, the two let a solver show why they do not meet.
        return None


def _sum(first: Any, second: Any, x: Array | None) -> Operator | None:
    # Matched by mathematics and not by isinstance, as a subclass may stand for another function.
    own, kind = mathematics_of(first), mathematics_of(second)
    if kind is Zero or (kind is SquaredL2Norm and second.smoothness == 0):
        same: Operator = first
        return same
    if kind is SquaredL2Norm and isinstance(second.weight, float):
        return Regularized(first, second.weight)
    if kind is SquaredL2Norm and own is L1Norm:
        return ElasticNet(first.weight, second.weight)
    if kind is Linear:
        return Tilted(first, second.c)
    if own is L1Norm and kind is L1Norm:
        return L1Norm(first.weight + second.weight)
    if own is L1Norm and kind is Box:
        return L1Box(first.weight, second.lower, second.upper)
    if isinstance(first, ConvexSet) and isinstance(second, ConvexSet):
        return _exact_intersection(first, second, x)
    return None


def _exact_intersection(first: ConvexSet, second: ConvexSet, x: Array | None) -> Operator | None:
    try:
        both = Intersection(first, second)
        if both.exact and x is not None:  # A projection shows if it is empty.
            both._prox_stack(both._stack(both._clean("x", x)), 1.0)
    except ValueError:
        # The two may be disjoint, or one may take x flattened and the other in its own shape.
        # Either way a solver can keep them apart, and it checks each against x itself.
        return None
    return both if both.exact else None
