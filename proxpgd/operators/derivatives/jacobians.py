"""The few forms that the Jacobian of a prox takes. Each acts on a stack of points."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np

from proxpgd._arrays import EPS, Array, Shape, directions, flat, norm
from proxpgd._imports import sparse, sparse_linalg
from proxpgd.linalg import routines
from proxpgd.operators.derivatives.linearized import (
    Linearized,
    Link,
    Map,
    Product,
    gathering,
    reshaping,
    scaling,
)
from proxpgd.operators.pieces import Pieces

# An inequality with no more room than this, relative to its terms, holds with equality.
TIGHT = 1e-12
# The relative residual to which the multipliers of many equations are found.
_RESIDUAL = 1e-12


def diagonal(entries: Any) -> Product:
    """Return the Jacobian of a separable function."""
    return lambda u: entries * u


def on_rows(product: Product) -> Product:
    """Let a product for flattened points take them in any shape."""
    return lambda u: product(flat(u)).reshape(u.shape)


def constrained(free: Product, normals: Array) -> Product:
    """Add one equation to each point: ``J − Jn·(Jn)ᵀ / nᵀJn``. A zero normal adds none."""
    normals = directions(normals)
    moved = flat(free(normals))
    energy = np.vecdot(moved, flat(normals))[:, None]
    moved = moved / np.sqrt(np.where(energy > 0, energy, np.inf))

    def product(u: Array) -> Array:
        along = np.vecdot(moved, flat(u))[:, None] * moved
        return np.asarray(np.subtract(flat(free(u)), along, out=along).reshape(u.shape))

    return product


def restricted(free: Product, equations: Map, count: int) -> Product:
    """Add many equations to one point, with their multipliers from conjugate gradients."""
    gram = sparse_linalg.LinearOperator(
        (count, count), lambda y: equations.push(free(equations.pull(y))), dtype=float
    )

    def product(u: Array) -> Array:
        if not (size := norm(u)):
            return np.zeros(u.shape)
        moved = free(u / size)
        y, failed = sparse_linalg.cg(
            gram, equations.push(moved), rtol=0, atol=_RESIDUAL, maxiter=100 * count
        )
        if failed:
            raise np.linalg.LinAlgError("the equations of the Jacobian are too badly conditioned")
        return np.asarray(size * (moved - free(equations.pull(y))))

    return product


def row_space(rows: Array) -> Array:
    """Return orthonormal rows with the same span, for each matrix. Spare rows are zero."""
    _, values, basis = routines.svd(rows, full_matrices=False)
    kept = values > 4 * max(rows.shape[-2:]) * EPS * values[..., :1]
    return np.asarray(basis * kept[..., None])


def dense_rows(A: Any, chosen: Array) -> Array:
    """Return some rows of a dense or sparse matrix."""
    rows = A[np.flatnonzero(chosen)]
    return np.asarray(rows.toarray() if sparse.issparse(rows) else rows)


def on_face(at: Linearized, pieces: Pieces) -> Product:
    """Return the Jacobian of a function with pieces: a solve on the smallest face that holds x."""
    p, x, step = pieces.flat(at.v.shape[1:]), flat(at.x), at.step
    if np.ndim(step):
        step = np.broadcast_to(step, at.v.shape[1:]).ravel()
    offset, within = x - p.kink, (x > p.lower) & (x < p.upper)
    sizes = np.abs(x) + np.where(within, np.abs(flat(at.v)), 0.0)
    kinked, normals = np.asarray(p.l1) > 0, []
    for row in p.rows:
        room = row.b - (row.a * x + row.c * np.abs(offset)).sum(axis=1)
        terms = (TIGHT * sizes) @ (np.abs(row.a) + row.c)
        tight = (row.equation | ~(room > terms))[:, None]
        kinked = kinked | (tight & (np.asarray(row.c) > 0))
        normals.append(tight * (row.a + row.c * np.sign(offset)))
    slopes = (within & ~(kinked & (offset == 0))) / (1 + step * p.ridge)
    if len(normals) < 2:
        return on_rows(constrained(diagonal(slopes), *normals) if normals else diagonal(slopes))
    roots = np.sqrt(slopes)
    basis = row_space(np.stack([directions(n * roots) for n in normals], axis=1)) * roots[:, None]
    return on_rows(lambda u: slopes * u - (np.vecdot(basis, u[:, None])[:, None] @ basis)[:, 0])


def pooled(labels: Array, signs: Any = None) -> Product:
    """Return the mean over each pool of entries that move together, up to their signs.

    ``labels`` numbers the pools of the whole stack, and is -1 for an entry that cannot move.
    """
    slots = labels.ravel() + 1
    shares = 1 / np.maximum(np.bincount(slots), 1)
    shares[0] = 0.0

    def product(u: Array) -> Array:
        return np.asarray((np.bincount(slots, u.ravel()) * shares).take(slots).reshape(u.shape))

    return product if signs is None else lambda u: signs * product(signs * u)


def runs(joined: Array) -> Array:
    """Number the runs of a stack of rows, given which entries are joined to the next."""
    starts = np.ones((len(joined), joined.shape[1] + 1), bool)
    starts[:, 1:] = ~joined
    return starts.cumsum().reshape(starts.shape) - 1


def radial(at: Linearized, inner: Any, lengths: Array, labels: Array | None = None) -> Link:
    """Link to an operator that acts on the lengths of groups, whose directions stay.

    Without labels, a point is one group. An entry with the label -1 is in none, and stays.
    """
    v, on_lengths = flat(at.v), Linearized(inner, lengths, at.step)
    entries = Map(lambda d: d, lambda u: u.sum(axis=1, keepdims=True))
    entries = entries if labels is None else gathering(labels, lengths.shape[1])
    positive = lengths > 0
    divisors = np.where(positive, lengths, 1.0)
    # A group at the origin is scaled by the slope there, whichever way it leaves.
    slopes = 0.0 if positive.all() else on_lengths.jacobian(1.0 * ~positive)
    factors = np.where(positive, on_lengths.x / divisors, slopes)
    free = 0.0 if labels is None else labels < 0
    scales, units = entries.push(factors) + free, v / (entries.push(divisors) + free)
    outward = reshaping(v.shape, at.v.shape) @ scaling(units) @ entries

    def across(u: Array) -> Array:
        return np.asarray(
            (scales * flat(u)).reshape(u.shape) - outward.push(factors * outward.pull(u))
        )

    return Link((), on_lengths, outward, outward.pull, across)


def chained(links: Sequence[Link]) -> Product:
    """Return the Jacobian that the chain rule makes of some links."""
    parts = [(link, link.inner.jacobian) for link in links]

    def product(u: Array) -> Array:
        terms = [link.after.push(inner(link.before(u))) for link, inner in parts]
        terms += [link.direct(u) for link in links if link.direct is not None]
        return np.asarray(sum(terms[1:], terms[0]))

    return product


def as_operator(product: Product, shape: Shape) -> Any:
    """Return a product for one point of this shape as a LinearOperator."""
    return sparse_linalg.LinearOperator(
        (prod(shape),) * 2, lambda u: product(u.reshape(shape)).ravel(), dtype=float
    )


def point_by_point(products: list[Product]) -> Product:
    """Return the Jacobian of a stack, from one for each point."""
    return lambda u: np.array([one(d) for one, d in zip(products, u, strict=True)]).reshape(u.shape)


def from_hook(hook: Callable[[Array, Any], Any], v: Array, step: Any) -> Product:
    """Wrap the matrix, LinearOperator or diagonal that a user's hook returns for one point."""
    J, order = hook(v, step), v.size
    if not (sparse.issparse(J) or hasattr(J, "matvec")):
        J = np.array(J, float)  # It may be a reused buffer.
        if J.size in (1, order):
            return lambda u: J.ravel() * u.ravel()
        J = J.reshape(order, order) if J.size == order**2 else J
    if tuple(J.shape) != (order, order):
        raise ValueError(f"_jacobian must have shape {(order, order)}, got {tuple(J.shape)}")
    return lambda u: J @ u.flatten()
