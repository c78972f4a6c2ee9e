"""The Jacobian of a total variation ``h(Kx)``, where each row of K is one difference.

The differences that are 0 stay 0, and join the entries into plateaus that move together. Any other
group of differences resists turning, with the curvature ``weight / length``.
"""

from typing import Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd._imports import sparse, sparse_linalg
from proxpgd.linalg import routines
from proxpgd.operators.derivatives.linearized import Map, Product

# Beyond this many plateaus, a factor would cost more than conjugate gradients do.
_MOST_FACTORISED = 10_000


class Plateaus:
    """One flattened prox x. ``groups`` numbers the norm that each row of K belongs to.

    ``cuts`` holds the step times the weight of each group. A length up to ``noise`` counts as 0.
    """

    def __init__(self, x: Array, K: Any, groups: Array, cuts: Array, noise: float) -> None:
        from scipy.sparse.csgraph import connected_components

        scale = float(np.abs(differences := K @ x).max(initial=0.0)) or 1.0
        lengths = scale * np.sqrt(np.bincount(groups, (differences / scale) ** 2, len(cuts)))
        turning = (lengths > noise) & (cuts < np.inf)
        inverse = 1 / np.where(turning, lengths, np.inf)
        ties = abs(K[np.flatnonzero((~turning & (cuts > 0))[groups])])
        count, self._labels = connected_components(ties.T @ ties, directed=False)
        self._sizes = np.bincount(self._labels, minlength=count).astype(float)
        # Row g holds the direction of group g.
        where = groups, np.arange(len(groups))
        self._units = sparse.csr_array(
            (differences * inverse[groups], where), (len(cuts), K.shape[0])
        )
        self._K, self._groups = K, groups
        self._curvatures = np.where(turning & (np.bincount(groups) > 1), cuts, 0.0) * inverse

    def jacobian(self, tolerance: float) -> Product:
        """Return the derivative in v. An iteration leaves at most this relative residual."""
        labels, sizes, curvatures = self._labels, self._sizes, self._curvatures
        if not curvatures.any():
            return lambda u: (np.bincount(labels, u.ravel()) / sizes)[labels]
        members = sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
        along = self._units @ (moves := self._K @ members)
        system = sparse.diags_array(sizes) + (
            moves.T @ sparse.diags_array(curvatures[self._groups]) @ moves
            - along.T @ sparse.diags_array(curvatures) @ along
        )
        if len(sizes) <= _MOST_FACTORISED:
            lu = routines.splu(sparse.csc_array(system), "MMD_AT_PLUS_A", 0.0)
            return lambda u: lu.solve(np.bincount(labels, u.ravel()))[labels]
        system = sparse.csr_array(system)
        inverse_diagonal = sparse.diags_array(1 / system.diagonal())

        def product(u: Array) -> Array:
            if not 0 < (size := np.abs(u).max()) < np.inf:
                return np.full(u.size, size * 0.0)
            sums = np.bincount(labels, u.ravel() / size)
            z, failed = sparse_linalg.cg(system, sums, rtol=tolerance, M=inverse_diagonal)
            if failed:
                raise np.linalg.LinAlgError("the system of the Jacobian is too badly conditioned")
            return np.asarray(size * z[labels])

        return product

    def slopes(self) -> Map:
        """Return the gradient of the function on these plateaus, as a map of the weights."""
        units, K = self._units, self._K
        return Map(lambda d: K.T @ (units.T @ d), lambda u: units @ (K @ u.ravel()))
