"""A head start for splitting on a small, ill-conditioned problem."""

import numpy as np
from scipy.linalg import lapack

from proxpgd._arrays import EPS, Array, norm
from proxpgd.solvers.problem import Point
from proxpgd.solvers.terms import SplitProblem

_LARGEST, _LARGEST_MAP = 800, 10**7
_MOST_STEPS, _REBALANCING = 20_000, 20
_WIDEST = 1e-14
_ACCURACY = 1e-14


def solve(
    problem: SplitProblem, point: Point, duals: list[Array]
) -> tuple[Point, list[Array]] | None:
    """Run ADMM with one Newton step for each update of x (Boyd and others, 2011).

    Return a point and the terms' dual variables, or None if the problem offers too little. The
    caller tests them, so nothing rests on this converging.
    """
    f, terms, shape, n = problem.f, problem.terms, point.x.shape, point.x.size
    small = n <= _LARGEST and n * sum(y.size for y in duals) <= _LARGEST_MAP
    if not (small and point.x.dtype.kind == "f" and f.convex and point.hessian() is not None):
        return None
    units = np.eye(n).reshape(n, *shape)
    maps = [np.eye(n), *(np.array([term.apply(e).ravel() for e in units]).T for term in terms)]
    K, cuts = np.vstack(maps), np.cumsum([len(part) for part in maps])[:-1]
    proxes, shapes = (
        [problem.prox, *(term.prox for term in terms)],
        [shape, *(y.shape for y in duals)],
    )
    grams, sizes, z = [M.T @ M for M in maps], list(map(len, maps)), K @ point.x.ravel()
    y = np.concatenate([np.zeros(n), *(dual.ravel() for dual in duals)])
    y[:n] = -point.gradient.ravel() - y @ K
    next_change = 0.0
    penalties, factor = np.zeros(len(maps)), None  # One for each term, as their curvatures differ.

    for step in range(1, _MOST_STEPS):
        problem.check_time()
        if factor is None:
            H = point.hessian().dense()  # type: ignore[union-attr]
            if step == 1:
                penalties += float(np.median(H.diagonal())) or norm(y) / (norm(z) or 1.0) or 1.0
            penalty, H = np.repeat(penalties, sizes), H + np.tensordot(penalties, grams, 1)
            if (factor := lapack.dpotrf(H + np.diag(n * EPS * H.diagonal())))[1]:
                break
        x = point.x.ravel()
        slope = point.gradient.ravel() + (y + penalty * (K @ x - z)) @ K
        x = x - lapack.dpotrs(factor[0], slope)[0]
        if not (point := Point(problem, x.reshape(shape))).finite:
            return None
        image, before = K @ x, z
        blocks = zip(proxes, np.split(image + y / penalty, cuts), shapes, penalties, strict=True)
        z = np.concatenate([prox(v.reshape(form), 1 / c).ravel() for prox, v, form, c in blocks])
        y = y + penalty * (image - z)
        if step % _REBALANCING == 0:
            blur = _ACCURACY * _lengths(z, cuts) + 1e-300
            primal, dual = _lengths(image - z, cuts) + blur, _lengths(z - before, cuts) + blur
            if (np.maximum(primal, dual) <= 2 * blur).all():
                break
            changes = np.clip(np.sqrt(primal / dual), 0.1, 10.0)
            # Changes grow rarer, since ADMM converges only once they end.
            if step >= next_change and not (f._is_quadratic and (abs(np.log(changes)) < 0.7).all()):
                penalties = np.maximum(penalties * changes, _WIDEST * penalties.max())
                factor, next_change = None, 1.1 * step
    parts = [part.reshape(form) for part, form in zip(np.split(y, cuts), shapes, strict=True)]
    found = Point(problem, z[:n].reshape(shape))
    return (found, parts[1:]) if found.finite else None


def _lengths(stacked: Array, cuts: Array) -> Array:
    return np.array([norm(part) for part in np.split(stacked, cuts)])
