"""The proximal method of multipliers with semismooth Newton steps (Li, Sun and Toh, 2018).

It needs only the Jacobian of each prox, so it serves terms that have no conic form: barriers,
entropies, sorted and spectral norms. Its matrices are dense.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import zip_longest
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from proxpgd._arrays import EPS, Array, inner, norm
from proxpgd.linalg import kkt
from proxpgd.linalg.line_search import by_slope
from proxpgd.linalg.stacked import Stacked, dense
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.problem.terms import Term
from proxpgd.solvers.iterate import Direction, InnerIterate, Iterate
from proxpgd.solvers.methods.base import Iterates
from proxpgd.solvers.methods.conic.curvature import hessian_at
from proxpgd.solvers.methods.conic.method import STEP_OVERHEAD
from proxpgd.solvers.methods.conic.program import matrix_of

_LARGEST_ORDER, _MOST_ENTRIES = 3000, 3e7
_MOST_UPDATES, _MOST_STEPS, _PATIENCE = 100, 40, 5
# The multipliers are updated once Newton's decrement is this share of their squared move.
_ACCURACY = 0.03
# The step of the proxes shrinks by this factor over the Newton steps that the last update took.
_SHRINK = 20.0
# A step under this share of ‖x‖/‖y‖ would round away the multipliers.
_SHORTEST = 1e-6
# The first weight of the proximal term on x, beside that of the terms. It shrinks with the step,
# but must outweigh the noise of the Jacobians.
_PROXIMAL = 1e-6
# A residual under the first ends the method. Under the second it should halve with every update, so
# that an update which does not halve it counts against the method's patience.
_SOLVED, _NEAR = 1e-9, 1e-6
# The relative error of a prox that solves an equation.
_NOISE = 1e3 * EPS
# A row whose multiplier does not move gets this slope, whose reciprocal is finite.
_LEAST_SLOPE = 1e-300
# The times of a line search and of one product with a Jacobian, counted in steps of splitting.
_SEARCH_COST, _PRODUCT_COST = 6, 0.3


class _State(NamedTuple):
    """The augmented Lagrangian at a point: each prox's argument and result, and the multipliers."""

    point: Evaluation
    vs: list[Array]
    zs: list[Array]
    ys: list[Array]
    gradient: Array


@dataclass(frozen=True)
class SemismoothNewton:
    """The method for one problem. It ends when it can do no better."""

    problem: Problem

    @classmethod
    def prepare(cls, problem: Problem, point: Evaluation) -> "SemismoothNewton | None":
        """Return the method, if every term offers a Jacobian and dense matrices would fit."""
        x, terms = problem.x0, problem.terms
        fits = (
            x.size <= _LARGEST_ORDER and x.size * sum(t.zero.size for t in terms) <= _MOST_ENTRIES
        )
        offered = all(term.structure.has_jacobian for term in terms)
        suits = problem.convex and problem.exact and x.dtype.kind != "c"
        return cls(problem) if fits and offered and suits else None

    def cost_in_gradient_steps(self) -> int:
        """Return about how many steps of splitting take as long as one of these."""
        n, terms = self.problem.x0.size, self.problem.terms
        rows = sum(term.zero.size for term in terms if term.K is not None)
        products = sum(min(term.zero.size, n) for term in terms if not term.separable) / len(terms)
        factorisation = (n**3 / 6 + rows * n * n / 2) / kkt.BLAS_SPEEDUP
        arithmetic = factorisation / (STEP_OVERHEAD + 30 * (n + rows))
        return int(_SEARCH_COST + _PRODUCT_COST * products + arithmetic)

    @cached_property
    def _matrices(self) -> list[Array | None]:
        found = (matrix_of(term, _MOST_ENTRIES) for term in self.problem.terms)
        return [None if K is None else dense(K) for K in found]

    @cached_property
    def _system(self) -> kkt.System:
        """The rows are those of the separable terms. The Jacobians of the others go into P."""
        n, pairs = self.problem.x0.size, zip(self.problem.terms, self._matrices, strict=True)
        rows = [K for term, K in pairs if term.separable and K is not None]
        return kkt.Normal(Stacked(np.concatenate([np.zeros((0, n)), *rows]), None, n))

    def iterates(self, start: Iterate) -> Iterates:
        """Go on from an iterate of splitting, whose step weighs x against the multipliers."""
        with suppress(np.linalg.LinAlgError, NotImplementedError):
            yield from self._updates(start)

    def _updates(self, start: Iterate) -> Iterates:
        terms, point, step = self.problem.terms, start.point, start.step
        ys = [t.zero if y is None else y for t, y in zip_longest(terms, start.multipliers)]
        squares = sum(
            1.0 if K is None else np.square(K).sum(axis=0) / term.squared_scale
            for term, K in zip(terms, self._matrices, strict=True)
            if term.g is not None
        )
        squares = np.where(squares > 0, squares, 1.0)
        least, waited = inf, 0
        for _ in range(_MOST_UPDATES):
            weights = max(_PROXIMAL * (step / start.step) / start.step, _NOISE / step) * squares
            lagrangian = _Lagrangian(self.problem, self._matrices, point.x, ys, step, weights)
            at, count = lagrangian.at(point), 0
            while True:
                count += 1
                dx, dys = lagrangian.newton(at, self._system)
                before, slope = at, inner(at.gradient, dx)
                at = lagrangian.search(at, dx, slope)
                settled = -slope <= _ACCURACY * lagrangian.squared_move(at) + lagrangian.noise(at)
                if settled or at is before or count == _MOST_STEPS:
                    break
                yield InnerIterate(partial(self._feasible, at), start.step)
            size, dual_size = at.point.size, max(_length(terms, at.ys), at.point.slope)
            moves = [new - old for new, old in zip(at.ys, ys, strict=True)]
            error = max(
                step * _length(terms, moves) / (size or start.step * dual_size or inf),
                norm(lagrangian.proximal_slope(at.point.x)) / (dual_size or inf),
            )
            waited = 0 if error < least / 2 or (error > _NEAR and settled) else waited + 1
            # Where the terms have no common point, the error stays and the moves tend to a ray.
            ray = Direction(None, tuple(moves)) if _NEAR < 0.9 * least < error else None
            least = min(least, error)
            # Newton's own multipliers cancel the gradient to rounding, however short the step.
            guesses = tuple(y + dy for y, dy in zip(before.ys, dys, strict=True))
            final = error <= _SOLVED
            yield Iterate(self._feasible(at), start.step, guesses, final=final, ray=ray)
            if waited >= _PATIENCE or error <= EPS:
                return
            point, ys, shortest = at.point, at.ys, min(_SHORTEST * size / (dual_size or inf), step)
            step = max(step / min(max(_SHRINK / count, 0.5), 10.0), shortest)

    def _feasible(self, at: _State) -> Evaluation:
        return at.point if self.problem.g.g is None else Evaluation(self.problem, at.zs[0])


def _length(terms: tuple[Term, ...], ys: list[Array]) -> float:
    return sqrt(sum(term.squared_scale * inner(y, y) for term, y in zip(terms, ys, strict=True)))


@dataclass(frozen=True)
class _Lagrangian:
    """The loss, the Moreau envelope of each term at ``Kx + step·y``, and a proximal term."""

    problem: Problem
    matrices: list[Array | None]
    center: Array
    ys: list[Array]
    step: float
    weights: Array

    @cached_property
    def _steps(self) -> list[float]:
        return [self.step * term.squared_scale for term in self.problem.terms]

    def proximal_slope(self, x: Array) -> Array:
        return np.asarray(self.weights * (x - self.center).ravel()).reshape(x.shape)

    def at(self, point: Evaluation) -> _State:
        found = _State(point, [], [], [], np.array(point.gradient + self.proximal_slope(point.x)))
        for term, y, step in zip(self.problem.terms, self.ys, self._steps, strict=True):
            if not np.isfinite(v := np.asarray(term.apply(point.x) + step * y)).all():
                raise np.linalg.LinAlgError
            found.vs.append(v)
            found.zs.append(z := term.prox(v, step))
            found.ys.append((v - z) / step)
            np.add(found.gradient, term.adjoint(found.ys[-1]), out=found.gradient)
        return found

    def squared_move(self, at: _State) -> float:
        """Return how far x and the multipliers have moved, in the units of the objective."""
        moves = (
            t * inner(a - b, a - b) for t, a, b in zip(self._steps, at.ys, self.ys, strict=True)
        )
        return sum(moves) + inner(self.proximal_slope(at.point.x), at.point.x - self.center)

    def noise(self, at: _State) -> float:
        """Return the squared move that rounding alone would make."""
        return sum(_NOISE**2 * inner(v, v) / t for t, v in zip(self._steps, at.vs, strict=True))

    def newton(self, at: _State, system: kkt.System) -> tuple[Array, list[Array]]:
        """Return Newton's step, and the change in the multipliers that it predicts."""
        if (hessian := hessian_at(self.problem, at.point)) is None:
            raise NotImplementedError
        P, d, rows = np.array(hessian.dense()), self.weights + np.zeros(at.gradient.size), []
        parts = zip(self.problem.terms, self.matrices, at.vs, self._steps, strict=True)
        slopes = [_multiplier_slope(*part) for part in parts]
        for K, slope in zip(self.matrices, slopes, strict=True):
            if slope.ndim == 2:
                P += slope if K is None else K.T @ slope
            elif K is None:
                d += slope
            else:
                rows.append(slope)
        softness = 1 / np.maximum(np.concatenate([[], *rows]), _LEAST_SLOPE)
        system.factorise(P, d, kkt.without_cones(softness))
        dx, _ = system.solve(-at.gradient.ravel(), np.zeros(len(softness)))
        if not np.isfinite(dx).all():
            raise np.linalg.LinAlgError
        dys = []
        for K, slope, y in zip(self.matrices, slopes, at.ys, strict=True):
            dy = slope @ dx if slope.ndim == 2 else slope * (dx if K is None else K @ dx)
            dys.append(dy.reshape(y.shape))
        return dx.reshape(at.gradient.shape), dys

    def search(self, at: _State, dx: Array, first: float) -> _State:
        """Minimise along a step, whose slope at the start is ``first``."""

        def trial(share: float) -> tuple[float, _State]:
            if not (point := Evaluation(self.problem, np.asarray(at.point.x + share * dx))).finite:
                return -first, at
            return inner((new := self.at(point)).gradient, dx), new

        return by_slope(trial, first) or at


def _multiplier_slope(term: Term, K: Array | None, v: Array, step: float) -> Array:
    """Return the derivative of a term's multiplier in x, with as few products as it takes.

    For a separable term, return instead the diagonal of the derivative in ``Kx``.
    """
    jacobian = term.structure.jacobian(v, step)
    if term.separable:
        return np.asarray((1 - jacobian(np.ones(v.size))) / step)
    if K is not None and K.shape[1] < len(K):
        return np.asarray((K - np.transpose([jacobian(column) for column in K.T.copy()])) / step)
    slope = (np.eye(v.size) - np.transpose([jacobian(unit) for unit in np.eye(v.size)])) / step
    return np.asarray(slope if K is None else slope @ K)
