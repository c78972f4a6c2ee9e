"""The optimality conditions of ``f(x) + Σ gⱼ(Kⱼx)``, linearised at a solution.

They are ``∇f(x) + Σ Kᵀy = 0`` and, for any step t, ``Kx = prox(Kx + t·y)``. With the Hessian H, the
Jacobian J of each prox and ``m = (I − J)·w``, a change of the data leads to the symmetric system

    H·dx + Σ Kᵀm = r,        (I − J)·(K·dx − t·J·w − p) = 0.

An eigenvector of J with the eigenvalue λ < 1 is one row ``K·dx − t·λ/(1 − λ)·m = p``. Redundant
rows make the system singular but leave dx unique. It is inconsistent for a general r exactly when
the objective is flat along some feasible direction.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from proxpgd._arrays import Array, norm
from proxpgd._imports import sparse, sparse_linalg
from proxpgd.linalg import kkt, routines
from proxpgd.linalg.hessians import Diagonal, Explicit, Hessian, HessianSum
from proxpgd.linalg.maps import LinearMap
from proxpgd.linalg.stacked import Stacked, dense

Solution: TypeAlias = tuple[Array, list[Array]]
# It raises LinAlgError if there is no solution, and else returns the call that assembles one.
_Solver: TypeAlias = Callable[[Array, Sequence[Array] | None], Callable[[], Solution]]

# An eigenvalue of a Jacobian this near to 1 puts no condition on x.
_FREE = 1e-11
# Beyond these, the system is solved by its products alone: the rows of one Jacobian that is not
# diagonal, and the order of a dense factorisation.
_MOST_ROWS, _LARGEST_DENSE = 400, 4000
# A sparse system up to this order is factorised as a dense one.
_SMALL = 150


class Coupling(NamedTuple):
    """One term. K, which is None for the identity, and the Jacobian act on flat arrays."""

    K: LinearMap | None
    jacobian: Callable[[Array], Array]
    step: float

    def apply(self, x: Array) -> Array:
        return x if self.K is None else self.K.apply(x)

    def adjoint(self, y: Array) -> Array:
        return y if self.K is None else self.K.adjoint(y)


class Sensitivity:
    """The system for one solution, prepared for many right sides. ``rng`` draws its probes."""

    def __init__(
        self,
        H: Hessian,
        terms: Sequence[Coupling],
        order: int,
        rng: np.random.Generator | None = None,
    ) -> None:
        self._H, self._terms, self._order = H, terms, order
        self._sizes = [order if term.K is None else term.K.rows for term in terms]
        self._rng = rng or np.random.default_rng(0)
        self._solver: _Solver = self._factorised() or self._iterate

    def solve(self, r: Array, shifts: Sequence[Array] | None = None) -> Solution:
        """Return dx and each m, or raise LinAlgError. ``shifts`` holds each p, by default 0."""
        return self._solver(r, shifts)()

    def is_regular(self, diagonal: Array) -> bool:
        """Return whether the system determines dx. The diagonal of H gives the scale of a probe."""
        sizes = np.sqrt(np.abs(diagonal)) if diagonal.all() else 1.0
        try:
            self._solver(self._rng.standard_normal(self._order) * sizes, None)
        except np.linalg.LinAlgError:
            return False
        return True

    def _factorised(self) -> _Solver | None:
        """Eliminate the entries that terms pin, and factorise the rest if that is affordable."""
        owners, found = np.full(self._order, -1), []
        for j, (term, size) in enumerate(zip(self._terms, self._sizes, strict=True)):
            rows = self._rows(term, size) if term.K is None or term.K.explicit else None
            if rows is None:
                return None
            if term.K is None:
                pinned = rows.eigenvalues[: len(rows.index)] == 0
                owners[rows.index[pinned]] = j
                rows = rows.without(pinned)
            found.append(rows)
        free = (owners < 0).nonzero()[0]
        pairs = list(zip(found, self._terms, strict=True))
        softness, system = [term.step * rows.softness for rows, term in pairs], None
        if len(free):  # Otherwise the pinned entries take up whatever the other rows would.
            blocks = [block for rows, term in pairs for block in rows.times(term.K, free)]
            H, S = self._H.restrict(free), np.concatenate([[], *softness])
            if (system := _factorise(H, blocks, S, len(free))) is None:
                return None
        ends = list(accumulate(map(len, softness), initial=0))
        pins = [(j, owners == j) for j, term in enumerate(self._terms) if term.K is None]

        def solve(r: Array, shifts: Sequence[Array] | None) -> Callable[[], Solution]:
            dx, left, side = np.zeros(self._order), r, np.zeros(ends[-1])
            if shifts:
                for j, own in pins:
                    dx[own] = shifts[j][own]
                parts = zip(pairs, shifts, strict=True)
                side = np.concatenate([rows.coordinates(p - t.apply(dx)) for (rows, t), p in parts])
                left = r - self._H.apply(dx) if dx.any() else r
            z = np.zeros(ends[-1])
            if system is not None:
                dx[free], z = system.solve(left[free], side)
            return partial(assemble, r, dx, z)

        def assemble(r: Array, dx: Array, z: Array) -> Solution:
            ms = [rows.combine(z[a:b]) for rows, (a, b) in zip(found, pairwise(ends), strict=True)]
            if len(free) < self._order:
                left = r - self._H.apply(dx) - sum(map(Coupling.adjoint, self._terms, ms))
                for j, own in pins:
                    ms[j] += left * own
            return dx, ms

        return solve

    def _rows(self, term: Coupling, size: int) -> "_Rows | None":
        """Find the eigenvectors of J that are not free, from products with random vectors."""
        probes = self._rng.uniform(1.0, 2.0, (2, size))
        slopes, again = (term.jacobian(z) / z for z in probes)
        alone = np.abs(slopes - again) <= 1e-14  # These entries are eigenvectors by themselves.
        index = (alone & (slopes < 1 - _FREE)).nonzero()[0]
        values, coupled = np.maximum(slopes[index], 0.0), (~alone).nonzero()[0]

        def across(z: Array) -> Array:
            whole = np.zeros(size)
            whole[coupled] = z
            return np.asarray(z - term.jacobian(whole)[coupled])

        basis = np.zeros((0, len(coupled)))
        while len(basis) < len(coupled):
            z = self._rng.standard_normal(len(coupled))
            z = across(z - (basis @ z) @ basis)
            for _ in range(2):  # Twice is enough (Kahan).
                z -= (basis @ z) @ basis
            if (length := norm(z)) <= _FREE * len(coupled) ** 0.5:
                break
            if len(basis) == _MOST_ROWS:
                return None
            basis = np.vstack([basis, z / length])
        if len(basis):
            rests, turn = routines.eigh(basis @ np.array([across(z) for z in basis]).T)
            basis, rests = turn[:, rests > _FREE].T @ basis, rests[rests > _FREE]
            values = np.append(values, np.where(rests > 1 - _FREE, 0.0, 1 - rests))
        return _Rows(size, index, coupled, basis, values)

    def _iterate(self, r: Array, shifts: Sequence[Array] | None) -> Callable[[], Solution]:
        """Solve for dx and each w by MINRES (Paige and Saunders, 1975)."""
        terms, ends = self._terms, np.cumsum([self._order, *self._sizes])[:-1]
        unit = float(np.abs(self._H.diagonal()).mean()) or 1.0
        lengths = [1.0 if t.K is None else t.K.squared_norm**0.5 or 1.0 for t in terms]
        blocks = [unit**-0.5, *(unit**0.5 / length for length in lengths)]
        scales = np.repeat(blocks, [self._order, *self._sizes])

        def product(z: Array) -> Array:
            dx, *ws = np.split(scales * z, ends)
            top, rest = self._H.apply(dx), []
            for term, w in zip(terms, ws, strict=True):
                moved = term.jacobian(w)
                top = top + term.adjoint(w - moved)
                rest.append((e := term.apply(dx) - term.step * moved) - term.jacobian(e))
            return np.asarray(scales * np.concatenate([top, *rest]))

        shifts = shifts or [np.zeros(size) for size in self._sizes]
        sides = [p - term.jacobian(p) for term, p in zip(terms, shifts, strict=True)]
        system = sparse_linalg.LinearOperator((len(scales),) * 2, product, dtype=float)

        def roughly(b: Array) -> Array:
            return np.asarray(
                sparse_linalg.minres(system, b, rtol=1e-11, maxiter=min(20 * len(b), 20_000))[0]
            )

        z = kkt.refined(product, roughly, scales * np.concatenate([r, *sides]))
        dx, *ws = np.split(scales * z, ends)
        return lambda: (dx, [w - term.jacobian(w) for term, w in zip(terms, ws, strict=True)])


class _Rows(NamedTuple):
    """Eigenvectors: unit vectors at ``index``, then ``basis`` on the coupled entries."""

    size: int
    index: Array  # type: ignore[assignment]
    coupled: Array
    basis: Array
    eigenvalues: Array

    @property
    def softness(self) -> Array:
        return np.asarray(self.eigenvalues / (1 - self.eigenvalues))

    def without(self, units: Array) -> "_Rows":
        kept, count = ~units, len(units)
        values = np.concatenate([self.eigenvalues[:count][kept], self.eigenvalues[count:]])
        return _Rows(self.size, self.index[kept], self.coupled, self.basis, values)

    def coordinates(self, z: Array) -> Array:
        return np.concatenate([z[self.index], self.basis @ z[self.coupled]])

    def combine(self, coordinates: Array) -> Array:
        z = np.zeros(self.size)
        z[self.index] = coordinates[: len(self.index)]
        z[self.coupled] = coordinates[len(self.index) :] @ self.basis
        return z

    def times(self, K: LinearMap | None, columns: Array) -> list[Any]:
        """Return the product with some columns of K, as a list of blocks of rows."""
        if not len(self.eigenvalues):
            return []
        if K is not None:
            A = K.by_rows
            return [A[self.index][:, columns], (self.basis @ A[self.coupled])[:, columns]]
        whole = np.zeros((len(self.basis), self.size))
        whole[:, self.coupled] = self.basis
        if not len(self.index):
            return [whole[:, columns]]
        return [
            sparse.eye_array(self.size, format="csr")[self.index][:, columns],
            whole[:, columns],
        ]


def _sparse_form(H: Hessian) -> Any:
    """Return a Hessian as a sparse matrix, or None if it is not held as one."""
    if isinstance(H, HessianSum):
        parts = [(c, _sparse_form(part)) for c, part in H.terms]
        return None if any(M is None for _, M in parts) else sum(c * M for c, M in parts)
    if isinstance(H, Diagonal):
        return sparse.diags_array(H.diagonal())
    return H.matrix if isinstance(H, Explicit) and sparse.issparse(H.matrix) else None


def _factorise(H: Hessian, blocks: list[Any], softness: Array, n: int) -> kkt.System | None:
    """Factorise ``[[H, Bᵀ], [B, −S]]`` for the blocks of rows of B, unless it is too large."""
    order = n + len(softness)
    if order > _SMALL and (P := _sparse_form(H)) is not None:
        B = sparse.vstack([sparse.csr_array((0, n)), *map(sparse.csr_array, blocks)], "csr")
        K = Stacked(np.zeros((0, n)), B, n)
    elif order <= _LARGEST_DENSE:
        P, K = H.dense(), Stacked(np.concatenate([np.zeros((0, n)), *map(dense, blocks)]), None, n)
    else:
        return None
    system = kkt.Pivoted(K)
    system.factorise(P, np.zeros(n), kkt.without_cones(softness))
    return system
