"""A head start for splitting on a small, ill-conditioned problem."""

from math import sqrt

import numpy as np
from scipy.linalg import lapack

from proxpgd._arrays import EPS, Array, norm
from proxpgd.solvers.problem import Point
from proxpgd.solvers.terms import SplitProblem

_LARGEST, _LARGEST_MAP = 800, 10**7
_MOST_STEPS, _REBALANCING = 4000, 20
_ACCURACY = 1e-15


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
    gram, z = K.T @ K, K @ point.x.ravel()
    y = np.concatenate([np.zeros(n), *(dual.ravel() for dual in duals)])
    y[:n] = -point.gradient.ravel() - y @ K
    penalty, factor = 0.0, None

    for step in range(1, _MOST_STEPS):
        problem.check_time()
        if factor is None:
            H = point.hessian().dense()  # type: ignore[union-attr]
            penalty = penalty or float(np.median(H.diagonal())) or 1.0
            if (factor := lapack.dpotrf(H + penalty * gram + np.diag(n * EPS * H.diagonal())))[1]:
                return None
        x = point.x.ravel()
        slope = point.gradient.ravel() + (y + penalty * (K @ x - z)) @ K
        x = x - lapack.dpotrs(factor[0], slope)[0]
        if not (point := Point(problem, x.reshape(shape))).finite:
            return None
        image, before = K @ x, z
        blocks = zip(proxes, np.split(image + y / penalty, cuts), shapes, strict=True)
        z = np.concatenate([prox(v.reshape(form), 1 / penalty).ravel() for prox, v, form in blocks])
        y = y + penalty * (image - z)
        if step % _REBALANCING == 0:
            blur = _ACCURACY * norm(z) + 1e-300
            primal, dual = norm(image - z) + blur, norm(z - before) + blur
            if max(primal, dual) <= 2 * blur:
                break
            change = min(max(sqrt(primal / dual), 0.1), 10.0) if step < _MOST_STEPS // 2 else 1.0
            if not (0.5 < change < 2 and f._is_quadratic):
                penalty, factor = penalty * change, None
    parts = [part.reshape(form) for part, form in zip(np.split(y, cuts), shapes, strict=True)]
    found = Point(problem, z[:n].reshape(shape))
    return (found, parts[1:]) if found.finite else None
