"""Units for the variables and the rows of a problem with dense matrices, found from its data.

Other units for a row, a column or the objective change them in proportion, up to a common factor.
"""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from proxpgd._arrays import Array, norm, peak
from proxpgd.linalg import dense_cholesky
from proxpgd.problem.problem import Evaluation
from proxpgd.solvers.methods.conic.curvature import hessian_at
from proxpgd.solvers.methods.conic.envelopes import Envelope

_SWEEPS = 10


class Units(NamedTuple):
    """The unit of each variable, and of the rows of each envelope.

    ``squares`` is the diagonal of ``Σ KᵀK``, with each row in its unit.
    """

    variables: Array
    rows: list[Array]
    squares: Array

    @property
    def spread(self) -> float:
        """The largest ratio of two units, of variables or of rows."""
        units = np.concatenate([self.variables, *self.rows])
        return float(units.max() / units.min())

    def size(self, w: Array) -> float:
        """Return the norm of the variables."""
        return norm(w / self.variables)

    def slope(self, gradient: Array) -> float:
        """Return the norm of a gradient."""
        return norm(gradient.ravel() * self.variables)

    def length(self, ys: Sequence[Array]) -> float:
        """Return the norm of all the multipliers."""
        return norm(np.array([norm(y * unit) for y, unit in zip(ys, self.rows, strict=True)]))


def equilibrated(point: Evaluation, envelopes: Sequence[Envelope]) -> Units:
    """Return the units in which the loss at a point and the envelopes are of even size."""
    if (hessian := hessian_at(point.problem, point, 0.0)) is None:
        raise NotImplementedError
    curvatures = np.sqrt(np.abs(hessian.diagonal()))
    rows = [curvatures, np.where(curvatures > 0, 0.0, point.gradient.ravel())]
    for one in envelopes:
        for weights in one.weights():
            known = np.where(np.isfinite(weights), weights, 0.0)
            rows.append(known if one.K is None else np.sqrt(known**2 @ one.K**2))
    separable = [one.K for one in envelopes if one.separable and one.K is not None]
    variables = column_scales(np.abs(np.vstack([*rows, *separable])))
    units, squares = [], np.zeros(point.x.size)
    for one in envelopes:
        lengths = one.shared(variables if one.K is None else np.sqrt(one.K**2 @ variables**2))
        units.append(lengths := np.where(lengths > 0, lengths, peak(lengths) or 1.0))
        squares += lengths**-2 if one.K is None else lengths**-2 @ one.K**2
    return Units(variables, units, np.where(squares > 0, squares, variables**-2))


def column_scales(M: Array) -> Array:
    """Fit the logarithms of the entries by least squares (Curtis and Reid, 1972).

    That does not depend on the given units, but tiny entries mislead it. So sweeps that even out
    the mean squares of the rows and the columns follow.
    """
    M = np.where(inf > M, M, 0.0)
    M = M[np.count_nonzero(M, axis=1) > 1]
    used = (M > 0).astype(float)
    across, down = used.sum(axis=1), used.sum(axis=0)
    logs = np.log(np.where(M > 0, M, 1.0))
    laplacian = np.diag(down + 1e-9) - (used.T / across) @ used
    side = (logs.sum(axis=1) / across) @ used - logs.sum(axis=0)
    scales = np.exp(dense_cholesky.solve(dense_cholesky.factorise_shifted(laplacian), side))
    for _ in range(_SWEEPS):
        squares = np.square(M * scales)
        totals = (across / squares.sum(axis=1)) @ squares
        scales /= np.sqrt(np.divide(totals, down, out=np.ones(len(down)), where=totals > 0))
    return np.asarray(scales)
