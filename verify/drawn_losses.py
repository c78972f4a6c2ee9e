"""Every convex loss on drawn data, with a cvxpy model written from its definition."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import proxpgd as pp

QUANTILE, POWER = 0.25, 1.5
CENTRED = (
    *("LeastSquares", "Logistic", "Multinomial", "Poisson", "Tweedie", "Huber"),
    *("SquaredHinge", "Hinge", "AbsoluteDeviation", "Quantile"),
)
FUNCTIONS = "Function", "Function with Hessian"
LOSSES = (*CENTRED, *FUNCTIONS, "Quadratic", "Cox", "MaxViolation", "Linear", "None")
# On tall data, these are strictly convex and grow in every direction.
STRICT = ("LeastSquares", "Quadratic", "Logistic", "Poisson", "Tweedie", "Cox", *FUNCTIONS)


def short(rng, shape):
    """Draw normal numbers with few digits, so that their sums and products are exact."""
    return np.round(64 * rng.standard_normal(shape)) / 64


def log_cosh(A, b, hessian):
    """Return Σ log(2·cosh(Ax − b)) as a user's function."""

    def residual(x):
        return A @ x.ravel() - b

    def hess(x):
        return A.T * (1 - np.tanh(residual(x)) ** 2) @ A

    return pp.Function(
        lambda x: np.logaddexp(residual(x), -residual(x)).sum(),
        lambda x: (A.T @ np.tanh(residual(x))).reshape(x.shape),
        convex=True,
        hess=hess if hessian else None,
    )


def partial_likelihood(z, y):
    return sum(cp.log_sum_exp(z[i:]) - z[i] for i in range(len(y) - 1))


def tweedie(z, y):
    up, down = 2 - POWER, POWER - 1
    return cp.exp(up * z) / up + cp.multiply(y, cp.exp(-down * z)) / down - y**up / (up * down)


# Each maps the linear predictor and the target to the summands of the loss.
SUMMANDS = {
    "LeastSquares": lambda z, y: cp.square(z - y) / 2,
    "Quadratic": lambda z, y: cp.square(z) / 2,
    "Logistic": lambda z, y: cp.logistic(-cp.multiply(y, z)),
    "Multinomial": lambda z, y: (
        cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(z.shape[1])[y], z), axis=1)
    ),
    "Poisson": lambda z, y: cp.exp(z) - cp.multiply(y, z),
    "Tweedie": tweedie,
    "Cox": partial_likelihood,
    "Huber": lambda z, y: cp.huber(z - y) / 2,
    "SquaredHinge": lambda z, y: cp.square(cp.pos(1 - cp.multiply(y, z))),
    "Hinge": lambda z, y: cp.pos(1 - cp.multiply(y, z)),
    "AbsoluteDeviation": lambda z, y: cp.abs(z - y),
    "Quantile": lambda z, y: cp.maximum(QUANTILE * (y - z), (QUANTILE - 1) * (y - z)),
    "MaxViolation": lambda z, y: cp.pos(cp.max(z - y)),
    **dict.fromkeys(FUNCTIONS, lambda z, y: cp.logistic(2 * (z - y)) - (z - y)),
}


@dataclass(frozen=True)
class Loss:
    """The data of a loss. Only `Linear` and `Quadratic` have the slope `c`, shaped like x."""

    name: str
    A: np.ndarray | None = None
    y: np.ndarray | None = None
    c: np.ndarray | None = None
    weights: np.ndarray | None = None
    intercept: bool = False
    unit: float = 1.0

    def build(self):
        """Return the first argument of `minimize`."""
        name, A, y = self.name, self.A, self.y
        if name == "None":
            return None
        if name == "Linear":
            return pp.Linear(self.unit * self.c)
        if name == "Quadratic":
            return pp.Quadratic(self.unit * (A.T @ A), self.unit * self.c.ravel())
        if name in FUNCTIONS:
            f = log_cosh(A, y, hessian=name != "Function")
        elif name == "MaxViolation":
            f = pp.MaxViolation(A, y)
        else:
            more = {"Quantile": [QUANTILE], "Tweedie": [POWER], "Cox": [y < y.max()]}.get(name, [])
            options = {"intercept": True} if self.intercept else {}
            f = getattr(pp, name)(A, y, *more, weights=self.weights, **options)
        return f if self.unit == 1 else self.unit * f

    def value(self, x):
        f = self.build()
        return 0.0 if f is None else f(x if self.name in ("Multinomial", "Linear") else x.ravel())

    def model(self, x):
        total = cp.Constant(0) if self.c is None else cp.sum(cp.multiply(self.c, x))
        if self.A is None:
            return total
        z = self.A @ (x if self.name == "Multinomial" else x.flatten("C"))
        if self.intercept:
            z = z + np.ones((len(self.A), 1)) @ cp.Variable((1, *z.shape[1:]))
        summands = SUMMANDS[self.name](z, self.y)
        return total + (cp.sum(summands) if self.weights is None else self.weights @ summands)


def draw_loss(rng, name, data, shape):
    """Draw a loss. No likelihood falls for ever along a ray, so a finite minimum is attained."""
    c = short(rng, shape) if name in ("Linear", "Quadratic") else None
    if name in ("Linear", "None"):
        return Loss(name, c=c)
    columns = shape[0] if name == "Multinomial" else int(np.prod(shape))
    rows = max(2, columns // 2) if data == "wide" else columns + rng.integers(4, 12)
    A = short(rng, (rows, columns))
    if data == "rank-deficient":
        rank = max(1, columns // 2)
        A[:, rank:] = A[:, :rank] @ rng.choice([-1, -0.5, 0.5, 1], (rank, columns - rank))
    y, weights = short(rng, rows), None
    if name in ("Hinge", "SquaredHinge"):
        y = np.append([1.0, -1.0], rng.choice([1.0, -1.0], rows - 2))
    elif name in ("Poisson", "Tweedie"):
        y = 1.0 + rng.poisson(1.5, rows)
    elif name in ("Logistic", "Multinomial"):
        # Each row appears with every label, so that no direction separates the classes.
        labels = np.arange(shape[1]) if name == "Multinomial" else np.array([-1.0, 1.0])
        A, y = np.tile(A, (len(labels), 1)), np.repeat(labels, rows)
        weights = rng.choice([0.25, 1.0, 3.0], len(y))
    elif name == "Cox":
        # The first row returns as the last, so that no direction orders the times.
        A, y = np.vstack([A, A[:1]]), np.arange(1.0, rows + 2)
    return Loss(name, A, y, c, weights, intercept=bool(name in CENTRED and rng.random() < 0.5))
