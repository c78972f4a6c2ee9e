"""`ConvexSet`: an operator whose function is the indicator of a set."""

from math import inf, sqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd._arrays import EPS, Array, double, norms
from proxpgd.operators.base import Expression, Model, Operator

# The error of a projection's arithmetic, relative to its data, for each √entry.
_ARITHMETIC = 32 * EPS


class ConvexSet(Operator):
    """A closed convex set, as the function that is 0 on it and infinite outside.

    A subclass writes ``_project(v)``, ``_cvxpy_constraints(x)`` and, if it can, ``_support(y)``,
    each for one finite vector of doubles.
    """

    # The size of the parameters that the projection adds to a point, which limits its accuracy.
    _magnitude: float = 0.0

    def project(self, v: ArrayLike, axis: int | None = None, out: Array | None = None) -> Array:
        """Return the point of the set that is nearest to ``v``. See `prox` for the arguments."""
        return self._run(v, 1.0, axis, out)

    def prox(
        self, v: ArrayLike, step: ArrayLike = 1.0, axis: int | None = None, out: Array | None = None
    ) -> Array:
        """Return the projection of ``v``, whatever the step. See `Operator.prox`."""
        if type(step) is not float or not 0.0 < step < inf:
            step = self._clean_step(step)
            if isinstance(step, np.ndarray):
                return self._run(v, step, axis, out)
        return self.project(v, axis, out)

    def contains(self, x: ArrayLike) -> bool:
        """Return whether ``x`` is within rounding, at its own precision, of a point of the set."""
        return self(x) == 0.0

    def support(self, y: ArrayLike) -> float:
        """Return the largest ``Re <y, x>`` over the set, which may be infinite."""
        stack = self._finite_stack("y", y)
        if stack.size == 0:
            return 0.0
        with np.errstate(all="ignore"):
            return float(self._each(self._support, double(stack)).sum())

    # What a subclass writes.

    def _project(self, v: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define _project(v)")

    def _support(self, y: Array) -> Array | float:
        raise NotImplementedError(f"{type(self).__name__} has no support function; define _support")

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        raise NotImplementedError(
            f"{type(self).__name__} has no cvxpy model; define _cvxpy_constraints(x)"
        )

    # What a subclass may refine.

    def _contains(self, x: Array, slack: Array) -> Array:
        """Return whether each point of a stack is in the set, to within its slack."""
        return norms(x - self._prox_stack(x, 1.0)) <= allowance(x, slack, self._magnitude)

    # The set as an operator.

    def _prox(self, v: Array, step: Any) -> Array:
        return self._project(v)

    def _value_stack(self, x: Array, slack: Array) -> Array:
        return np.where(self._contains(x, slack), 0.0, inf)

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        return cp.Constant(0.0), self._cvxpy_constraints(x)


def allowance(x: Array, slack: Array, magnitude: float = 0.0) -> Array:
    """Return the distance from each point that storage and arithmetic can account for."""
    relative = _ARITHMETIC * sqrt(x[0].size)
    return np.asarray(norms(slack) + norms(relative * x) + relative * magnitude)
