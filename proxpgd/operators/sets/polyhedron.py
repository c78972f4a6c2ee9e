"""Several linear inequalities."""

from math import inf, sqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.linalg import lapack

from proxpgd import _validate
from proxpgd._arrays import EPS, Array, Shape, directions, flat, norm, norms, peak
from proxpgd._deadline import poll
from proxpgd._validate import Matrix
from proxpgd.linalg import graded, routines
from proxpgd.operators import conic
from proxpgd.operators.base import Expression
from proxpgd.operators.conic import Block
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.derivatives import jacobians, partials
from proxpgd.operators.derivatives.linearized import IDENTITY, Linearized, Map, Product
from proxpgd.operators.pieces import Pieces, linear_rows
from proxpgd.operators.registry import register
from proxpgd.operators.sets.equations import EMPTY, refined, unit_rows, upper_bound

# Where many faces meet, rounding in their data leaves some violated by up to this, relatively.
_DEGENERATE = 1e-12
# Each round of a projection removes the rounding of the last, and so reaches 16 digits further.
_ROUNDS = 3
# The faces that there is room for at first. The room doubles when it runs out.
_FIRST_ROOM = 16
# A row with fewer non-zeros than one in so many is multiplied by those alone.
_SPARSE = 16


def _by_level(at: Linearized, name: str) -> Map:
    return partials.right_side(at, at.g.A, at.g._tight(flat(at.x)))


@register("polyhedron")
class Polyhedron(ConvexSet):
    """The set ``Ax <= b``. ``A`` is dense or sparse, and its rows may be redundant.

    A row whose bound is infinite is free.

    :Algorithm: dual active set (Goldfarb and Idnani, 1983)
    :Cost: O(k·nnz(A) + k²·d) for k active faces

    Examples
    --------
    >>> Polyhedron([[1, 1], [-1, 0]], [1, 0]).project([-1.0, 3.0]).round(12) + 0
    array([0., 1.])
    """

    _partials = {"b": _by_level}

    def __init__(self, A: Matrix, b: ArrayLike) -> None:
        self.A = _validate.matrix("A", A, copy=True)
        self.b = np.atleast_1d(_validate.parameter("b", b, allow_inf=True))
        _validate.require_rows("b", self.b, self.A.shape[0])
        self._shape = (self.A.shape[1],)
        upper_bound("b", self.b.min(initial=inf))
        bounded = self.b < inf
        A, b = self._rows = (
            (self.A, self.b) if bounded.all() else (self.A[bounded], self.b[bounded])
        )
        normals, offsets = unit_rows(A, b)
        binding = np.asarray(abs(normals).sum(axis=1)) > 0
        if (b[~binding] < 0).any():
            raise ValueError(f"{EMPTY}: a row of zeros cannot be below a negative bound")
        self._normals, self._offsets = normals[binding], offsets[binding]
        self._scale = _Scale(self._normals)
        self._project(np.zeros(self._shape))  # This raises if the set is empty.

    def _project(self, v: Array) -> Array:
        if len(self._offsets) == 0:
            return v

        def once(x: Array, scale: float) -> Array:
            return _Search(self._normals, scale * self._offsets, self._scale, x[0]).run()[None]

        return np.asarray(refined(once, v[None])[0])

    def _contains(self, x: Array, slack: Array) -> Array:
        x, slack = flat(x), flat(slack)
        room = 2.0**-32 if peak(x) > 1.0 else 1.0
        allowed = self._scale.of(room * slack)
        allowed = allowed + 2 * _DEGENERATE * sqrt(x.shape[1]) * self._scale.of(room * x)
        excess = self._normals @ (room * x).T - room * self._offsets[:, None]
        return np.asarray((excess <= allowed).all(axis=0))

    def _support(self, y: Array) -> float:
        if len(self._offsets) == 0 or not y.any():
            return inf if y.any() else 0.0
        size, reach = peak(y), peak(self._offsets) or 1.0
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        # The dual problem is bounded, as the set is not empty, and infeasible if the set is
        # unbounded along y. So the two outcomes cannot be confused.
        costs = self._offsets / reach
        dual = routines.linprog(costs, A_eq=self._normals.T, b_eq=y / size, options=tight)
        if dual.status not in (0, 2):
            raise ValueError(f"the support function could not be computed: {dual.message}")
        return float(dual.fun) * size * reach if dual.status == 0 else inf

    def _pieces(self, shape: Shape) -> Pieces | None:
        return linear_rows(*self._rows, equation=False)

    def _conic_form(self, shape: Shape) -> conic.Form | None:
        return [Block(self._normals, self._offsets, least=0.0)]

    def _tight(self, x: Array) -> Array:
        """Say which rows hold with equality at each point."""
        A = self.A
        normals, _ = unit_rows(A, np.zeros(A.shape[0]))
        lengths = np.asarray(abs(A).sum(axis=1))
        room = self.b - (A @ x.T).T
        return np.asarray(room <= jacobians.TIGHT * lengths * _Scale(normals).of(x).T)

    def _jacobian_stack(self, at: Linearized) -> Product:
        def along_faces(tight: Array) -> Product:
            if not tight.any():
                return IDENTITY.push
            basis = jacobians.row_space(directions(jacobians.dense_rows(self.A, tight)))
            return lambda u: u.ravel() - (basis @ u.ravel()) @ basis

        return jacobians.point_by_point([along_faces(rows) for rows in self._tight(flat(at.x))])

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        A, b = self._rows
        return [A @ x <= b] if len(b) else []


class _Scale:
    """The size of a point as each unit row sees it, which is less than its norm in mixed units."""

    def __init__(self, A: Matrix) -> None:
        # A row with one entry has length 1 in any units, so it tells nothing about them.
        self._sizes = graded.column_sizes(A[np.asarray((A != 0).sum(axis=1)) > 1])
        if self._sizes is not None:
            self._lengths = abs(A) @ (1 / self._sizes)

    def of(self, x: Array) -> Array:
        """Return an array that broadcasts to one size for each row and each point of a stack."""
        if self._sizes is None:
            return norms(x)[None]
        return np.asarray(np.minimum(norms(x), np.outer(self._lengths, norms(x * self._sizes))))


class _Faces:
    """The faces that the point is held to, their multipliers, and a QR of their normals."""

    def __init__(self, d: int) -> None:
        self.rows: list[int] = []
        self.multipliers = np.zeros(0)
        room = min(d, _FIRST_ROOM)
        self._Q, self._R = np.zeros((d, room), order="F"), np.zeros((room, room), order="F")

    @property
    def Q(self) -> Array:
        """An orthonormal basis of the normals."""
        return self._Q[:, : len(self.rows)]

    def solve(self, z: Array, *, transposed: bool = False) -> Array:
        """Solve with R or its transpose. LAPACK reads the leading block in place."""
        if not self.rows:
            return z
        return np.asarray(lapack.dtrtrs(self._R[:, : len(self.rows)], z, trans=transposed)[0])

    def split(self, a: Array) -> tuple[Array, Array]:
        """Return the coordinates of a unit vector in Q, and the rest.

        A second pass is enough, and is needed only if the first cancels over half of the square
        (Daniel, Gragg, Kaufman and Stewart, 1976).
        """
        Q, used = self.Q, np.flatnonzero(a)
        along = a[used] @ Q[used] if _SPARSE * len(used) < len(a) else a @ Q
        rest = a - Q @ along
        if 2 * (rest @ rest) > 1:
            return along, rest
        again = rest @ Q
        return along + again, rest - Q @ again

    def add(self, row: int, multiplier: float, along: Array, rest: Array) -> None:
        k, length = len(self.rows), norm(rest)
        if k == len(self._R):
            more = min(k, len(rest) - k) or 1
            self._Q = np.asfortranarray(np.pad(self._Q, ((0, 0), (0, more))))
            self._R = np.asfortranarray(np.pad(self._R, (0, more)))
        self._Q[:, k], self._R[:k, k], self._R[k, k] = rest / length, along, length
        self.rows.append(row)
        self.multipliers = np.append(self.multipliers, multiplier)

    def drop(self, position: int) -> None:
        k = len(self.rows) - 1
        options = {"which": "col", "overwrite_qr": True, "check_finite": False}
        Q, R = linalg.qr_delete(self.Q, self._R[: k + 1, : k + 1], position, **options)
        # NumPy copies nothing where SciPy has worked in place.
        self._Q[:, :k], self._R[:k, :k], self._R[k] = Q[:, :k], R[:k], 0.0
        del self.rows[position]
        self.multipliers = np.delete(self.multipliers, position)

    def shortest(self, heights: Array) -> Array:
        """Return the shortest vector that has these inner products with the normals."""
        return np.asarray(self.Q @ self.solve(heights, transposed=True))


class _Search:
    """The projection onto ``Ax <= b`` for unit rows, which takes in one violated face at a time.

    A row is held against its own terms, so neither the units of the variables nor a large entry
    elsewhere can hide a violation.
    """

    def __init__(self, A: Matrix, b: Array, scale: _Scale, x: Array) -> None:
        self._A, self._magnitudes, self._b, self._scale, self._x = A, abs(A), b, scale, x
        self._faces, self._implied = _Faces(len(x)), np.zeros(len(b), bool)
        self._rounding, self._underflow = 8 * EPS * sqrt(len(x)), 5e-324 * len(x)
        # The largest term that has gone into each entry of x, and of the faces' normals.
        self._terms, self._columns = np.abs(x), np.zeros(len(x))
        self._size = norm(x)

    def run(self) -> Array:
        """Return the projection, or raise ValueError if the set is empty."""
        for _ in range(_ROUNDS):
            self._take_in_faces()
            if not self._faces.rows:
                break
            self._settle()
            self._terms, self._implied[:] = np.abs(self._x), False
            if self._most_violated() is None:
                break
        return self._x

    def _take_in_faces(self) -> None:
        # The distance from the start rises at each step, so no set of faces recurs.
        for _ in range(50 * sum(self._A.shape)):
            if (row := self._most_violated()) is None:
                return
            self._take_in(row)
        raise ValueError("the faces are too close to parallel to project onto in double precision")

    def _most_violated(self) -> int | None:
        excess = np.where(self._implied, -inf, self._A @ self._x - self._b) - self._underflow
        excess[self._faces.rows] = -inf
        if 0 < excess.max() <= self._rounding * self._size:  # Only then can the terms matter.
            terms = np.minimum(self._magnitudes @ self._terms, self._size)
            excess[excess <= self._rounding * terms] = -inf
        return int(excess.argmax()) if excess.max() > 0 else None

    def _take_in(self, row: int) -> None:
        A, faces, multiplier = self._A, self._faces, 0.0
        a = A[[row]].toarray()[0] if sparse.issparse(A) else A[row]
        self._columns = np.maximum(self._columns, np.abs(a))
        while True:  # Each turn but the last drops a face.
            poll()
            along, rest = faces.split(a)
            trade = faces.solve(along)
            growth = 1 + np.abs(trade).sum()
            noise = self._rounding * growth
            if norm(rest) <= noise:
                if not multiplier and self._is_implied(row, trade, max(noise, _DEGENERATE)):
                    self._implied[row] = True
                    return
                # The normal may yet differ from the faces in variables of small units.
                visible = np.abs(rest) > noise * (self._columns + np.abs(faces.Q).sum(axis=1))
                rest = faces.split(rest * visible)[1]
            length, violation = norm(rest), a @ self._x - self._b[row]
            ratios = np.full(len(trade) + 1, inf)
            np.divide(faces.multipliers, trade, out=ratios[:-1], where=trade > noise)
            full = violation / length / length if length else inf
            if (step := min(full, ratios.min())) == inf:
                # A bound that should be 0 may be what cancellation has left of the other data.
                size = np.broadcast_to(self._scale.of(self._x[None])[:, 0], len(self._b))[row]
                if violation > max(noise, _DEGENERATE) * size:
                    raise ValueError(f"{EMPTY}: the inequalities contradict one another")
                self._implied[row] = True
                return
            if length:
                self._x = self._x - step * rest
                moved = step * np.minimum(growth * self._columns, length)
                self._terms = np.maximum(self._terms, np.maximum(np.abs(self._x), moved))
                self._size = max(self._size, norm(self._x))
            faces.multipliers = np.maximum(faces.multipliers - step * trade, 0.0)
            multiplier += step
            if step == full:
                faces.add(row, multiplier, along, rest)
                return
            faces.drop(int(ratios.argmin()))
            self._implied[:] = False

    def _is_implied(self, row: int, trade: Array, tolerance: float) -> bool:
        """Say whether a row that is a combination of the faces holds wherever they do."""
        rows, weights = [row, *self._faces.rows], np.append(1.0, -trade)
        violation = weights @ (self._A @ self._x - self._b)[rows]
        terms = np.abs(weights) @ (self._magnitudes @ self._terms)[rows]
        return bool(violation <= tolerance * min(terms, self._size))

    def _settle(self) -> None:
        """Move x exactly onto the faces, which sheds the error of the path to them."""
        faces, rows = self._faces, self._faces.rows
        x = corner = faces.shortest(self._b[rows])
        if len(rows) < len(x):
            Q = faces.Q
            x = refined(lambda y, s: y - (y @ Q) @ Q.T + s * corner, self._x[None])[0]
        # That errs in proportion to the norm, which may be far more than the terms of a row.
        for _ in range(_ROUNDS):
            residuals = (self._A @ x - self._b)[rows]
            off = np.abs(residuals) > self._rounding * (self._magnitudes @ np.abs(x))[rows]
            if not off.any():
                break
            x = x - faces.shortest(residuals * off)
        self._x = x
