"""ADMM with one Newton step for each update of x (Boyd and others, 2011), on dense matrices."""

from collections.abc import Iterator
from math import sqrt

import numpy as np
from scipy.linalg import lapack

from proxpgd._arrays import EPS, Array, norm
from proxpgd.solvers.iterate import Iterate
from proxpgd.solvers.methods.warm_prox import WarmProx
from proxpgd.solvers.problem import LARGEST_FACTORISED, Point, Problem

_LARGEST_MAP = 10**7
_MOST_STEPS, _REBALANCING = 20_000, 20
# The least penalty, as a share of the largest.
_LEAST_PENALTY = 1e-14
_ACCURACY = 1e-14


def applies(problem: Problem, point: Point) -> bool:
    """Return whether the problem is small, and its loss convex with a Hessian."""
    n, rows = point.x.size, sum(term.zero.size for term in problem.terms[1:])
    small = n <= LARGEST_FACTORISED and n * rows <= _LARGEST_MAP
    return small and problem.f.convex and point.hessian() is not None


def iterates(problem: Problem, start: Iterate) -> Iterator[Iterate]:
    """Yield iterates until they rest, or for a fixed number of steps. Each K gets norm 1."""
    terms, point, shape, n = problem.terms, start.point, problem.x0.shape, problem.x0.size
    lengths, units = [sqrt(term.squared_norm) for term in terms], np.eye(n).reshape(n, *shape)
    maps = [
        np.array([t.apply(e).ravel() / c for e in units]).T
        for t, c in zip(terms, lengths, strict=True)
    ]
    K, sizes, grams = np.vstack(maps), list(map(len, maps)), [M.T @ M for M in maps]
    ends = np.cumsum(sizes)
    blocks = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
    proxes = list(map(WarmProx, terms))
    z, y = K @ point.x.ravel(), np.zeros(len(K))
    for block, length, given in zip(blocks, lengths, start.multipliers, strict=True):
        y[block] = 0.0 if given is None else length * given.ravel()
    y[:n] = -point.gradient.ravel() - y @ K
    next_change = 0.0
    penalties, factor = np.zeros(len(maps)), None  # One for each term, as their curvatures differ.

    for k in range(1, _MOST_STEPS):
        if factor is None:
            H = point.hessian().dense()  # type: ignore[union-attr]
            if k == 1:
                penalties += float(np.median(H.diagonal())) or norm(y) / (norm(z) or 1.0) or 1.0
            penalty, H = np.repeat(penalties, sizes), H + np.tensordot(penalties, grams, 1)
            if (factor := lapack.dpotrf(H + np.diag(n * EPS * H.diagonal())))[1]:
                return
        x = point.x.ravel()
        slope = point.gradient.ravel() + (y + penalty * (K @ x - z)) @ K
        x = x - lapack.dpotrs(factor[0], slope)[0]
        if not (point := Point(problem, x.reshape(shape))).finite:
            return
        Kx, before, z = K @ x, z, np.empty(len(K))
        v = Kx + y / penalty
        for term, prox, block, c, own in zip(
            terms, proxes, blocks, lengths, penalties, strict=True
        ):
            z[block] = prox(c * v[block].reshape(term.zero.shape), float(c * c / own)).ravel() / c
        y = y + penalty * (Kx - z)
        primal, dual = _norms(Kx - z, blocks), _norms(z - before, blocks)
        feasible = point if problem.g.g is None else Point(problem, z[:n].reshape(shape))
        if not np.isfinite(feasible.loss):
            continue
        ys = [
            y[b].reshape(t.zero.shape) / c for t, b, c in zip(terms, blocks, lengths, strict=True)
        ]
        yield Iterate(
            feasible,
            start.step,
            (None, *ys[1:]),
            warm=tuple(prox.warm for prox in proxes),
            residual=max(float((penalties * np.maximum(primal, dual)).max()), 5e-324),
            gradient_norm=max(norm(point.gradient), norm(y)),
        )
        if k % _REBALANCING == 0:
            rounding = _ACCURACY * _norms(z, blocks) + 1e-300
            if (np.maximum(primal, dual) <= rounding).all():
                return
            changes = np.clip(np.sqrt((primal + rounding) / (dual + rounding)), 0.1, 10.0)
            balanced = problem.oracle.quadratic and (abs(np.log(changes)) < 0.7).all()
            # Changes grow rarer, since ADMM converges only once they end.
            if k >= next_change and not balanced:
                penalties = np.maximum(penalties * changes, _LEAST_PENALTY * penalties.max())
                factor, next_change = None, 1.1 * k


def _norms(stacked: Array, blocks: list[slice]) -> Array:
    return np.array([norm(stacked[block]) for block in blocks])
