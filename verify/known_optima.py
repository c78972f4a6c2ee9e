"""Problems built round a chosen minimiser and multipliers, whose truth is known exactly.

The data are small dyadic rationals times powers of two, so that the optimality conditions hold with
no rounding. Values and violations at any other point are computed in `Fraction`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from math import inf, isqrt

import numpy as np

import proxpgd as pp

LOSSES = "least squares", "quadratic", "linear", "kinked"
CHANGES = "rows", "columns", "objective", "idle bounds", "unrelated", "huge cost", "flat"
HUGE = 2.0**40
# Products of doubles under this may be lost.
UNDERFLOW = Fraction(1e-290)
# Vectors whose length is an integer.
PYTHAGOREAN = [1, 2, 2], [2, 3, 6], [0, 3, 4], [1, 4, 8]

exact = np.frompyfunc(Fraction, 1, 1)


def length(u):
    """Return the Euclidean norm, to 200 bits. It is exact if it is dyadic."""
    square = Fraction(u @ u)
    return Fraction(isqrt(square.numerator * square.denominator << 400), square.denominator << 200)


class OwnL1(pp.Operator):
    """A weighted ℓ1 norm as a user would write it, with no conjugate."""

    def __init__(self, weight):
        self.weight = weight

    def _prox(self, v, step):
        return np.sign(v) * np.maximum(np.abs(v) - step * self.weight, 0.0)

    def _value(self, x):
        return float(self.weight @ np.abs(x))


@dataclass
class Part:
    """A term ``g(Kx)`` and its multiplier. No K is the identity.

    ``rows`` is ``(A, lower, upper)`` on x, and ``radius`` bounds the length of ``Kx``. Any positive
    multiple of ``cancelling`` may be added to the multipliers of all the parts at once.
    """

    g: pp.Operator
    K: np.ndarray | None
    y: np.ndarray
    value: Callable = lambda u: 0
    rows: tuple | None = None
    radius: float | None = None
    cancelling: np.ndarray | float = 0.0

    def argument(self, x):
        return x if self.K is None else exact(self.K) @ x

    def slope(self):
        return exact(self.y) if self.K is None else exact(self.y) @ exact(self.K)

    def violation(self, x):
        """Return the largest violation of a row, as a share of that row's terms."""
        if self.radius is not None:
            over = length(self.argument(x)) - Fraction(self.radius)
            sizes = abs(x) if self.K is None else exact(abs(self.K)) @ abs(x)
            return over / length(sizes) if over > 0 else 0
        shares = [0]
        for a, lower, upper in zip(*self.rows, strict=True) if self.rows else ():
            products = exact(a) * x
            over = abs((u := sum(products)) - Fraction(min(max(u, lower), upper)))
            if over > UNDERFLOW:
                shares.append(over / (sum(abs(products)) + over))
        return max(shares)


class Known:
    """A problem with the minimiser ``x``, until a ``conflict`` or a ``tilt`` leaves it with none.

    A conflict moves a dependent row past the rows that it is the sum of, so that the cancelling
    multipliers become a ray. A tilt makes the objective fall along the direction ``flat``.
    """

    def __init__(self, seed, loss, kinds, changes=(), conflict=0.0, tilt=0.0):
        self._arguments = seed, loss, kinds, sorted(changes), conflict, tilt
        self._rng, self.changes, self._conflict = np.random.default_rng(seed), changes, conflict
        # The first four entries are coupled. Each change that needs a variable appends its own.
        extras = [name for name in ("unrelated", "huge cost", "flat") if name in changes]
        self._at, size = {name: 4 + i for i, name in enumerate(extras)}, 4 + len(extras)
        self.units, self.scale = self._powers("columns", size), self._powers("objective", 1)[0]
        self._x = np.concatenate([self._small(4), np.zeros(len(extras))])
        self._x[:4] *= self._rng.random() > 0.15
        if {"simplex", "ball", "norm"} & set(kinds):
            self._x[:3] = self._pythagorean() / 4
        if "simplex" in kinds:
            self._x[:4] = np.abs(self._x[:4])
        self.flat = np.zeros(size)
        if "flat" in changes:  # The last column of every matrix is minus the fourth.
            self.flat[[3, -1]] = self.units[[3, -1]]
        if "unrelated" in changes:
            self._x[self._at["unrelated"]] = HUGE
        self.x = self._x * self.units
        self.parts = [part for kind in kinds for part in KINDS[kind](self)]
        slope = sum(part.slope() for part in self.parts) * exact(self.units)
        self.kink_multipliers = []
        self.f, self._loss = self._balance(loss, -(slope / Fraction(self.scale)).astype(float))
        self._append_extras(tilt)
        self.g = [p.g if p.K is None else pp.Composed(p.g, p.K) for p in self.parts]
        self.minimum = self.objective(self.x)

    def __repr__(self):
        return f"Known{self._arguments}"

    def objective(self, x):
        """Return the loss plus the penalties, whatever the sets say."""
        x = exact(x)
        return self._loss(x) + sum(part.value(part.argument(x)) for part in self.parts)

    def violation(self, x):
        return max(part.violation(exact(x)) for part in self.parts)

    def _small(self, *shape):
        return self._rng.integers(-8, 9, shape) / 4

    def _positive(self, *shape):
        return self._rng.integers(1, 9, shape) / 4

    def _powers(self, change, size):
        most = self._rng.choice([5, 20]) if change in self.changes else 0
        return 4.0 ** self._rng.integers(-most, most + 1, size)

    def _pythagorean(self):
        v = PYTHAGOREAN[self._rng.integers(len(PYTHAGOREAN))]
        return self._rng.permutation(v) * self._rng.choice([-1.0, 1.0], 3)

    def _widened(self, A):
        """Give a matrix on the coupled entries a column for each of the others."""
        A = np.hstack([A, np.zeros((len(A), len(self.x) - 4))])
        if self.flat.any():
            A[:, -1] = -A[:, 3]
        return A

    def _matrix(self, rows):
        A = self._small(rows, 4) * (self._rng.random((rows, 4)) < 0.7)
        A[np.arange(rows), self._rng.integers(4, size=rows)] = self._positive(rows)
        return self._widened(A)

    def _coupled(self):
        """Return 1 for the entries that a separable term may touch, and 0 for the others."""
        return 1.0 * ((np.arange(len(self.x)) < 4) & (self.flat == 0))

    def _bounds(self, u, touched=1.0):
        """Return bounds on u and a normal there. Some are tight with no multiplier."""
        idle = 10.0 ** self._rng.integers(9, 31) if "idle bounds" in self.changes else inf
        rooms = self._rng.choice([0.0, 0.0, 0.5, idle], (2, len(u)))
        rooms, y = np.where(touched, rooms, idle), self._small(len(u))
        return u - rooms[0], u + rooms[1], y * (np.where(y > 0, rooms[1], rooms[0]) == 0)

    def box(self):
        lower, upper, y = self._bounds(self._x, self._coupled())
        lower[self._coupled() == 0], upper[self._coupled() == 0] = -inf, inf
        lower, upper = lower * self.units, upper * self.units
        rows = np.eye(len(y)), lower, upper
        return [Part(pp.Box(lower, upper), None, y * self.scale / self.units, rows=rows)]

    def tilted_box(self):
        (part,), c = self.box(), self._small(len(self.x)) * self._coupled()
        c *= self.scale / self.units

        def value(u):
            return exact(c) @ exact(np.clip(u, *part.rows[1:]))

        return [Part(pp.Tilted(part.g, c), None, part.y + c, value, part.rows)]

    def l1(self, operator=pp.L1Norm):
        w = self._positive(len(self.x)) * self._coupled() * self.scale / self.units
        y = w * np.where(self.x, np.sign(self.x), self._small(len(w)) / 2)
        return [Part(operator(w), None, y, lambda u: exact(w) @ abs(u))]

    def own_l1(self):
        """One step must serve all the entries of a prox, so they keep their original units."""
        (part,) = self.l1(OwnL1)
        if "columns" not in self.changes:
            return [part]
        w, K = part.g.weight * self.units, np.diag(1 / self.units)
        return [Part(OwnL1(w), K, part.y * self.units, lambda u: exact(w) @ abs(u))]

    def elastic_net(self):
        (l1,), w = self.l1(), self._positive(len(self.x)) * self._coupled()
        w *= self.scale / self.units**2
        g, y = pp.ElasticNet(l1.g.weight, w), l1.y + w * self.x
        return [Part(g, None, y, lambda u: l1.value(u) + exact(w) @ u**2 / 2)]

    def _rows(self, A, lower, upper, y, cancelling=0.0):
        r = self._powers("rows", len(A))
        rows, y = (r[:, None] * A / self.units, r * lower, r * upper), y * self.scale / r
        return Part(
            pp.Box(*rows[1:]), rows[0], y, rows=rows, cancelling=cancelling * self.scale / r
        )

    def rows(self):
        A = self._matrix(self._rng.integers(1, 4))
        return [self._rows(A, *self._bounds(A @ self._x))]

    def dependent_rows(self):
        """Some upper bounds, and a lower bound on a sum of them, in one term or in two."""
        A = self._matrix(count := self._rng.integers(1, 3))
        w = np.append(self._positive(count), -1.0)
        A = np.vstack([A, w[:-1] @ A])
        u, y = A @ self._x, np.sign(w) * np.abs(self._small(count + 1))
        data = A, np.where(w < 0, u + self._conflict, -inf), np.where(w > 0, u, inf), y, w
        groups = [w != 0] if self._rng.random() < 0.5 else [w > 0, w < 0]
        return [self._rows(*(one[group] for one in data)) for group in groups]

    def _planes(self, make, count, equations):
        A = self._matrix(count)
        A = np.vstack([A, A[:1]]) if count > 1 else A
        u, y = A @ self._x, self._small(len(A))
        if equations:
            part = self._rows(A, u, u, y)
        else:
            part = self._rows(A, np.full(len(u), -inf), u - np.minimum(y, 0), np.maximum(y, 0))
        return [Part(make(part.K, part.rows[2]), None, part.y @ part.K, rows=part.rows)]

    def _leading(self, count):
        """Return the map to the first entries in their original units. None is the identity."""
        K = self._widened(np.eye(4)[:count]) / self.units
        return None if np.array_equal(K, np.eye(len(self.x))) else K

    def simplex(self):
        K, u = self._leading(4), self._x[:4]
        y = (self._small(1) - (u == 0) * self._positive(4)) * self.scale
        A = np.vstack([np.eye(4), np.ones(4)]) @ (np.eye(4) if K is None else K)
        rows = A, [0, 0, 0, 0, u.sum()], [inf, inf, inf, inf, u.sum()]
        return [Part(pp.Simplex(u.sum()), K, y, rows=rows)]

    def ball(self):
        u, radius = self._x[:3], np.linalg.norm(self._x[:3])
        y = u * abs(self._small(1)) * self.scale
        return [Part(pp.L2Ball(radius), self._leading(3), y, radius=radius)]

    def norm(self):
        w, y = np.linalg.norm(self._x[:3]) * self.scale, self._x[:3] * self.scale
        return [Part(pp.L2Norm(w), self._leading(3), y, lambda u: Fraction(w) * length(u))]

    def _balance(self, kind, gradient):
        """Return a loss with this gradient at the minimiser, and its exact value as a function."""
        A, s = self._matrix(self._rng.integers(1, 7)), self.scale
        if kind in ("linear", "quadratic"):
            Q = A.T @ A * (kind == "quadratic")
            c, Q = s * (gradient - Q @ self._x) / self.units, s * Q / np.outer(*[self.units] * 2)
            f = pp.Quadratic(Q, c) if Q.any() else pp.Linear(c)
            return f, lambda x: (exact(Q) @ x / 2 + exact(c)) @ x
        # A last row, with a residual of 1, supplies what the others leave of the gradient.
        r = self._small(len(A)) * (self._rng.random(len(A)) < 0.7)
        slopes = np.where(r, np.sign(r), self._small(len(A)) / 2) if kind == "kinked" else r
        A = np.vstack([A, gradient - slopes @ A])
        weight = s if kind == "kinked" else np.sqrt(s)
        A, b = weight * A / self.units, weight * (A @ self._x - np.append(r, 1.0))
        if kind == "kinked":
            self.kink_multipliers = [np.append(slopes, 1.0)]
            return pp.AbsoluteDeviation(A, b), lambda x: sum(abs(exact(A) @ x - exact(b)))
        return pp.LeastSquares(A, b), lambda x: sum((exact(A) @ x - exact(b)) ** 2) / 2

    def _append_extras(self, tilt):
        c, loss = np.zeros(len(self.x)), self._loss
        if tilt:
            c[-1] = -tilt * self.scale / self.units[-1]
        if (j := self._at.get("huge cost")) is not None:
            c[j] = HUGE * self.scale / self.units[j]
            own = np.arange(len(c)) == j
            rows = np.eye(len(c)), np.where(own, 0.0, -inf), np.full(len(c), inf)
            self.parts.append(Part(pp.Box(*rows[1:]), None, -c * own, rows=rows))
        if (j := self._at.get("unrelated")) is not None:
            K = np.eye(len(c))[[j]] / self.units
            self.parts.append(Part(pp.Box(HUGE), K, np.zeros(1), rows=(K, [HUGE], [inf])))
        if c.any():
            self.f, self._loss = self.f + pp.Linear(c), lambda x: loss(x) + exact(c) @ x


KINDS = {
    "box": Known.box,
    "tilted box": Known.tilted_box,
    "l1": Known.l1,
    "own l1": Known.own_l1,
    "elastic net": Known.elastic_net,
    "rows": Known.rows,
    "dependent rows": Known.dependent_rows,
    "polyhedron": lambda known: known._planes(pp.Polyhedron, 3, False),
    "affine": lambda known: known._planes(pp.Affine, 2, True),
    "hyperplane": lambda known: known._planes(lambda A, b: pp.Hyperplane(A[0], b), 1, True),
    "simplex": Known.simplex,
    "ball": Known.ball,
    "norm": Known.norm,
}
