"""Several linear inequalities."""

from math import inf, sqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from proxpgd import _validate
from proxpgd._arrays import EPS, Array, Shape, directions, flat, norm, norms, peak
from proxpgd._validate import Matrix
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
        self._project(np.zeros(self._shape))  # This raises if the set is empty.

    def _project(self, v: Array) -> Array:
        if len(self._offsets) == 0:
            return v

        def once(x: Array, scale: float) -> Array:
            return _nearest(self._normals, scale * self._offsets, x[0])[None]

        return np.asarray(refined(once, v[None])[0])

    def _contains(self, x: Array, slack: Array) -> Array:
        x, slack = flat(x), flat(slack)
        room = 2.0**-32 if peak(x) > 1.0 else 1.0
        allowed = norms(room * slack) + 2 * _DEGENERATE * sqrt(x.shape[1]) * norms(room * x)
        excess = self._normals @ (room * x).T - room * self._offsets[:, None]
        return np.asarray((excess <= allowed).all(axis=0))

    def _support(self, y: Array) -> float:
        from scipy.optimize import linprog

        if len(self._offsets) == 0 or not y.any():
            return inf if y.any() else 0.0
        size, reach = peak(y), peak(self._offsets) or 1.0
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        # The dual problem is bounded, as the set is not empty, and infeasible if the set is
        # unbounded along y. So the two outcomes cannot be confused.
        dual = linprog(self._offsets / reach, A_eq=self._normals.T, b_eq=y / size, options=tight)
        if dual.status not in (0, 2):
            raise ValueError(f"the support function could not be computed: {dual.message}")
        return float(dual.fun) * size * reach if dual.status == 0 else inf

    def _pieces(self, shape: Shape) -> Pieces | None:
        return linear_rows(*self._rows, equation=False)

    def _conic_form(self, shape: Shape) -> conic.Form | None:
        return [Block(self._normals, self._offsets, least=0.0)]

    def _tight(self, x: Array) -> Array:
        """Say which rows hold with equality at each point."""
        lengths = np.asarray(abs(self.A).sum(axis=1))
        room = self.b - (self.A @ x.T).T
        return np.asarray(room <= jacobians.TIGHT * lengths * np.abs(x).max(axis=1, keepdims=True))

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


class _Faces:
    """The faces that the point is held to, their multipliers, and a QR of their normals."""

    def __init__(self, d: int) -> None:
        self.rows: list[int] = []
        self.multipliers = np.zeros(0)
        self.Q, self.R = np.zeros((d, 0)), np.zeros((0, 0))

    def split(self, a: Array) -> tuple[Array, Array]:
        """Return the coordinates of ``a`` in Q, and the rest. Twice is enough (Kahan)."""
        along = a @ self.Q
        rest = a - self.Q @ along
        again = rest @ self.Q
        return along + again, rest - self.Q @ again

    def add(self, row: int, multiplier: float, along: Array, rest: Array) -> None:
        length = norm(rest)
        self.rows.append(row)
        self.multipliers = np.append(self.multipliers, multiplier)
        self.Q = np.column_stack([self.Q, rest / length])
        self.R = np.block([[self.R, along[:, None]], [np.zeros(len(along)), length]])

    def drop(self, position: int) -> None:
        del self.rows[position]
        self.multipliers = np.delete(self.multipliers, position)
        Q, R = linalg.qr_delete(self.Q, self.R, position, which="col")
        self.Q, self.R = Q[:, : len(self.rows)], R[: len(self.rows)]

    def settle(self, x: Array, b: Array) -> Array:
        """Move ``x`` exactly onto the faces, which sheds the error of the path to them."""
        corner: Array = self.Q @ linalg.solve_triangular(self.R, b[self.rows], trans="T")
        if len(self.rows) == len(x):
            return corner
        return np.asarray(
            refined(lambda y, s: y - (y @ self.Q) @ self.Q.T + s * corner, x[None])[0]
        )


def _nearest(A: Matrix, b: Array, x: Array) -> Array:
    """Project onto ``Ax <= b`` for unit rows, by taking in the most violated face each time."""
    m, d = A.shape
    faces = _Faces(d)
    implied = np.zeros(m, bool)
    rounding, size = 8 * EPS * sqrt(d), norm(x)
    # The distance from the start rises at each step, so no set of faces recurs.
    for _ in range(50 * (m + d)):
        size = max(size, norm(x))
        excess = np.where(implied, -inf, A @ x - b)
        excess[faces.rows] = -inf
        row = int(excess.argmax())
        if excess[row] <= rounding * size + 5e-324 * d:
            return faces.settle(x, b) if faces.rows else x

        a = A[[row]].toarray()[0] if sparse.issparse(A) else A[row]
        multiplier = 0.0
        while True:  # Each turn but the last drops a face.
            along, rest = faces.split(a)
            trade = linalg.solve_triangular(faces.R, along)
            noise = rounding * (1 + np.abs(trade).sum())
            independent = norm(rest) > noise
            violation = a @ x - b[row]
            if not independent and not multiplier and violation <= max(noise, _DEGENERATE) * size:
                implied[row] = True
                break
            ratios = np.full(len(trade) + 1, inf)
            np.divide(faces.multipliers, trade, out=ratios[:-1], where=trade > noise)
            full = violation / norm(rest) ** 2 if independent else inf
            step = min(full, ratios.min())
            if step == inf:
                raise ValueError(f"{EMPTY}: the inequalities contradict one another")
            x = x - step * rest if independent else x
            faces.multipliers = np.maximum(faces.multipliers - step * trade, 0.0)
            multiplier += step
            if step == full:
                faces.add(row, multiplier, along, rest)
                break
            faces.drop(int(ratios.argmin()))
            implied[:] = False
    raise ValueError("the faces are too close to parallel to project onto in double precision")
