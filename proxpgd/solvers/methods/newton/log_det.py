"""Proximal Newton steps for ``<C, X> − w·log det X`` plus entrywise pieces: the graphical lasso.

They follow QUIC (Hsieh, Sustik, Dhillon and Ravikumar, 2014), with conjugate gradients between
the sweeps, which halve the time where there are fewer samples than variables. A badly conditioned
model is solved exactly. The variables are the upper triangle. No step depends on the units of the
rows and columns.
"""

from dataclasses import replace
from math import inf, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np

from proxpgd._arrays import EPS, Array, inner, norm
from proxpgd.kernels import Lazy
from proxpgd.linalg import routines
from proxpgd.linalg.congruence import Congruence
from proxpgd.linalg.line_search import ACCEPT, HALVE, line_search
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.solvers.iterate import Direction, InnerIterate, Iterate
from proxpgd.solvers.methods.base import Iterates
from proxpgd.solvers.methods.newton import faces
from proxpgd.solvers.methods.newton.subproblems import LARGEST_DENSE, Shown

if TYPE_CHECKING:
    from proxpgd.kernels.solve import congruence
else:
    congruence = Lazy("solve.congruence")

_MOST_STEPS, _MOST_SWEEPS = 200, 2000
# Up to this many entries, active sets are quicker than coordinate descent.
_SMALL = 100
_FEWEST_SWEEPS, _CG_STEPS, _FACE_TRIALS = 8, 8, 4
# Above this residual a certificate would fail, and it costs as much as several steps.
_NEAR = 1e-4
# Under this Newton decrement a full step is safe, as the function is self-concordant.
_SAFE = 0.2
# Coordinate descent solves a model to a share of its residual between these two.
_LOOSE_FORCING, _TIGHT_FORCING = 0.1, 1e-3


class LogDetNewton:
    """One run. The objective is divided by w throughout."""

    def __init__(self, problem: Problem, barrier: int, weight: float, pieces: Any) -> None:
        self._problem, self._barrier, self._weight = problem, barrier, weight
        self._order = n = len(problem.x0)
        self._rows, self._columns = at = np.triu_indices(n)
        self._counts = counts = np.where(at[0] == at[1], 1.0, 2.0)
        self._slope = counts / weight * (problem.start.gradient + problem.start.gradient.T)[at] / 2
        pieces = pieces.map(lambda field: field.reshape(n, n)[at])
        scaled = {
            name: counts / weight * getattr(pieces, name) for name in ("l1", "slope", "ridge")
        }
        self._pieces: Any = replace(pieces, **scaled)
        self._factorising = False

    @classmethod
    def prepare(cls, problem: Problem, point: Evaluation) -> "LogDetNewton | None":
        """Return the method, if the loss is linear and the other term is real and symmetric."""
        terms, shape = problem.terms, problem.x0.shape
        if len(terms) != 2 or len(shape) != 2 or problem.x0.dtype.kind == "c":
            return None
        if any(t.g is None or t.K is not None for t in terms) or problem.f.smoothness != 0:
            return None
        for j, term in enumerate(terms):
            if (weight := term.structure.log_det_weight) and (p := terms[1 - j].structure.pieces):
                fields = (
                    f.reshape(shape) for f in (p.lower, p.upper, p.l1, p.kink, p.slope, p.ridge)
                )
                if not p.rows and all(np.array_equal(field, field.T) for field in fields):
                    return cls(problem, j, weight, p)
        return None

    def iterates(self, start: Iterate) -> Iterates:
        """Yield iterates until they no longer improve, or none if there is no point to begin at."""
        u, before = min(self._starts(start.point.x), key=self._objective), inf
        if not (objective := self._objective(u)) < inf:
            return
        settled = False
        constant = Evaluation(self._problem, self._matrix(u)).objective - self._weight * objective
        for _ in range(_MOST_STEPS):
            X = self._matrix(u)
            lengths = np.sqrt(np.outer(X.diagonal(), X.diagonal()))
            inverse = routines.inv(X / lengths) / lengths
            hessian = Congruence((inverse + inverse.T) / 2, self._rows, self._columns)
            barrier = self._counts * hessian.W[self._rows, self._columns]
            gradient = self._slope - barrier
            y = faces.nearest_subgradient(self._pieces, u, gradient, np.empty(0))
            residual = norm((gradient + y) / np.sqrt(hessian.diagonal())) / sqrt(self._order)
            if not residual < inf:
                return
            iterate = self._iterate(X, y, residual)
            yield iterate._replace(final=settled, objective=constant + self._weight * objective)
            if settled:
                return

            index = np.flatnonzero(faces.inside(self._pieces, u) | (gradient + y != 0))
            error = 4 * EPS * (np.abs(self._slope) + np.abs(barrier))
            model = hessian.restrict(index), u[index], gradient[index], error[index]
            new = u.copy()
            new[index] = yield from self._solve(*model, index, residual, iterate)
            decrement = sqrt(abs(inner(new - u, hessian.apply(new - u))))
            if (found := self._search(u, new, gradient, objective, decrement)) is None:
                return
            # In exact arithmetic a small decrement falls much faster than this.
            settled = decrement == 0 or before / 2 < decrement < _TIGHT_FORCING**2
            (u, objective), before = found, decrement

    def _search(
        self, u: Array, new: Array, gradient: Array, objective: float, decrement: float
    ) -> tuple[Array, float] | None:
        """Return a point on the way from u at which the objective is lower, and its value."""
        promised = inner(gradient, new - u) + self._penalty(new) - self._penalty(u)

        def trial(share: float) -> tuple[float, tuple[Array, float] | None]:
            value = self._objective(point := new if share == 1 else u + share * (new - u))
            allowed = inf if decrement < _SAFE else objective + share * promised / 8
            return (ACCEPT, (point, value)) if value < allowed else (HALVE, None)

        return line_search(trial)

    def _starts(self, x: Array) -> list[Array]:
        """Return the caller's start, and the best diagonal matrix if there were no ridge."""
        p, diagonal = self._pieces, self._counts == 1
        slope = self._slope + p.slope + p.l1
        best = np.where(diagonal, 1 / np.where(slope > 0, slope, 1.0), 0.0)
        return [np.clip(u, p.lower, p.upper) for u in (x[self._rows, self._columns], best)]

    def _matrix(self, u: Array) -> Array:
        X = np.empty((self._order, self._order))
        X[self._rows, self._columns] = X[self._columns, self._rows] = u
        return X

    def _penalty(self, u: Array) -> float:
        p = self._pieces
        return inner(p.l1, np.abs(u - p.kink)) + inner(p.slope + p.ridge * u / 2, u)

    def _objective(self, u: Array) -> float:
        try:
            pivots = routines.cholesky(self._matrix(u)).diagonal()
        except np.linalg.LinAlgError:
            return inf
        value = inner(self._slope, u) + self._penalty(u) - 2 * float(np.log(pivots).sum())
        return value if abs(value) < inf else inf

    def _iterate(self, X: Array, y: Array, residual: float) -> Iterate:
        """Give the barrier the multiplier that cancels the gradient and that of the pieces."""
        point, own = Evaluation(self._problem, X), self._matrix(self._weight * y / self._counts)
        rest = -point.gradient - own
        size = norm(rest) or 1.0
        # If the other terms are not positive at X, the objective falls along its multiples.
        ray = Direction(X, ()) if inner(rest, X) >= 0 else None
        multipliers = (own, rest) if self._barrier else (rest, own)
        return Iterate(
            point,
            norm(X) / size,
            multipliers,
            residual=residual * size if residual <= _NEAR else inf,
            gradient_norm=size,
            ray=ray,
        )

    def _solve(
        self,
        hessian: Congruence,
        u: Array,
        gradient: Array,
        error: Array,
        index: Array,
        residual: float,
        shown: Iterate,
    ) -> Shown[Array]:
        """Minimise the model over some entries: by coordinate descent, unless that is too slow."""
        p, n = self._pieces.map(lambda field: field[index]), len(u)
        if n > (LARGEST_DENSE if self._factorising else _SMALL):
            fields = gradient + p.slope, hessian.diagonal(), p.ridge, p.l1, p.kink, p.lower, p.upper
            table, new, DW = np.stack(fields, axis=1), u.copy(), np.zeros_like(hessian.W)
            goal, sweeps = None, _MOST_SWEEPS
            if n <= LARGEST_DENSE:  # As many as take the time of a factorisation.
                sweeps = min(sweeps, n * (n + 500) // (20 * self._order + 1000))
            # Sweeps find the face, and share the time with conjugate gradients on it.
            interval = _FEWEST_SWEEPS + _CG_STEPS * self._order**2 // (6 * n)
            for count in range(1, sweeps + 1):
                moved = congruence.sweep(hessian.W, *hessian.entries, table, new, DW)
                goal = goal or min(max(residual, _TIGHT_FORCING), _LOOSE_FORCING) ** 2 * moved
                if moved <= max(goal, n * EPS**2):
                    return new
                if count % interval == 0:
                    new = _along_face(hessian, shown.point.x, p, u, gradient, new)
                    DW = hessian.half_product(new - u)
                yield InnerIterate(lambda: shown.point, shown.step, lambda: shown.multipliers)
            if n > LARGEST_DENSE:
                return new
            self._factorising = True
        return faces.ActiveSet(hessian).solve(p, u, gradient, error, faces.row_residuals(p, u))[0]


def _along_face(
    hessian: Congruence, X: Array, p: Any, u: Array, gradient: Array, v: Array
) -> Array:
    """Return a point of the face of v at which the model around u is lower, or else v."""
    if not (free := np.flatnonzero(faces.inside(p, v))).size:
        return v
    side = np.where(p.kinked, np.sign(v - p.kink), 0.0)
    slope = (gradient + hessian.apply(v - u) + p.slope + p.ridge * v + p.l1 * side)[free]
    lower = np.where(side > 0, np.maximum(p.lower, p.kink), p.lower)[free]
    upper = np.where(side < 0, np.minimum(p.upper, p.kink), p.upper)[free]
    face, ridge, new = hessian.restrict(free), p.ridge[free], v.copy()
    direction = face.solve_roughly(-slope, ridge, X, _CG_STEPS)

    def trial(share: float) -> tuple[float, Array | None]:
        new[free] = np.clip(v[free] + share * direction, lower, upper)
        move = (new - v)[free]
        fell = inner(slope + (face.apply(move) + ridge * move) / 2, move) < 0
        return (ACCEPT, new) if fell else (HALVE, None)

    return v if line_search(trial, trials=_FACE_TRIALS) is None else new
