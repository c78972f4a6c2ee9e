"""Models whose columns are independent problems with one Hessian, as for many right-hand sides."""

from typing import TYPE_CHECKING, Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels import Lazy
from proxpgd.linalg.hessians import Diagonal, Hessian
from proxpgd.problem.problem import LARGEST_FACTORISED, Evaluation, Problem
from proxpgd.solvers.methods.newton import faces

if TYPE_CHECKING:
    from proxpgd.kernels.solve import active_set
else:
    active_set = Lazy("solve.active_set")

# Up to this order, a call from Python for each column would take longer than its solve. Above it,
# the guess at the face and the blocked factorisation of `faces.ActiveSet` are worth that call.
_LARGEST_BATCHED = 64


class IndependentColumns:
    """Solves the model of each column by active sets."""

    def __init__(self, problem: Problem, pieces: Any) -> None:
        self._problem, self._pieces = problem, pieces

    @classmethod
    def of(cls, problem: Problem, hessian: Hessian | None) -> "IndependentColumns | None":
        """Return the solver, if neither the Hessian nor the operator couples the columns."""
        shape, pieces = problem.x0.shape, problem.pieces
        if hessian is None or len(shape) != 2 or shape[0] > LARGEST_FACTORISED or shape[1] == 1:
            return None
        if not problem.convex or isinstance(hessian.shared_block(shape[1]), Diagonal | None):
            return None
        # A column becomes a row here, as the kernel takes one after the other.
        if pieces is not None and not pieces.rows:
            pieces = pieces.map(lambda field: field.reshape(shape).T)
            return cls(problem, pieces) if (pieces.ridge == pieces.ridge[0]).all() else None
        if pieces is None and (column := problem.g.structure.column_pieces) is not None:
            pieces = column.map(lambda field: np.broadcast_to(field, shape[::-1]))
            return cls(problem, pieces)
        return None

    def solve(self, point: Evaluation, hessian: Hessian) -> tuple[Array, Array] | None:
        """Return the minimiser of the model at a point, and the step to it."""
        x, pieces, g = np.ascontiguousarray(point.x.T), self._pieces, self._problem.g
        if (block := hessian.shared_block(len(x))) is None:
            return None
        if not np.isfinite(block.dense().diagonal()).all():
            return None
        new, step, _ = _ActiveSets(block).solve(
            pieces, x, point.gradient.T, point.gradient_error.T, faces.row_residuals(pieces, x)
        )
        if not np.isfinite(new := np.ascontiguousarray(new.T)).all():
            return None
        if pieces.rows and g.value(new) == np.inf:
            new = g.into_domain(new)
        return new, np.ascontiguousarray(step.T)


class _ActiveSets(faces.ActiveSet):
    """The last axis but one of each array counts the problems."""

    def _descend(
        self, q: Array, table: Array, A: Array, C: Array, residuals: Array, noise: Array, d: Array
    ) -> Array:
        (count, n), multipliers = q.shape, np.zeros((len(q), len(A)))
        table, A, C = (np.ascontiguousarray(array.swapaxes(0, 1)) for array in (table, A, C))
        residuals = np.ascontiguousarray(residuals.T).reshape(count, -1)
        each = q, table, A, C, residuals, noise, d
        if n > _LARGEST_BATCHED:
            for j, own in enumerate(zip(*each, strict=True)):
                multipliers[j] = super()._descend(*own)
            return multipliers.T
        self.damp_if_singular()
        budget = 400 * n**3 + 100_000
        for start in range(0, count, size := faces.BUDGET // (n**3 + 1000)):
            batch: Any = [array[start : start + size] for array in (*each, multipliers)]
            active_set.descend_each(self._M, self._listed, self._factor, budget, *batch)
        return multipliers.T
