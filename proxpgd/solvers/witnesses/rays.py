"""Turn the drift of a run, or the solution of a search, into a ray for the checker."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import zip_longest
from math import inf

import numpy as np

from proxpgd._arrays import Array, norm, peak
from proxpgd.certificate import rays
from proxpgd.certificate.checker import Verdict
from proxpgd.kernels.solve.allowances import FARTHEST, PERTURBATION
from proxpgd.linalg.row_space import corrected, stacked
from proxpgd.operators.conic import picks
from proxpgd.operators.sets.box import Box
from proxpgd.problem.problem import Problem
from proxpgd.problem.terms import FAR, Term
from proxpgd.solvers.methods.conic.program import matrix_of
from proxpgd.solvers.reductions.rows import Rows, bounds_of, is_bounds

_FACE_STEPS, _BALANCINGS = 3, 3
# A ray is corrected if what should cancel in it is already under this share of its terms.
_NEARLY = 1e-4
_MOST_WORK = 2e9


def normals(
    problem: Problem, rows: Rows, x: Array, guesses: Sequence[Array | None]
) -> list[tuple[Array, Array]] | None:
    """Return a point of each term's domain and a normal there, if they show that none meet."""
    terms = problem.terms
    given = [t.zero if y is None else y for t, y in zip_longest(terms, guesses)]
    top = max(peak(np.asarray(y * t.row_norms)) for t, y in zip(terms, given, strict=True))
    if not 0 < top < inf:
        return None
    given = [np.asarray(y / top) for y in given]
    clean = [_without_noise(y, 1 / t.row_norms) for t, y in zip(terms, given, strict=True)]
    found = _normals_near(problem, rows, x, clean)
    if found or all(map(np.array_equal, clean, given)):
        return found
    # What is tiny beside the others is no noise if they cancel only with it, as in small columns.
    pairs = list(zip(terms, given, strict=True))
    residual = np.abs(sum(t.adjoint(y) for t, y in pairs))
    cancels = np.all(residual <= _NEARLY * sum(t.adjoint_sizes(y) for t, y in pairs))
    return _normals_near(problem, rows, x, given) if cancels else None


def _normals_near(
    problem: Problem, rows: Rows, x: Array, given: list[Array]
) -> list[tuple[Array, Array]] | None:
    terms = problem.terms
    # An entry that no normal involves is of no account, however large it is.
    x = np.where(sum(t.adjoint_sizes(y) for t, y in zip(terms, given, strict=True)), x, 0.0)
    touching = cache(lambda i: _normal(terms[i], x, given[i]))
    # Each term with no matrix tries to cancel the rest.
    for j in (j for j, term in enumerate(terms) if term.K is None):
        others = [i for i in range(len(terms)) if i != j]
        slope = sum((terms[i].adjoint(touching(i)[1]) for i in others), terms[j].zero)
        found = list(map(touching, others))
        found.insert(j, _normal(terms[j], x, -np.asarray(slope)))
        points = [rows.argument(i, z) for i, (z, _) in enumerate(found)]
        for ys in _balanced(rows.problem, [rows.forward(i, *one) for i, one in enumerate(found)]):
            near = [t.into_domain(z) for t, z in zip(rows.problem.terms, points, strict=True)]
            if rays.is_infeasible(_involved(rows.problem, ys), ys, near):
                return [(z, y) for (z, _), y in zip(found, rows.backward(ys), strict=True)]
    return None


def _involved(problem: Problem, ys: list[Array]) -> Problem:
    """Leave out the bounds that have no normal, if some lie far out. They would set the scale.

    That only enlarges the feasible set, so a contradiction among the rest is one of the problem.
    """
    if problem.reach < FARTHEST:
        return problem

    def part(term: Term, y: Array) -> Term:
        if not y.any():
            return Term(None, term.K, problem.x0)
        if not is_bounds(term):
            return term
        lower, upper = bounds_of(term)
        return Term(Box(np.where(y, lower, -inf), np.where(y, upper, inf)), term.K, problem.x0)

    return replace(problem, terms=tuple(map(part, problem.terms, ys)))


def _without_noise(v: Array, units: Array | float) -> Array:
    return np.where(np.abs(v) > PERTURBATION / 10 * units, v, 0.0)


def _normal(term: Term, x: Array, y: Array) -> tuple[Array, Array]:
    """Return a point of the domain and a normal there, which is near y."""
    u = term.apply(x)
    if not (term.exact and y.any()):
        return u, term.zero
    z = term.into_domain(u)
    if term.separable:
        far = term.into_domain(np.asarray(z + FAR / peak(y) * y))
        stopped = np.abs(far) < FAR**0.5
        if (
            not term.is_set
        ):  # The prox of a steep power only slows y, and gives way to a longer one.
            further = term.into_domain(np.asarray(z + 2 * FAR / peak(y) * y))
            stopped &= np.abs(further - far) <= _NEARLY * np.abs(far) + FAR**-0.5
        return np.where(stopped & (y != 0), far, z), np.where(stopped, y, 0.0)
    size = norm(u) + norm(z) or 1.0
    step = 1e3 * size / norm(y)
    for _ in range(_FACE_STEPS):  # On a flat face that y is normal to, z then rests.
        before, z = z, term.into_domain(v := np.asarray(z + step * y))
        if np.array_equal(z, before):
            break
    if term.is_set and (found := term.dual_point(y)) and found[0] == 1:
        return z, y
    # Where the domain does not stop y, all that the projection leaves of it is rounding.
    normal = np.where(v == z, 0.0, y + (before - z) / step)
    return (z, normal) if norm(normal) > _NEARLY * norm(y) else (u, term.zero)


def _balanced(problem: Problem, ys: list[Array]) -> Iterator[list[Array]]:
    """Yield the normals, and then ones that cancel better in each entry.

    Each entry may change if the domain is separable or bounded. Any other normal is first only
    scaled, as it may lie on the boundary of its cone, and then changed like the rest.
    """
    yield ys
    free = [
        t.separable or (t.is_set and peak(y) > 0 and all(map(t.dual_point, (-y, np.ones(y.shape)))))
        for t, y in zip(problem.terms, ys, strict=True)
    ]
    yield from _corrections(problem, ys, free)
    if any(y.any() and not own for y, own in zip(ys, free, strict=True)):
        yield from _corrections(problem, ys, [True] * len(ys))


def _corrections(problem: Problem, ys: list[Array], free: list[bool]) -> Iterator[list[Array]]:
    terms = problem.terms
    with suppress(np.linalg.LinAlgError):
        for _ in range(_BALANCINGS if problem.x0.dtype.kind == "f" else 0):
            residual = np.ravel(sum(t.adjoint(y) for t, y in zip(terms, ys, strict=True)))
            sizes = np.ravel(sum(t.adjoint_sizes(y) for t, y in zip(terms, ys, strict=True)))
            if not norm(residual) <= _NEARLY * norm(sizes) or not residual.any():
                return
            blocks, values = zip(*map(_movable, terms, ys, free), strict=True)
            v = np.concatenate(values)
            v = corrected(stacked(list(blocks)).T, v, -residual, np.abs(v), _MOST_WORK)
            pieces = np.split(v, np.cumsum([len(one) for one in values])[:-1])
            ys = [_moved(y, *pair) for y, *pair in zip(ys, values, pieces, strict=True)]
            yield ys


def _movable(term: Term, y: Array, is_free: bool) -> tuple[Array, Array]:
    """Return rows on x and their weights, whose sum is ``Kᵀy``."""
    used = np.flatnonzero(y)
    if len(used) > 1 and is_free and (K := matrix_of(term)) is not NotImplemented:
        return picks(used, y.size) if K is None else K[used], y.ravel()[used]
    return term.adjoint(y).reshape(1, -1), np.ones(1)


def _moved(y: Array, before: Array, after: Array) -> Array:
    if len(before) == 1:
        return np.asarray(y * after[0])
    y = np.array(y)
    y.flat[np.flatnonzero(y)] = after
    return y


def direction(problem: Problem, checked: Problem, verdict: Verdict, guess: Array) -> Array | None:
    """Return a unit direction along which the objective falls for ever, from a verdict's point."""
    if not (0 < (top := peak(guess)) < inf and problem.exact):
        return None
    d = problem.g.into_domain(np.asarray(guess / top * FAR)) / FAR
    d = _without_noise(d, peak(np.asarray(d * problem.scales)) / problem.scales)
    if not norm(d) > PERTURBATION:
        return None
    # The part of a drift that converges is small, but may break a cone that the ray leaves alone.
    sizes = np.abs(d * problem.scales)
    main = np.where(sizes > _NEARLY * peak(sizes), d, 0.0)
    for start in (d,) if np.array_equal(main, d) else (d, main):
        for ray in _along_faces(checked, start):
            if rays.is_unbounded(checked, verdict, ray):
                return np.asarray(ray / norm(ray))
    return None


def _along_faces(problem: Problem, d: Array) -> Iterator[Array]:
    """Yield a direction, and then ones that keep better to the rows that it nearly runs along."""
    yield d
    terms = [t for t in problem.terms if t.K is not None and t.separable and d.dtype.kind == "f"]
    held = [np.zeros(term.zero.shape, bool) for term in terms]
    with suppress(np.linalg.LinAlgError):
        for _ in range(_BALANCINGS):
            blocks, miss, size = list[Array](), 0.0, 0.0
            for term, own in zip(terms, held, strict=True):
                u = np.asarray(term.apply(d))
                inside = term.into_domain(FAR * u) / FAR
                own |= np.abs(inside - u) > PERTURBATION / 10 * term.sizes(d) + FAR**-0.5
                own |= np.abs(term.into_domain(-FAR * u) / FAR) + np.abs(inside) < FAR**-0.5
                miss, size = miss + norm(u[own]), size + norm(np.asarray(term.sizes(d)))
                if own.any() and (K := matrix_of(term)) is not NotImplemented:
                    blocks.append(K[np.flatnonzero(own)])
            if not (blocks and 0 < miss <= _NEARLY * size):
                return
            M, v = stacked(blocks), d.ravel()
            d = corrected(M, v, -(M @ v), np.abs(v), _MOST_WORK).reshape(d.shape)
            yield d
