"""Matrices that are not negative and have given row and column sums."""

from math import ceil, frexp, log2, sqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import EPS, Array, Shape, inner, norm, norms, peak
from proxpgd._validate import EmptySet
from proxpgd.linalg import routines
from proxpgd.linalg.margins import Margins
from proxpgd.linalg.weighted_rows import Bipartite
from proxpgd.operators import conic
from proxpgd.operators.base import Expression
from proxpgd.operators.calculus.composed import Composed
from proxpgd.operators.conic import Block
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.derivatives import jacobians
from proxpgd.operators.derivatives.linearized import Map
from proxpgd.operators.inexact import InexactProx, fits, for_each_point, snapshot
from proxpgd.operators.registry import register
from proxpgd.operators.rounding import allowance
from proxpgd.operators.sets.box import NonNegative
from proxpgd.operators.sets.dual_newton import improved, warn_unfinished
from proxpgd.operators.sets.point import Point

# The two totals may disagree by this much, relatively, for the rounding in their data.
_CONSISTENT = 1e-12
# Input is scaled down until it is within this many binary orders of the sums, and its typical
# gaps within this many. Beyond that, the set is smaller than the input's rounding.
_WIDEST_INPUT, _WIDEST_GAPS = 900, 54
# No inflated problem is solved past this residual, relative to its sums.
_WARMEST = 1e-10
# A stage that takes this many steps was not inflated enough.
_PATIENCE = 40
# Up to this order, a Newton system is solved sooner than half of it is eliminated.
_LARGEST_WHOLE = 80
# A warm start is used if its residual is at most this, relative to the sums.
_NEAR = 0.5


@register("transport_polytope")
class TransportPolytope(ConvexSet):
    """The set of matrices ``X >= 0`` with given row and column sums.

    The defaults give the doubly stochastic matrices: the Birkhoff polytope. The result is in the
    set to rounding, even if the iteration stops early. As with any shift of rows and columns, the
    rounding of input that dwarfs the sums limits the accuracy; a huge cost that only forbids an
    entry does not.

    :Algorithm: semismooth Newton on the dual (Li, Sun and Toh, 2020)
    :Cost: O(m·n) a step

    Parameters
    ----------
    row_sums, column_sums
        Numbers or vectors that are not negative, with equal totals.
    tol
        The distance allowed from the projection, relative to the norm of the result.
    max_iter
        The most Newton steps.

    Examples
    --------
    >>> TransportPolytope().project([[1.0, 0.0], [0.0, 0.0]]).round(9)
    array([[0.75, 0.25],
           [0.25, 0.75]])
    """

    exact = False
    _ndim = 2

    def __init__(
        self,
        row_sums: ArrayLike = 1.0,
        column_sums: ArrayLike = 1.0,
        *,
        tol: float = 1e-9,
        max_iter: int = 1000,
    ) -> None:
        self.row_sums = _marginal("row_sums", row_sums)
        self.column_sums = _marginal("column_sums", column_sums)
        self.tol = _validate.positive("tol", tol)
        self.max_iter = _validate.integer("max_iter", max_iter, 1)
        self._exponent = frexp(max(peak(self.row_sums), peak(self.column_sums)))[1]
        if self.row_sums.ndim and self.column_sums.ndim:
            self._shape = len(self.row_sums), len(self.column_sums)
            self._check_point(self._shape)

    def _check_point(self, shape: Shape) -> None:
        given = self.row_sums.shape, self.column_sums.shape
        if len(shape) != 2 or any(s not in ((), (n,)) for s, n in zip(given, shape, strict=True)):
            raise ValueError(
                f"row_sums and column_sums have shapes {given[0]} and {given[1]}, which do not fit "
                f"a matrix of shape {shape}"
            )
        self._sums(shape)

    def _sums(self, shape: Shape) -> tuple[Array, Array]:
        """Return the sums in units of ``2**_exponent``, with totals that agree."""
        rows = np.full(shape[0], np.ldexp(self.row_sums, -self._exponent))
        columns = np.full(shape[1], np.ldexp(self.column_sums, -self._exponent))
        down, across = rows.sum(), columns.sum()
        if abs(down - across) > _CONSISTENT * down:
            down, across = np.ldexp([down, across], self._exponent)
            raise EmptySet(
                f"in a matrix of shape {shape}, the row sums add up to {down} but the "
                f"column sums to {across}; scale them to the same total in double precision"
            )
        return rows, columns * (down / across) if across else columns

    def _project(self, v: Array) -> Array:
        x, _, point, steps = self._solve(v, None, None)
        if point is not None and not (point.balanced() or point.error() <= self.tol):
            warn_unfinished(type(self).__name__, point.error(), self.tol, steps)
        return x

    def _inexact_prox(
        self, v: Array, step: float, accuracy: float | None, warm: Any
    ) -> InexactProx | None:
        return for_each_point(
            self._bounded_projection, self._stack(v), v.shape, step, accuracy, warm
        )

    def _bounded_projection(
        self, v: Array, step: float, accuracy: float | None, warm: Any
    ) -> InexactProx:
        """Take the normal ``min(v, P)``, where P is a row's price plus a column's.

        ``<P, u>`` is the same for every u in the set, so the excess is ``<P − normal, x>``.
        """
        goal = accuracy and float(np.ldexp(accuracy * step, -2 * self._exponent))
        x, prices, _, _ = self._solve(v, goal, warm)
        rows, columns = self._sums(v.shape)
        used = np.ix_(rows > 0, columns > 0)
        count = np.count_nonzero(rows)
        P, normal = np.add.outer(prices[:count], prices[count:]), v.copy()
        normal[used] = np.minimum(v[used], P)
        excess = inner(P - normal[used], x[used]) / step
        return InexactProx(x, normal / step, excess, snapshot(prices))

    def _solve(
        self, v: Array, goal: float | None, warm: Any
    ) -> tuple[Array, Array, "_Dual | None", int]:
        """Return the projection, the prices of the rows and columns in use, the dual and the steps.

        The goal is for the duality gap, in the units of `_sums`. Without one, `tol` decides.
        """
        rows, columns = self._sums(v.shape)
        x, used = np.zeros(v.shape), np.ix_(rows > 0, columns > 0)
        if not rows.any():
            return x, np.zeros(0), None, 0
        sums = np.append(rows[rows > 0], columns[columns > 0])
        W = v[used]
        exponent = min(-self._exponent, _WIDEST_INPUT - frexp(peak(W))[1])
        W, point, steps = np.ldexp(W, exponent), None, 0
        if fits(warm, sums.shape):
            start = _Dual(W, sums).moved(-np.ldexp(warm, exponent))
            if start.relative <= _NEAR:
                point, steps = self._stage(start, None, goal, min(self.max_iter, _PATIENCE))
                prices = -point.shift
        if point is None or _PATIENCE == steps < self.max_iter:
            point, prices, left = self._solve_cold(W, sums, goal, self.max_iter - steps)
            steps = self.max_iter - left
        x[used] = point.feasible()
        with np.errstate(over="ignore"):
            return np.ldexp(x, self._exponent), np.ldexp(prices, -exponent), point, steps

    def _solve_cold(
        self, W: Array, sums: Array, goal: float | None, left: int
    ) -> tuple["_Dual", Array, int]:
        """Return the dual point, the prices in the units of W, and the steps that are left."""
        # Adding a constant to a row or a column does not change the projection.
        W -= (row_prices := W.max(axis=1))[:, None]
        W -= (column_prices := W.max(axis=0))
        # Newton's method crawls while the support is thin, so the sums start large and shrink.
        orders = ceil(log2(max(_typical_gap(W, sums), 1.0)))
        W = np.ldexp(W, reduction := min(_WIDEST_GAPS - orders, 0))
        order = highest = min(orders, _WIDEST_GAPS)
        patience, shift = _PATIENCE, np.zeros(len(sums))
        while True:
            # A residual left by one stage takes later ones a long shift to remove, so it is small.
            warm = max(0.1 * 2.0**-highest, _WARMEST) if order else None
            start = _Dual(W, np.ldexp(sums, order), shift)
            point, steps = self._stage(start, warm, goal, min(left, patience))
            W, shift, left = point.W, point.shift, left - steps
            if steps == patience and left:  # Some gaps are far wider than the typical one.
                order = highest = min(highest + patience // 2, _WIDEST_INPUT // 2)
                patience *= 2
            elif order:
                order = max(order - 3, 0) if left else 0
            else:
                break
        return point, np.append(row_prices, column_prices) - np.ldexp(shift, -reduction), left

    def _stage(
        self, point: "_Dual", warm: float | None, goal: float | None, most: int
    ) -> tuple["_Dual", int]:
        """Take Newton steps until the residual is ``warm`` or, without that, the error is small."""
        record, gaining = norm(point.residual), goal is None
        for steps in range(most):
            if warm:
                met = point.relative <= warm
            elif gaining:  # Past the tolerance, fast steps go on: they spare a dense repair.
                met = False
            else:
                met = point.error() <= self.tol if goal is None else point.gap() <= goal
            if met or point.balanced():
                return point, steps
            if (better := improved(point.moved, point, point.newton(), record)) is None:
                return point, steps
            gaining = norm(better.residual) < record / 4
            point, record = better, min(record, norm(better.residual))
        return point, most

    def _contains(self, x: Array, slack: Array) -> Array:
        (m, n), (rows, columns) = x.shape[1:], self._sums(x.shape[1:])
        allowed = np.ldexp(allowance(x, slack), -self._exponent)
        x = np.ldexp(x, -self._exponent)
        misses = (
            norms(np.minimum(x, 0.0)),
            norms(x.sum(axis=2) - rows) / sqrt(n),
            norms(x.sum(axis=1) - columns) / sqrt(m),
        )
        return np.asarray((np.max(misses, axis=0) <= allowed) & (allowed < np.inf))

    def _support(self, y: Array) -> float:
        (m, n), (rows, columns), size = y.shape, self._sums(y.shape), peak(y) or 1.0
        y = y / size
        if m == n and np.ptp(rows) == np.ptp(columns) == 0:
            best = rows[0] * y[routines.assignment(y)].sum()
        else:
            tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
            # The last equation follows from the others.
            A, b = Margins((m, n)).matrix[:-1], np.append(rows, columns)[:-1]
            plan = routines.linprog(
                -y.ravel(), A_eq=A, b_eq=b, options={**tight, "presolve": False}
            )
            if plan.status != 0:
                raise ValueError(f"the support function could not be computed: {plan.message}")
            # Any prices of the rows give an upper bound, whatever the solver's tolerance.
            prices = -plan.eqlin.marginals[:m]
            best = rows @ prices + columns @ (y - prices[:, None]).max(axis=0)
        return float(np.ldexp(best, self._exponent) * size)

    def _diameter(self, shape: Shape) -> float:
        longest = min(map(norm, self._sums(shape))) if min(shape) > 1 else 0.0
        return float(np.ldexp(sqrt(2) * longest, self._exponent))

    def _split_form(self, shape: Shape) -> list[Any] | None:
        sums = np.ldexp(np.concatenate(self._sums(shape)), self._exponent)
        return [NonNegative(), Composed(Point(sums), Margins(shape))]

    def _conic_form(self, shape: Shape) -> conic.Form | None:
        K, m = Margins(shape).matrix, shape[0]
        rows, columns = Block(K[:m], self.row_sums), Block(K[m:], self.column_sums)
        return [rows, columns, Block(conic.entries(shape), most=0.0)]

    def _jacobian(self, v: Array, step: float) -> Any:
        """Keep to the support, with the sums held."""
        (m, n), (rows, columns) = v.shape, self._sums(v.shape)
        support = np.zeros(v.shape, bool)
        if (point := self._solve(v, None, None)[2]) is not None:
            support[np.ix_(rows > 0, columns > 0)] = point.X > 0
        sums = Map(
            lambda u: np.append(u.sum(axis=1), u.sum(axis=0)), lambda y: np.add.outer(y[:m], y[m:])
        )
        held = jacobians.restricted(jacobians.diagonal(support), sums, m + n)
        return jacobians.as_operator(held, v.shape)

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        return [x >= 0, x.sum(axis=1) == self.row_sums, x.sum(axis=0) == self.column_sums]


class _Dual:
    """The positive part X of W, whose rows and columns are shifted until it has the right sums.

    W takes in each shift, so that its small entries are accurate however large the input was.
    """

    def __init__(self, W: Array, sums: Array, shift: Array | None = None) -> None:
        self.W, self.sums, self.X = W, sums, np.maximum(W, 0.0)
        self.shift = np.zeros(len(sums)) if shift is None else shift
        self.residual: Array = np.append(self.X.sum(axis=1), self.X.sum(axis=0)) - sums
        self.relative = norm(self.residual) / norm(sums)

    def moved(self, change: Array) -> "_Dual":
        W = np.add.outer(change[: len(self.W)], change[len(self.W) :])
        W += self.W
        return _Dual(W, self.sums, self.shift + change)

    def balanced(self) -> bool:
        """Return whether the sums are right to rounding."""
        return self.relative <= EPS * (2 + sqrt(len(self.sums)) / 2)

    def error(self) -> float:
        """Bound the relative distance from `feasible` to the projection.

        X is the projection for its own sums. The difference of two projections is a flow without
        cycles, so it splits into paths, which carry half the residual over under m + n entries.
        """
        slip = float(np.abs(self.residual).sum()) * (sqrt(len(self.sums)) / 2 + 2)
        return slip / max(norm(self.X), EPS)

    def gap(self) -> float:
        """Return the duality gap of `feasible` and this dual point."""
        x = self.feasible()
        return inner(self.X - self.W, x) + norm(x - self.X) ** 2 / 2

    def newton(self) -> Array:
        """Return the Newton direction. The Hessian is the signless Laplacian of the support."""
        support, (m, n) = self.W >= 0, self.W.shape
        damping = min(max(self.relative / 10, 1e-9), 0.1)
        if m + n <= _LARGEST_WHOLE:
            H = np.diag(np.append(support.sum(axis=1), support.sum(axis=0)) + damping)
            H[:m, m:], H[m:, :m] = support, support.T
            return np.asarray(routines.solve(H, -self.residual))
        system = Bipartite(support)
        accuracy = min(max(sqrt(self.relative), EPS / self.relative), 0.1)
        return system.solve(system.diagonal + damping, -self.residual, accuracy)

    def feasible(self) -> Array:
        """Trim what is in excess and spread what lacks (Altschuler, Weed and Rigollet, 2017)."""
        if self.balanced():
            return self.X
        rows, columns = np.split(self.sums, [len(self.X)])
        X = self.X * (rows / np.maximum(self.X.sum(axis=1), rows))[:, None]
        X *= columns / np.maximum(X.sum(axis=0), columns)
        down, across = np.maximum(rows - X.sum(axis=1), 0), np.maximum(columns - X.sum(axis=0), 0)
        return np.asarray(X + np.outer(down, across / (max(across.sum(), down.sum()) or 1.0)))


def _marginal(name: str, value: ArrayLike) -> Array:
    sums = _validate.parameter(name, value)
    if sums.ndim > 1:
        raise ValueError(f"{name} must be a number or a vector, got shape {sums.shape}")
    _validate.radius(name, sums.min(initial=0.0))
    return sums


def _typical_gap(W: Array, sums: Array) -> float:
    """Return how far a row's best entries lie apart, in units of a quarter of a row's sum.

    Looking only at the best few keeps entries that are masked by a huge cost from setting it.
    """
    W = W if W.shape[0] <= W.shape[1] else W.T
    if len(W) == 1:
        return 0.0
    nearest = np.where(W < 0, W, -np.inf).max(axis=1)
    gaps = -nearest[nearest > -np.inf]
    return float(np.quantile(gaps, 0.25) * 8 * len(W) / sums.sum()) if gaps.size else 0.0
