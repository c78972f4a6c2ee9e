"""Newton's equations for a program, solved with a factorisation that has proximal terms.

Those terms make the matrix regular (Friedlander and Orban, 2012), so dependent rows and flat
directions need no treatment. Generalised conjugate residuals then take them out of the solution.
"""

from copy import copy
from math import inf, sqrt

import numpy as np

from proxpgd._arrays import Array
from proxpgd.linalg import kkt
from proxpgd.linalg.cones import RowScaling
from proxpgd.solvers.methods.conic.program import Program

# The relative weights of the proximal terms: the least, the first and the largest.
_LEAST, _FIRST, _LARGEST = 1e-20, 1e-9, 1e-5
_NO_ROWS = np.zeros(0, int)


class Equations:
    """``H·dx + Kᵀdy = a`` and ``K·dx − D·dy = b``.

    ``ratio`` is the size of x over that of the multipliers, both in the program's units.
    ``first_error`` and ``error`` are those of the last solution, before and after its corrections.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.ratio, self.weights = program, 1.0, np.full(2, _FIRST)
        self.system = kkt.cheapest(program.hessian.matrix, program.K, program.cones)
        # The program's units, and the powers of them that each factorisation needs.
        self._powers: tuple[tuple[Array, Array], Array, Array, Array] | None = None

    def of(self, program: Program) -> "Equations":
        """Return the equations of a program with the same matrices. They share their storage."""
        new = copy(self)
        new.program = program
        return new

    def factorise(self, D: RowScaling, more: Array | None = None, off: Array = _NO_ROWS) -> None:
        """Add the rows' softness to D, and factorise with ``more`` on its diagonal.

        The rows ``off`` are left out of the equations, and their multipliers stay as they are.
        """
        program, units = self.program, self.program.units
        if self._powers is None or self._powers[0] is not units:
            self._powers = units, units[0] ** 2, units[1] ** 2, 1 / units[1]
        _, variable_squares, row_squares, row_inverses = self._powers
        self.D, self._off = D.plus(np.minimum(program.softness, 1e150)), off
        self._scales = self.ratio * units[0], row_inverses
        while True:
            self._primal = self.weights[0] / self.ratio / variable_squares
            self._dual = self.weights[1] * self.ratio * row_squares
            if more is not None:
                self._dual += more
            d = self._primal.copy()
            d[: program.n] += program.hessian.diagonal
            try:
                return self.system.factorise(program.hessian.matrix, d, self.D.plus(self._dual))
            except np.linalg.LinAlgError:
                if not self.stabilise():
                    raise

    def reset(self) -> None:
        self.weights = np.full(2, _FIRST)

    def stabilise(self, factor: float = 100.0) -> bool:
        """Raise the proximal weights, unless they are at their limit."""
        before, self.weights = self.weights, np.minimum(factor * self.weights, _LARGEST)
        return bool((self.weights > before).any())

    def hessian_times(self, v: Array) -> Array:
        """Multiply by the part of the Hessian that is not among the rows."""
        n, (diagonal, matrix, _), product = self.program.n, self.program.hessian, np.zeros(len(v))
        product[:n] = diagonal * v[:n] if matrix is None else diagonal * v[:n] + matrix @ v[:n]
        return product

    def scaled(self, a: Array, b: Array) -> Array:
        """Return a right-hand side as one vector, in the units of x."""
        return np.concatenate([a * self._scales[0], b * self._scales[1]])

    def solve(self, a: Array, b: Array, enough: float, steps: int) -> tuple[Array, Array]:
        """Solve with at most this many corrections, until the scaled error is small enough."""
        (x, y), n = self._precondition(a, b), len(a)
        self.error = 0.0
        if enough == inf:
            return x, y
        wanted = self.scaled(a, b)
        residual = wanted - self._times(x, y)
        self.first_error = error = sqrt(residual @ residual)
        if error > enough and not len(self._off):
            self._rebalance(x, y, residual)
        basis: list[tuple[Array, Array, Array]] = []
        while error > enough and len(basis) < steps:
            u, v = self._precondition(
                residual[:n] / self._scales[0], residual[n:] / self._scales[1]
            )
            product = self._times(u, v)
            for old in basis:
                share = product @ old[2]
                u, v, product = u - share * old[0], v - share * old[1], product - share * old[2]
            if not 0 < (length := sqrt(product @ product)) < inf:
                break
            basis.append((u / length, v / length, product := product / length))
            share = product @ residual
            residual, before = residual - share * product, error
            if (error := sqrt(residual @ residual)) > 0.9 * before:
                break
            x, y = x + share / length * u, y + share / length * v
        self.error = error
        return x, y

    def _precondition(self, a: Array, b: Array) -> tuple[Array, Array]:
        x, y = self.system.solve(a, b)
        if len(self._off):
            y[self._off] = 0.0
        return x, y

    def _times(self, x: Array, y: Array) -> Array:
        b = self.program.K.apply(x) - self.D.apply(y)
        b[self._off] = 0.0
        return self.scaled(self.hessian_times(x) + self.program.K.adjoint(y), b)

    def _rebalance(self, x: Array, y: Array, residual: Array) -> None:
        """Move the proximal weights towards where their error equals that of rounding."""
        proximal = self.scaled(self._primal * x, -self._dual * y)
        rounding = np.linalg.norm(residual - proximal)
        errors = np.array([np.linalg.norm(part) for part in np.split(proximal, [len(x)])])
        factors = np.clip(np.sqrt((rounding + 1e-300) / (errors + 1e-300)), 0.03, 10.0)
        if rounding < errors.max():
            factors = np.minimum(factors, 1.0)
        self.weights = np.clip(self.weights * np.nan_to_num(factors, nan=10.0), _LEAST, _LARGEST)
