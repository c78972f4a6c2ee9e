"""Answers to the next problems of a path, found on the columns that screening keeps.

The kept columns, their Gram matrix and the factor of the last face serve for as long as no other
column is wanted. Screening is a guess, after the strong rules of Tibshirani et al. (2012), so the
answers are only proposals. One pass over all the data gives their gradients, for the certificate.
"""

from collections.abc import Generator
from math import inf, isfinite, prod
from typing import Any, TypeVar

import numpy as np

from proxpgd._arrays import EPS, Array, Shape, norm
from proxpgd.losses.oracles import Embedded
from proxpgd.solvers.methods import coordinates, faces
from proxpgd.solvers.methods.subproblems import (
    LARGEST_DENSE,
    SMALL,
    columns_of,
    embed,
    lengths_of,
)
from proxpgd.solvers.methods.working_sets import Separation
from proxpgd.solvers.problem import Point

T = TypeVar("T")

# Screening keeps this many times the columns that are wanted, so that the choice lasts a while.
_GROWTH, _SPARE = 1.3, 50
# Problems are too far ahead if they want more than this many times the columns in use, plus some.
_WIDEST, _ALWAYS = 3, 300
_MOST_STEPS, _MOST_PASSES = 20, 3000
# A Gram matrix is formed anew once a step with the old one leaves this share of the residual.
_STALE = 0.03
# The share of the residual that is left in a model of a loss that is not quadratic.
_FORCING = 1e-4
# A relative residual that stops falling under this is taken to be rounding.
_NOISE = 1e-12
_ROUNDING = 64 * EPS
_NO_ROWS = np.empty(0), np.empty(0)


def applies(separation: Separation) -> bool:
    """Return whether its problem could be solved ahead."""
    problem = separation.problem
    real = problem.x0.dtype.kind == "f" and problem.f.convex and problem.f.smooth
    return real and problem.g.has_value and (separation.has_formula or problem.pieces is not None)


class Lookahead:
    """What a path carries along. ``accuracy`` is the relative residual that it aims for."""

    def __init__(self, accuracy: float) -> None:
        self._accuracy, self._index = accuracy, np.empty(0, np.intp)
        self._lengths: Any = None
        # The answers before the latest one, from the most recent back.
        self._earlier: list[Array] = []
        self._oracle: Any = None
        self._columns: Any = None
        self._exact: faces.ActiveSet | None = None
        self._multipliers = np.empty(0)

    def propose(self, separations: list[Separation], last: Point) -> list[tuple[Point, float, int]]:
        """Return a point, a step length and the steps taken, for as many problems as it can.

        They share their loss, and ``last`` answers the problem before them.
        """
        if self._lengths is None:
            if (hessian := last.hessian()) is None:
                return []
            self._lengths = lengths_of(hessian)
        separations = self._screen(separations, last)
        if not separations:
            return []
        index, shape, found = self._index, last.x.shape, []
        zeros, x = np.zeros(last.x.size), last.x.ravel()[index]
        self._reference = x, last.gradient.ravel()[index]
        earlier = [one[index] for one in self._earlier]
        for separation in separations:
            if (solved := self._solve(separation, x, earlier)) is None:
                break
            earlier, (x, step, count) = [x, *earlier[:1]], solved
            found.append((x, separation.problem, step, count))
        if not found:
            return []
        self._earlier = [embed(zeros, index, one) for one in earlier]
        predictors = self._oracle.predictors([x for x, *_ in found])
        points = [
            Point(problem, embed(zeros, index, x).reshape(shape), predictor)
            for (x, problem, *_), predictor in zip(found, predictors, strict=True)
        ]
        Point.differentiate(points)
        return [(point, one[2], one[3]) for point, one in zip(points, found, strict=True)]

    def step_back(self) -> None:
        """Note that a proposal has failed, so the answers after it say nothing of the trend."""
        self._earlier = []

    def forget(self) -> None:
        """Start afresh, after proposals have failed twice."""
        self._earlier, self._exact, self._columns = [], None, None

    def _screen(self, separations: list[Separation], last: Point) -> list[Separation]:
        """Keep the columns that the last of these would take in, or that fewer of them would."""
        x, gradient = last.x.ravel(), last.gradient.ravel()
        while len(self._index) < x.size:
            final = separations[-1]
            rows = 0 if final.pieces is None else len(final.pieces.rows)
            multipliers = self._multipliers if len(self._multipliers) == rows else np.zeros(rows)
            scores = final.scores(x, gradient, self._lengths, multipliers)
            scores[x != 0] = inf
            used = np.count_nonzero(scores == inf)
            # A constraint that loosens takes in entries that do not want to move yet.
            wanted = 2 * used + _SPARE if rows else np.count_nonzero(scores > 0)
            if wanted > _WIDEST * used + _ALWAYS:
                if not (separations := separations[: len(separations) // 2]):
                    break
                continue
            kept = np.count_nonzero(scores[self._index] > 0) == np.count_nonzero(scores > 0)
            size = int(_GROWTH * wanted) + _SPARE
            if rows or not kept or len(self._index) > 2 * size or self._oracle is None:
                index = final.best(scores, size if 2 * size < x.size else x.size)
                self._keep(_whole_rows(final, index, last.x.shape), last)
            break
        return separations

    def _keep(self, index: Array, last: Point) -> None:
        whole, shape = last.problem.oracle, last.x.shape
        self._index, self._oracle = index, whole.restrict(index, shape)
        self._oracle = self._oracle or Embedded(whole, index, shape)
        self._exact = self._columns = None

    def _linearise(self, x: Array, predictor: Any, pieces: Any) -> bool:
        """Take the Hessian here, choose how to solve with it, and return whether there is a way."""
        hessian, n = self._oracle.hessian(x, predictor, 0.0), len(x)
        self._columns = H = None if hessian is None else columns_of(hessian, n)
        self._exact = None
        if H is None:
            return False
        if pieces is not None and n <= LARGEST_DENSE:
            dense = isinstance(H.B, np.ndarray) and H.outputs == 1
            if self._oracle.quadratic or pieces.rows:
                pays = dense or n <= SMALL
            else:
                pays = dense and not H.squared
            self._exact = faces.ActiveSet(hessian) if pays else None
        return True

    def _solve(
        self, separation: Separation, x: Array, earlier: list[Array]
    ) -> tuple[Array, float, int] | None:
        """Take full Newton steps, for as long as they converge."""
        index, oracle = self._index, self._oracle
        problem, pieces = separation.problem, separation.pieces
        own = None if pieces is None else pieces.map(lambda field: field[index])
        rows = own is not None and bool(own.rows)
        if problem.g.convex and not rows and not (oracle.quadratic and self._exact):
            x = _extrapolated(x, earlier)
        if own is not None:
            x = np.minimum(np.maximum(x, own.lower), own.upper)
        zeros, part, step, last = np.zeros(problem.x0.size), None, 1.0, inf

        def penalty(x: Array) -> float:
            return problem.penalty(embed(zeros, index, x).reshape(problem.x0.shape))

        for count in range(1, _MOST_STEPS):
            fresh = self._columns is None or (self._columns.squared and not oracle.quadratic)
            predictor = oracle.predictor(x) if fresh or not oracle.quadratic else None
            if fresh and not self._linearise(x, predictor, own):
                return None
            if oracle.quadratic:
                gradient = self._reference[1] + self._columns.apply(x - self._reference[0])
            else:
                gradient = oracle.gradient(oracle.evaluate(x, predictor)[1])
            if not isfinite(goal := self._accuracy * norm(gradient / self._lengths[index])):
                return None
            if self._exact is not None and own is not None:
                room = faces.row_residuals(pieces, embed(zeros, index, x)) if rows else _NO_ROWS
                error = _ROUNDING * np.abs(gradient)
                x, change, self._multipliers = self._exact.solve(own, x, gradient, error, room)
                residual = 0.0
                if not oracle.quadratic:
                    residual = norm(self._columns.apply(change) / self._lengths[index])
            elif rows:
                return None
            else:
                part = part or separation.part(index)
                share = _FORCING if count == 1 and not oracle.quadratic else 0.0
                model = part, self._columns, x, gradient, penalty
                x, residual, solved = _finish(
                    coordinates.descend(*model, share, goal, _MOST_PASSES)
                )
                if not solved:
                    return None
                if not problem.g.convex:
                    step = coordinates.shortest_step(part, self._columns)
            if not (residual < 10 * last and np.isfinite(x).all()):
                return None
            # What this step leaves is estimated from the rate of the last, squared if H is exact.
            rate = min(residual / last, 1.0) if count > 1 else 1.0
            at_rounding = rate > 0.5 and residual * self._accuracy < _NOISE * goal
            if oracle.quadratic or residual * rate ** (2 if fresh else 1) <= goal or at_rounding:
                return x, step, count
            if count > 1 and rate > _STALE:
                self._columns = None
            last = residual
        return None


def _extrapolated(x: Array, earlier: list[Array]) -> Array:
    """Continue a line or, while the signs last, a parabola. No entry crosses 0."""
    if not earlier:
        return x
    new = 2 * x - earlier[0]
    if len(earlier) > 1 and np.array_equal(np.sign(x), np.sign(earlier[1])):
        new += x - 2 * earlier[0] + earlier[1]
    return np.where(x * new > 0, new, 0.0)


def _whole_rows(separation: Separation, index: Array, shape: Shape) -> Array:
    """Add entries until there are whole blocks of the operator, and whole rows of x."""
    width = prod(shape[1:])
    while width > 1:
        rows = (np.unique(index // width)[:, None] * width + np.arange(width)).ravel()
        if len(index := separation.whole(rows)) == len(rows):
            break
    return index


def _finish(steps: Generator[Array, None, T]) -> T:
    while True:
        try:
            next(steps)
        except StopIteration as end:
            found: T = end.value
            return found
