"""An interior-point run on a program, whose kernel asks Python for the loss."""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from proxpgd._arrays import EPS, Array
from proxpgd.kernels.solve.program import ending, equations, interior_point, memory, run
from proxpgd.linalg.line_search import ACCEPT, HALVE, line_search
from proxpgd.operators.conic import real_parts
from proxpgd.problem.problem import Evaluation
from proxpgd.solvers.methods.conic.program import Program

# The rounding of a difference of gradients, relative to them.
_ROUNDING = 16 * EPS
# So many centring steps give x and the multipliers about as many digits as the gap has.
_CENTRINGS = 3


class Solution(NamedTuple):
    """Variables and multipliers, and their relative error in the optimality conditions."""

    x: Array
    y: Array
    error: float


class CentralPath:
    """One run. It takes over the workspace, which programs with the same matrices share."""

    def __init__(self, program: Program, correctors: int = 0) -> None:
        self.program, (variables, rows), self.w = program, program.units, (w := program.core.w)
        w.cost[:], w.offset[:], w.softness[:] = program.cost, program.offset, program.softness
        w.least[:], w.most[:], w.ignored[:] = program.least, program.most, 0
        w.ignored[program.ignored], w.curvatures[:] = 1, program.curvatures
        w.variable_units[:], w.row_units[:] = variables, rows
        w.hessian_diagonal[: program.n] = program.hessian.diagonal
        w.is_external, w.is_curved, w.correctors = True, not program.is_quadratic, correctors
        w.least_size, w.least_dual_size, w.best_error = *program.least_sizes, inf
        w.is_embedded, w.is_sharp = program.is_embedded, program.is_sharp
        w.centrings = _CENTRINGS if len(program.cones.all_rows) else 1
        equations.reset(w)
        # The latest points at which the loss was asked for, and where the Hessian was taken.
        self._recent: list[Evaluation] = []
        self._curved_at: Evaluation | None = None

    @property
    def at(self) -> Solution:
        return Solution(self.w.x.copy(), self.w.y.copy(), self.w.error)

    @property
    def best(self) -> Solution | None:
        w = self.w
        return (
            Solution(w.best_x.copy(), w.best_y.copy(), w.best_error) if w.best_error < inf else None
        )

    def cold(self, point: Evaluation) -> Iterator[Solution | None]:
        """Yield None after each factorisation, or in its place a solution that is worth a check."""
        p, w, self._recent = self.program, self.w, [self.program.own(point)]
        w.x[: p.n], w.x[p.n :] = real_parts(point.x), 0.0
        has_begun = p.core.call(run.COLD, loss=self._answer)
        p.least_sizes = w.least_size, w.least_dual_size
        first = ending.FIRST if p.is_embedded else interior_point.FIRST_FINISH
        if has_begun:
            yield from self._follow(interior_point.PATIENCE, first)

    def warm(self, near: Solution, patience: int, finish_at: float) -> Iterator[Solution | None]:
        """Do as `cold` does, from near the solution of a similar problem."""
        if self._point(near.x).finite:
            self.w.found_x[:], self.w.found_y[:] = near.x, near.y
            self.program.core.call(run.WARM, loss=self._answer)
            yield from self._follow(patience, finish_at)

    def _follow(self, patience: int, finish_at: float) -> Iterator[Solution | None]:
        p, w = self.program, self.w
        interior_point.begin(w, patience, finish_at)
        while (event := p.core.call(run.ADVANCE, loss=self._answer)) != memory.ENDED:
            if event == memory.STEPPED:
                yield None
            else:
                y = np.where(p.in_cone, w.found_y, np.clip(w.found_y, p.least, p.most))
                yield Solution(w.found_x.copy(), y, w.found_error)

    def _point(self, x: Array) -> Evaluation:
        key = x[: self.program.n].tobytes()
        known = next((point for point in self._recent if point.x.tobytes() == key), None)
        if known is None:
            self._recent = [known := self.program.point(x), *self._recent[:2]]
        return known

    def _answer(self, request: int, source: Array, target: Array) -> bool:
        p, w, point = self.program, self.w, self._point(source)
        if request == memory.EVALUATE:
            target[: p.size], w.loss = p.gradient(point), p.loss(point)
            return p.is_quadratic or point.finite
        if request == memory.CURVE:
            if point is self._curved_at:
                return False
            p.update_hessian(point)
            w.hessian_diagonal[: p.n], w.softness[:] = p.hessian.diagonal, p.softness
            self._curved_at = point
            return True
        if not np.isfinite(dx := target[: p.n]).all():
            return False
        w.share = self._damped(point, source[: p.n], dx)
        return True

    def _damped(self, start: Evaluation, x: Array, dx: Array) -> float:
        """Shorten a step until the loss is finite, and curves not much more than Newton's model."""
        noise = (start.gradient_error + _ROUNDING * np.abs(start.gradient)).ravel()
        noise = noise if len(noise) == len(dx) else noise.repeat(2)
        allowed = 1.5 * self.w.model + noise @ abs(dx)

        def trial(share: float) -> tuple[float, float | None]:
            point = self._point(x + share * dx)
            if point.finite and real_parts(point.gradient - start.gradient) @ dx <= allowed:
                return ACCEPT, share
            return HALVE, None

        return line_search(trial) or 0.0
