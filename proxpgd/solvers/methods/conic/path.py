"""Mehrotra's predictor-corrector steps along the central path.

A row's optimality condition is ``r − softness·y = s₊ − s₋``. Each finite end of its slopes is a
*side*, with a slack ``s >= 0`` that is complementary to the distance ``z >= 0`` of y from that end.
So a kink, a bound and an equation all leave one diagonal entry in Newton's equations. The rows of a
cone are sides too, with s and ``z = −y`` in the cone.
"""

from math import inf, sqrt
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from proxpgd._arrays import EPS, Array
from proxpgd.kernels import Lazy
from proxpgd.linalg.cones import RowScaling
from proxpgd.linalg.line_search import ACCEPT, HALVE, line_search
from proxpgd.problem.problem import Evaluation
from proxpgd.solvers.methods.conic.finish import Solution
from proxpgd.solvers.methods.conic.newton import Equations

if TYPE_CHECKING:
    from proxpgd.kernels.solve import barrier
else:
    barrier = Lazy("solve.barrier")

_TO_BOUNDARY = 0.99
# A step may miss Newton's equations by this share of the residuals that it is to remove.
_ACCURACY, _MOST_CORRECTIONS = 1e-2, 6
# That is checked at every step under this error, and above it once in so many steps.
_DELICATE, _CHECK_EVERY = 1e-4, 3
# After a predictor step shorter than this, its second-order term is trusted only in proportion.
_SHORT = 1 / 3
# The rounding of a difference of gradients, relative to them.
_ROUNDING = 16 * EPS


class Variables(NamedTuple):
    """A point near the central path, or a step."""

    x: Array
    y: Array
    s: Array
    z: Array


class CentralPath:
    """The state of one run.

    ``error`` is how far the point is from optimal, and ``infeasibility`` the part of that which is
    due to the linear equations. ``sizes`` are those of x and y, in the program's units.
    """

    scaling: RowScaling

    def __init__(self, equations: Equations, correctors: int = 0) -> None:
        self.equations, self.program = equations, (p := equations.program)
        self._correctors = correctors
        self.best: Solution | None = None
        upper, lower = np.flatnonzero((p.most < inf) & ~p.in_cone), np.flatnonzero(p.least > -inf)
        self.rows, self.plain = (
            np.concatenate([upper, lower, p.cones.rows]),
            len(upper) + len(lower),
        )
        self.signs, self._starts = np.ones(len(self.rows)), self.plain + p.cones.starts
        self.signs[len(upper) : self.plain] = -1.0
        self._opposites = -self.signs
        self.degree, self._unchecked = self.plain + p.cones.count, 0

    def move(self, at: Variables, point: Evaluation) -> None:
        """Go to a point, and measure it."""
        p, (x, y, s, z), self.at, self.point = self.program, at, at, point
        gradient, r, (variables, rows) = p.gradient(point), p.residual(x, y), p.units
        self._dual, self._primal = (
            gradient + p.K.adjoint(y),
            barrier.scatter(s, self.rows, self._opposites, -r),
        )
        self._gap, violation = float(s @ z), float(y @ self._primal)
        rest = float(p.cost @ x + y @ (r + p.softness_of_value * y / 2 if p.is_soft else r))
        objective = p.loss(point) + rest - violation
        size, slope = barrier.peaks(x, gradient, variables)
        primal, dual_size = barrier.peaks(self._primal, y, rows)
        size, dual_size = max(size, p.least_sizes[0]), max(slope, dual_size, p.least_sizes[1])
        self.sizes, self.equations.ratio = (size, dual_size), size / dual_size
        dual = barrier.peaks(x, self._dual, variables)[1]
        self.residuals = primal / size, dual / dual_size
        self.infeasibility = max(self.residuals)
        gap = self._gap + abs(violation) + abs(float(x @ self._dual))
        self.error = max(gap / max(abs(objective), 1e-9 * size * dual_size), self.infeasibility)
        if self.best is None or self.error < self.best.error:
            self.best = Solution(x, y, self.error)

    def step(self) -> None:
        (x, y, s, z), p, eq = self.at, self.program, self.equations
        p.update_hessian(self.point)
        diagonal, axis, values = barrier.scaling(s, z, self.rows, self._starts, p.K.rows)
        self.scaling, target, mu = RowScaling(diagonal, p.cones, axis, values), -s, 0.0
        eq.factorise(self.scaling)
        if self._gap > 0:
            (_, _, ds, dz), primal, dual = self._direction(target, 1.0, inf)
            shrink = max(float((s + primal * ds) @ (z + dual * dz)) / self._gap, 0.0)
            mu = min(shrink, 1.0) ** 3 * self._gap / self.degree
            trust = min(1.0, primal / _SHORT, dual / _SHORT)
            target = barrier.corrector(s, z, ds, dz, mu, trust, self._starts, axis, values)
        enough, self._unchecked = inf, self._unchecked - 1
        if self._unchecked <= 0 or self.error < _DELICATE:
            residual = eq.scaled(self._dual, self._primal)
            floor = _ACCURACY * min(self.error, 1.0) * self.sizes[0]
            enough = _ACCURACY * max(sqrt(residual @ residual), floor)
        (dx, dy, ds, dz), primal, dual = self._centred(target, mu, enough)
        if enough < inf:
            self._unchecked = _CHECK_EVERY if eq.first_error < _ACCURACY * enough else 0
        if eq.error > enough / _ACCURACY and min(primal, dual) < 0.1 and eq.stabilise(10.0):
            return  # Rounding has spoilt the factorisation.
        share, point = self.damped(x, self.point, self._dual, primal * dx)
        primal, dual = share * primal, share * dual
        self.move(Variables(x + primal * dx, y + dual * dy, s + primal * ds, z + dual * dz), point)

    def _centred(self, target: Array, mu: float, enough: float) -> tuple[Variables, float, float]:
        """Lengthen a step by drawing the products that block it towards mu (Gondzio, 1996)."""
        (_, _, s, z), k = self.at, self.plain
        step, primal, dual = self._direction(target, _TO_BOUNDARY, enough)
        for _ in range(self._correctors):
            if min(primal, dual) > 0.95:
                break
            s_aim = s[:k] + min(1.0, 1.5 * primal + 0.2) * step.s[:k]
            products = s_aim * (z[:k] + min(1.0, 1.5 * dual + 0.2) * step.z[:k])
            target = target.copy()
            target[:k] += np.maximum(products.clip(mu / 10, 10 * mu) - products, -10 * mu) / z[:k]
            other = self._direction(target, _TO_BOUNDARY, enough)
            if other[1] + other[2] < 1.01 * (primal + dual):
                break
            step, primal, dual = other
        return step, primal, dual

    def _direction(
        self, target: Array, share: float, enough: float
    ) -> tuple[Variables, float, float]:
        """Return a step, and the primal and dual lengths that go this share to the boundary."""
        p, (_, _, s, z), sides = self.program, self.at, (self.rows, self.signs)
        b = barrier.scatter(target, *sides, self._primal)
        dx, dy = self.equations.solve(-self._dual, b, enough, _MOST_CORRECTIONS)
        dy[p.ignored] = 0.0
        _, _, axis, values = self.scaling
        ds, dz, primal, dual = barrier.direction(
            dy, target, s, z, *sides, self._starts, axis, values
        )
        if p.cones.count or not p.is_quadratic:
            primal = dual = max(primal, dual)
        return Variables(dx, dy, ds, dz), share / max(primal, share), share / max(dual, share)

    def damped(
        self, x: Array, start: Evaluation, slope: Array, dx: Array
    ) -> tuple[float, Evaluation]:
        """Shorten a step until the loss is finite, and curves not much more than Newton's model."""
        p, eq = self.program, self.equations
        if p.is_quadratic:
            return 1.0, p.point(x + dx)
        if not np.isfinite(dx).all():
            raise np.linalg.LinAlgError
        change, D = p.K.apply(dx), eq.D.diagonal
        model = float(dx @ eq.hessian_times(dx) + change @ np.where(D > 0, change / D, 0.0))
        noise = (start.gradient_error + _ROUNDING * np.abs(start.gradient)).ravel()
        allowed = 1.5 * max(model, abs(float(slope @ dx))) + noise @ abs(dx[: p.n])

        def trial(share: float) -> tuple[float, tuple[float, Evaluation] | None]:
            point = p.point(x + share * dx)
            if point.finite and (point.gradient - start.gradient).ravel() @ dx[: p.n] <= allowed:
                return ACCEPT, (share, point)
            return HALVE, None

        return line_search(trial) or (0.0, start)
