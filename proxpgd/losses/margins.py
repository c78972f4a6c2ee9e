"""The margins of a likelihood, whose growth lowers it for ever and ever more slowly."""

from typing import NamedTuple

import numpy as np

from proxpgd._arrays import Array


class Margins(NamedTuple):
    """``factors·z[own] − z[rivals]``, of the predictions z flattened.

    The loss has a finite slope far out along a direction if that lowers no margin, and raises none
    that is ``held``. That slope is the margins' growth times their ``costs``, or else 0. If one
    with a positive gain grows, the loss is also strictly convex along the direction. Without
    costs, the part of the loss that a large margin could still shed is about ``gain·exp(−margin)``.
    """

    own: Array
    factors: Array
    gains: Array
    held: Array
    rivals: Array | None = None
    costs: Array | None = None

    def of(self, z: Array) -> Array:
        """Return the margins of some predictions."""
        own = self.factors * z.take(self.own)
        return np.asarray(own if self.rivals is None else own - z.take(self.rivals))

    def sizes(self, sizes: Array) -> Array:
        """Return the size of the terms of each margin, given that of each prediction's."""
        own = np.abs(self.factors) * sizes.take(self.own)
        return np.asarray(own if self.rivals is None else own + sizes.take(self.rivals))


def of_zeros(target: Array, weights: Array, rate: float = 1.0) -> Margins:
    """Return the margins of a loss that is ``exp(rate·z)`` at a target of 0, and else coercive."""
    rows = np.flatnonzero(weights)
    held = target[rows] > 0
    return Margins(rows, np.full(len(rows), -rate), np.where(held, 0.0, weights[rows]), held)
