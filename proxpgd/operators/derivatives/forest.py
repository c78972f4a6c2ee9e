"""The Jacobian of a sum of norms over nested groups, by one sweep up the tree and one down."""

import numpy as np

from proxpgd._arrays import Array, flat
from proxpgd._imports import sparse
from proxpgd.linalg import routines
from proxpgd.operators.derivatives.jacobians import on_rows
from proxpgd.operators.derivatives.linearized import (
    IDENTITY,
    Linearized,
    Map,
    Product,
    gathering,
    scaling,
)
from proxpgd.operators.group_lengths import group_lengths


class Forest:
    """The nodes of every point of a stack, of which children come before their parents.

    From the leaves up, the prox shortens each node from its length *before* to that *after*. Both
    follow from x, as the factors of a node and all above it multiply to ``1 / (1 + Σ cut / ‖x‖)``.
    """

    def __init__(self, at: Linearized, labels: Array, parents: Array, weights: Array) -> None:
        self._x, count = flat(at.x), len(parents)
        self._entries, self._parents = gathering(labels, count), parents
        self._lengths = group_lengths(at.x, labels, count, parents)
        self._cuts = np.broadcast_to(at.step * weights, self._lengths.shape)
        self._inverse = 1 / np.where(self._lengths > 0, self._lengths, np.inf)
        self._upward = self._sweep(np.ones(self._lengths.shape))

    def jacobian(self) -> Product:
        """Return the derivative in v."""
        x, entries, upward = self._x, self._entries, self._upward
        cut_off = (self._lengths == 0) & (self._cuts > 0)
        own = np.where(self._lengths > 0, self._cuts, 0.0) * self._inverse
        total = 1 + upward.pull(own)
        above = 1 + gathering(self._parents, own.shape[1]).push(total - 1)
        factors = (entries.push(upward.pull(1.0 * cut_off)) == 0) / (1 + entries.push(total - 1))
        after = self._lengths * above
        # A node's length changes by its own entries' part, and its children's in proportion.
        parent_before = gathering(self._parents, own.shape[1]).push(self._lengths * total)
        lengthen = self._sweep(after / np.where(parent_before > 0, parent_before, np.inf))
        units = x * entries.push(self._inverse)
        gains = own / (above * total) * self._inverse

        def product(u: Array) -> Array:
            changes = lengthen.push(entries.pull(units * u))
            return np.asarray(factors * u + x * entries.push(upward.pull(gains * changes)))

        return on_rows(product)

    def slopes(self) -> Map:
        """Return the gradient of the function, as a linear map of the weights of the nodes."""
        return scaling(self._x) @ self._entries @ self._upward.T @ scaling(self._inverse)

    def _sweep(self, shares: Array) -> Map:
        """Return the map that adds a share of each node's total to its parent's."""
        points, count = shares.shape
        if (self._parents < 0).all():
            return IDENTITY
        children = np.flatnonzero(np.tile(self._parents >= 0, points))
        above = children - children % count + self._parents[children % count]
        edges = sparse.csc_array((shares.ravel()[children], (above, children)), (shares.size,) * 2)
        # The matrix is triangular as it stands, so its factors are itself and the identity.
        lu = routines.splu(sparse.eye_array(shares.size, format="csc") - edges, "NATURAL", 0.0)
        return Map(
            lambda d: lu.solve(d.ravel()).reshape(d.shape),
            lambda u: lu.solve(u.ravel(), "T").reshape(u.shape),
        )
