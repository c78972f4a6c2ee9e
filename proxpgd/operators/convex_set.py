"""`ConvexSet`: the indicator of a closed convex set."""

from math import prod

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, double, norm
from proxpgd.operators.indicator import Indicator
from proxpgd.operators.rounding import rounding


class ConvexSet(Indicator, abstract=True):
    """A closed convex set, as the function that is 0 on it and infinite outside.

    A subclass writes ``_project(v)``, ``_cvxpy_constraints(x)`` and, if it can, ``_support(y)``,
    each for one finite vector of doubles.
    """

    _generic_base = True

    def support(self, y: ArrayLike) -> float:
        """Return the largest ``Re <y, x>`` over the set, which may be infinite."""
        stack = self._finite_stack("y", y)
        if stack.size == 0:
            return 0.0
        with np.errstate(all="ignore"):
            return float(self._conjugate_stack(double(stack), rounding(stack)).sum())

    def diameter(self, shape: int | Shape | None = None) -> float:
        """Return an upper bound on the distance between two points of the set.

        It is exact for balls, boxes, simplices and flat sets, and infinite for an unbounded set.
        Otherwise it may be the diagonal of the bounding box, at two support values an entry.

        Parameters
        ----------
        shape
            The shape of a point. It is needed unless the parameters fix it, or it does not matter.
        """
        self._require_one_function()
        if shape is None:
            given = [getattr(self, name) for name in self._entrywise]
            shape = self._shape or np.broadcast_shapes(*map(np.shape, given)) or None
        if shape is None:
            if self._any_shape is None:
                raise ValueError(
                    f"the diameter of {type(self).__name__} depends on the shape; pass it"
                )
            shape = self._any_shape
        shape = tuple(_validate.integer("shape", n, 1) for n in np.atleast_1d(shape))
        self._check_point(shape)
        with np.errstate(all="ignore"):
            return float(self._diameter(shape))

    # A shape that stands for all, if the diameter is the same for every one that is not trivial.
    _any_shape: Shape | None = None

    def _support(self, y: Array) -> Array | float:
        raise NotImplementedError(f"{type(self).__name__} has no support function; define _support")

    def _conjugate(self, y: Array) -> Array | float:
        return self._support(y)

    def _diameter(self, shape: Shape) -> float:
        widths = []
        for entry in range(prod(shape)):
            for unit in (1, 1j) if self.accepts_complex else (1,):
                axis = unit * np.eye(1, prod(shape), entry).reshape(shape)
                widths.append(self.support(axis) + self.support(-axis))
                if widths[-1] == np.inf:
                    return np.inf
        return norm(np.array(widths))
