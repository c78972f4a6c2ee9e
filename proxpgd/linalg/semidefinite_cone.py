"""The cone of symmetric positive semidefinite matrices. Each array here is a stack of matrices.

The scaling of Nesterov and Todd is ``D(Z) = W·Z·W``. In its basis G, with ``W = GGᵀ``, both S and Z
are the diagonal matrix of the ``values`` (Todd, Toh and Tütüncü, 1998).
`numpy.linalg.LinAlgError` says that a point has left the cone.
"""

from typing import NamedTuple

import numpy as np

from proxpgd._arrays import Array
from proxpgd.linalg import routines
from proxpgd.linalg.routines import matmul


class Scaling(NamedTuple):
    """``S = primal·primalᵀ`` and ``Z = dual·dualᵀ``, with ``primalᵀ·dual = diag(values)``."""

    primal: Array
    dual: Array
    values: Array

    def root(self, *, inverse: bool) -> Array:
        """Return a factor G of W, or one of its inverse."""
        return np.asarray((self.dual if inverse else self.primal) / np.sqrt(self.values)[:, None])


def symmetric(M: Array) -> Array:
    total: Array = M + M.mT
    total *= 0.5
    return total


def diagonal_of(M: Array) -> Array:
    """Return a view of the diagonals of a contiguous stack."""
    return M.reshape(-1, (n := M.shape[-1]) * n)[:, :: n + 1]


def scaling(S: Array, Z: Array) -> Scaling:
    primal, dual = routines.cholesky(S), routines.cholesky(symmetric(Z))
    product = matmul(dual.mT, primal)
    squares, right = routines.eigh(matmul(product.mT, product))
    if not squares.min() > 0:
        raise np.linalg.LinAlgError("the product of the slack and its complement is singular")
    values = np.sqrt(squares)
    return Scaling(
        matmul(primal, right), matmul(dual, matmul(product, right) / values[:, None]), values
    )


def step(at: Scaling, ds: Array, dz: Array, both: float | None) -> tuple[Array, float, float]:
    """Return the changes relative to S and Z, and the reciprocals of the longest steps inside.

    In the basis of a relative change, its matrix is the identity. If the two are known to add up to
    the multiple ``both`` of that, half of the work is spared.
    """
    changes = np.empty((2, *ds.shape))
    changes[1] = _relative(at.primal, at.values, symmetric(dz))
    if both is None:
        changes[0] = _relative(at.dual, at.values, ds)
        primal, dual = routines.eigvalsh(changes)[..., 0].tolist()
        return changes, -min(primal), -min(dual)
    values, changes[0] = routines.eigvalsh(changes[1]), -changes[1]
    diagonal_of(changes[0])[:] += both
    return changes, max(values[:, -1].tolist()) - both, -min(values[:, 0].tolist())


def _relative(factor: Array, values: Array, change: Array) -> Array:
    basis = factor / values[:, None]
    return np.asarray(matmul(basis.mT, matmul(change, basis)))


def centre(at: Scaling, ds: Array, dz: Array, mu: float) -> Array:
    """Return ``μ·Z⁻¹`` less Mehrotra's second-order term, given the changes of a `step`."""
    values = at.values
    weighted = matmul(ds * values[:, None], dz)
    target = (weighted + weighted.mT) / -(values[:, :, None] + values[:, None])
    diagonal_of(target)[:] += mu / (values * values)
    return np.asarray(matmul(at.primal, matmul(target, at.primal.mT)))


def contains(M: Array, slack: Array) -> bool:
    """Return whether the symmetric parts are semidefinite, once their diagonals gain some slack."""
    M = symmetric(M)
    diagonal = diagonal_of(M)
    diagonal += slack
    # A row of zeros is left out. Cholesky's test does not depend on the units of the others.
    diagonal[~M.any(axis=2)] = 1.0
    try:
        return bool(np.isfinite(routines.cholesky(M)).all())
    except np.linalg.LinAlgError:
        return False
