"""Proximal Newton steps for ``<C, X> − w·log det X`` plus entrywise pieces: the graphical lasso.

They follow QUIC (Hsieh, Sustik, Dhillon and Ravikumar, 2014), with conjugate gradients between
the sweeps, which halve the time where there are fewer samples than variables. A badly conditioned
model is solved exactly. No step depends on the units of the rows and columns.

Kernels do all the work on entries. The factor and the inverse of X are left to LAPACK, which is
quicker at any order, needs no compiling, and can be cut short by a time limit.
"""

from functools import partial
from math import inf, log, sqrt
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from proxpgd._arrays import EPS, Array, inner, rough_norm
from proxpgd._deadline import poll
from proxpgd.kernels import Lazy
from proxpgd.linalg import dense_cholesky, routines
from proxpgd.linalg.hessians import Explicit
from proxpgd.linalg.line_search import ACCEPT, HALVE, line_search
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.solvers.iterate import Direction, InnerIterate, Iterate
from proxpgd.solvers.methods.base import Iterates
from proxpgd.solvers.methods.newton import faces
from proxpgd.solvers.methods.newton.subproblems import LARGEST_DENSE, Shown

if TYPE_CHECKING:
    from proxpgd.kernels.solve import congruence
    from proxpgd.kernels.solve import pieces as tables
else:
    congruence, tables = Lazy("solve.congruence"), Lazy("solve.pieces")

_MOST_STEPS, _FEWEST_ROUNDS, _MOST_ROUNDS = 200, 3, 120
# A run with more steps than this may have no minimum, so the driver sees each of them.
_USUAL_STEPS = 16
# Sweeps find the face. A round has this many, and then conjugate gradients on that face.
_SWEEPS = 8
# Above this residual a certificate would fail, and it costs as much as several steps.
_NEAR = 1e-4
# Under this Newton decrement a full step is safe, as the function is self-concordant.
_SAFE = 0.2
# Coordinate descent solves a model to a share of its residual between these two.
_LOOSE_FORCING, _TIGHT_FORCING = 0.1, 1e-3


class _Point(NamedTuple):
    """A definite matrix, with its Cholesky factor."""

    X: Array
    factor: Array
    log_det: float


class LogDetNewton:
    """One run. ``table`` is that of the pieces, and the objective is divided by w throughout."""

    def __init__(self, problem: Problem, barrier: int, weight: float, table: Array) -> None:
        self._problem, self._barrier, self._weight = problem, barrier, float(weight)
        self._table, self._costs = table, np.ascontiguousarray(problem.start.gradient)
        self._factorising, self._work = False, 0

    @classmethod
    def prepare(cls, problem: Problem, point: Evaluation) -> "LogDetNewton | None":
        """Return the method, if the loss is linear and the other term is real and symmetric."""
        terms, shape = problem.terms, problem.x0.shape
        if len(terms) != 2 or len(shape) != 2 or problem.x0.dtype.kind == "c":
            return None
        for j, term in enumerate(terms):
            other = terms[1 - j]
            if term.K is None and other.K is None and (weight := term.structure.log_det_weight):
                pieces = None if other.g is None else other.structure.pieces
                if pieces is None or pieces.rows or problem.f.smoothness != 0:
                    return None
                table = pieces.table
                return cls(problem, j, weight, table) if _is_symmetric(table, shape[0]) else None
        return None

    def iterates(self, start: Iterate) -> Iterates:
        """Yield iterates until they no longer improve, or none if there is no point to begin at."""
        if (at := self._start(start.point.x)) is None:
            return
        n, before, settled = len(at.X), inf, False
        size = n * (n + 1) // 2
        entries, model = np.empty((size, 2), np.intp), np.empty((size, congruence.FIELDS))
        M, stated = congruence.matrices(n), (self._table, self._costs, self._weight)
        for count in range(_MOST_STEPS):
            W, Y = dense_cholesky.lower_inverse(at.X, at.factor), np.empty((n, n))
            free, residual, outward = congruence.linearise(*stated, at.X, W, Y, M, entries, model)
            if not (residual := residual / sqrt(n)) < inf:
                return
            point = partial(Evaluation, self._problem, at.X)
            shown = InnerIterate(point, start.step, partial(self._multipliers, Y))
            # If the other terms are not positive at X, the objective falls along its multiples.
            state = at, Y, residual, outward <= 0
            whole = settled or outward <= 0 or count > _USUAL_STEPS or residual <= _NEAR
            yield self._whole(*state, settled) if whole else shown
            if settled:
                return

            own = entries[:free], model[:free]
            decrement = yield from self._solve(M, *own, residual, shown)
            if (at := _search(at, *own, decrement)) is None:
                if not whole:  # Another method goes on from the last whole iterate.
                    yield self._whole(*state, False)
                return
            # In exact arithmetic a small decrement falls much faster than this.
            settled = decrement == 0 or before / 2 < decrement < _TIGHT_FORCING**2
            before = decrement

    def _start(self, x: Array) -> _Point | None:
        """Return the better of the caller's start and a diagonal matrix."""
        n, table = len(x), self._table
        lower, upper = table[:2].reshape(2, n, n) if table.shape[1] > 1 else table[:2]
        slope = self._costs.diagonal() + table[tables.L1, :: n + 1] + table[tables.SLOPE, :: n + 1]
        best = np.zeros((n, n))  # It is the best diagonal matrix if there is no ridge.
        best.flat[:: n + 1] = self._weight / np.where(slope > 0, slope, self._weight)
        starts = [np.triu(x) + np.triu(x, 1).T, best] if np.count_nonzero(x) else [best]
        starts = [np.minimum(np.maximum(X, lower), upper) for X in starts]
        found = [at for X in starts if (at := _factorised(X)) is not None]
        if len(found) > 1:
            return min(found, key=lambda at: Evaluation(self._problem, at.X).objective)
        return found[0] if found else None

    def _multipliers(self, Y: Array) -> tuple[Array, Array]:
        """Give the barrier the multiplier that cancels the gradient and that of the pieces."""
        return (Y, -self._costs - Y) if self._barrier else (-self._costs - Y, Y)

    def _whole(self, at: _Point, Y: Array, residual: float, falls: bool, final: bool) -> Iterate:
        """Return an iterate for the driver to look at. It needs no polish to lie in both terms."""
        point, multipliers = Evaluation(self._problem, at.X), self._multipliers(Y)
        size = rough_norm(multipliers[self._barrier]) or 1.0
        pieces = self._problem.terms[1 - self._barrier].value_inside(at.X)
        plain = Iterate(
            point,
            point.size / size,
            multipliers,
            residual=residual * size if residual <= _NEAR else inf,
            gradient_norm=size,
            final=final,
            ray=Direction(at.X, ()) if falls else None,
            objective=point.loss + pieces - self._weight * at.log_det,
        )
        return plain._replace(polished=lambda: plain)

    def _solve(
        self, M: Array, entries: Array, model: Array, residual: float, shown: InnerIterate
    ) -> Shown[float]:
        """Minimise the model by sweeps, unless they are too slow. Return the Newton decrement."""
        n, size = M.shape[1] - 1, len(entries)
        DW = M[congruence.PRODUCT, :n, :n]
        if size > LARGEST_DENSE or not self._factorising:
            goal, rounds = 0.0, _MOST_ROUNDS
            share = min(max(residual, _TIGHT_FORCING), _LOOSE_FORCING) ** 2
            if size <= LARGEST_DENSE:  # As many as take the time of a factorisation.
                rounds = min(rounds, _FEWEST_ROUNDS + size * (size + 500) // (300 * n + 15_000))
            cost = 3 * n * size + n * n
            at_once = min(routines.LONGEST_KERNEL // cost + 1, _SWEEPS)
            for _ in range(rounds):
                self._work += _SWEEPS * cost
                congruence.expect(self._work + _FEWEST_ROUNDS * _SWEEPS * cost)
                for _ in range(0, _SWEEPS, at_once):
                    poll()
                    goal, solved = congruence.sweep(M, entries, model, share, goal, at_once)
                    if solved:
                        return _decrement(DW)
                yield shown
                places, vectors = np.empty((size, 3), np.intp), np.zeros((congruence.VECTORS, size))
                congruence.along_face(M, entries, model, goal, places, vectors)
            if size > LARGEST_DENSE:
                return _decrement(DW)
            self._factorising = True
        return _solve_exactly(M[congruence.INVERSE], entries, model)


def _is_symmetric(table: Array, n: int) -> bool:
    if table.shape[1] == 1:
        return True
    fields = table.reshape(-1, n, n) + 0.0  # Then equal numbers, and NaNs too, have equal bytes.
    return fields.tobytes() == fields.swapaxes(1, 2).tobytes()


def _decrement(DW: Array) -> float:
    return sqrt(abs(inner(DW, DW.T)))


def _factorised(X: Array) -> _Point | None:
    if (factor := dense_cholesky.factorise(X)) is None:
        return None
    log_det = 2 * sum(map(log, factor.diagonal().tolist()))
    return _Point(X, factor, log_det) if abs(log_det) < inf else None


def _solve_exactly(W: Array, entries: Array, model: Array) -> float:
    """Minimise the model by active sets, and return its decrement."""
    K, (i, j), fields = congruence, entries.T, np.ascontiguousarray(model.T)
    copies = np.where(i == j, 1.0, 2.0)
    first, second = W[i] * copies[:, None], W[j]
    H = first.take(i, axis=1) * second.take(j, axis=1)
    H += first.take(j, axis=1) * second.take(i, axis=1)
    H *= copies / 2
    error = 4 * EPS * (np.abs(fields[tables.SLOPE]) + np.abs(fields[K.BARRIER]))
    problem = fields[: K.BARRIER], fields[K.OLD], fields[K.BARRIER], error
    model[:, K.NEW] = faces.ActiveSet(Explicit(H)).minimise(*problem)[0]
    step = model[:, K.NEW] - fields[K.OLD]
    return sqrt(abs(inner(step, H @ step)))


def _search(at: _Point, entries: Array, model: Array, decrement: float) -> _Point | None:
    """Return a point on the way to the model's minimiser at which the objective is lower."""
    promised = 0.0

    def trial(share: float) -> tuple[float, _Point | None]:
        nonlocal promised
        change, tangent = congruence.move(entries, model, share, X := at.X.copy())
        promised = change + tangent if share == 1 else promised
        if not abs(change) < inf or (new := _factorised(X)) is None:
            return HALVE, None
        fell = decrement < _SAFE or change + at.log_det - new.log_det < share * promised / 8
        return (ACCEPT, new) if fell else (HALVE, None)

    return line_search(trial)
