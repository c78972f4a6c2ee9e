"""Spellings of cvxpy's atoms and constraints, and the checks of a solved model against Clarabel."""

import cvxpy as cp
import numpy as np
from scipy import sparse

import proxpgd.cvxpy  # noqa: F401

# Each takes a 3 × 3 expression and a source of constants of any shape.
AFFINE = {
    "sum and negation": lambda X, c: c(3) - X + X.T,
    "multiply": lambda X, c: cp.multiply(c(3, 3), X) * c(),
    "divide": lambda X, c: X / (1 + c(3, 3) ** 2),
    "left product": lambda X, c: c(3, 4) @ (c(4, 3) @ (X - c(3, 3))),
    "right product": lambda X, c: c(3, 3) @ X @ c(3, 3),
    "sparse product": lambda X, c: sparse.eye_array(3, k=1, format="csr") @ cp.multiply(c(3), X),
    "vectors": lambda X, c: cp.outer(c(3) @ X, c(3)) + c(3) @ X[0] + X @ c(3),
    "rows of a product": lambda X, c: cp.reshape((c(12, 3) @ X[1])[2:11], (3, 3), "F"),
    "index": lambda X, c: (c(3, 3) @ X)[::-1][:, [0, 0, 2]] + X[1, 2],
    "sums": lambda X, c: cp.sum(X, 0) + cp.sum(c(3, 3) @ X, 1, keepdims=True) + cp.sum(X + 1),
    "trace": lambda X, c: cp.trace(X) + cp.trace(c(3, 3) @ X) + X,
    "diagonals": lambda X, c: cp.diag(cp.diag(X, 1) + c(2), -1) + cp.vec(cp.upper_tri(X), "F"),
    "reshape": lambda X, c: cp.reshape(cp.vec(c(3, 3) @ X, "F"), (3, 3), "C"),
    "stacks": lambda X, c: cp.bmat([[X[:2, :2], c(2, 1)], [c(1, 3) @ X[:, :2], X[:1, 2:]]]),
    "concatenate": lambda X, c: cp.concatenate([X[:, 1:], 2 * X[:, :1]], 1),
    "convolve": lambda X, c: X + cp.convolve(c(2), X[0, :2]),
    "kron": lambda X, c: cp.kron(c(2, 2), X)[1:4, 2:5],
    "three axes": lambda X, c: cp.sum(cp.transpose(c(2, 3, 3) @ X, (1, 2, 0)), axis=2),
    "stacks on the right": lambda X, c: cp.sum(X[0] @ c(2, 3, 3), 0) + (X @ c(2, 3, 3))[1],
    "broadcast": lambda X, c: cp.broadcast_to(X[0], (3, 3)),
    "real": lambda X, c: cp.real(X) + cp.imag(X) + cp.conj(X) + cp.symmetric_wrap(X + X.T),
}


def _gram(c):
    M = c(3, 3)
    return (M := M.value if isinstance(M, cp.Expression) else M) @ M.T


def _weighted(entries, c):
    return cp.sum(cp.multiply(c(*entries.shape) ** 2, entries))


_LABELS = np.eye(3)[[0, 2, 1]]
# Each is convex, and takes the same arguments.
CONVEX = {
    "abs": lambda Z, c: _weighted(cp.abs(Z), c),
    "norm1": lambda Z, c: _weighted(cp.norm1(Z, axis=0), c),
    "norm1 of a matrix": lambda Z, c: cp.norm(Z, 1),
    "tv of a vector": lambda Z, c: cp.tv(cp.vec(Z, "C")),
    "tv of a matrix": lambda Z, c: cp.tv(Z),
    "norm2": lambda Z, c: cp.norm(Z, "fro"),
    "groups": lambda Z, c: cp.norm(Z[0]) + 2 * cp.pnorm(Z[1:, 0], 2, approx=False),
    "columns": lambda Z, c: _weighted(cp.norm(Z, axis=0), c),
    "mixed norm": lambda Z, c: cp.mixed_norm(Z, 2, 1),
    "3-norm": lambda Z, c: cp.norm(Z[0], 3),
    "sum_squares": lambda Z, c: cp.quad_over_lin(Z, 3),
    "square": lambda Z, c: _weighted(cp.square(Z), c),
    "squared norm": lambda Z, c: cp.norm(Z[0]) ** 2,
    "squared hinge": lambda Z, c: cp.sum_squares(cp.pos(1 - Z)) + cp.sum(cp.neg(Z[0]) ** 2),
    "power": lambda Z, c: cp.sum(cp.power(cp.abs(Z), 1.5)),
    "cube": lambda Z, c: cp.sum(cp.power(Z[0] + 2, 3, approx=False)),
    "fourth power": lambda Z, c: cp.sum(Z**4) / 20,
    "root": lambda Z, c: -cp.sum(cp.sqrt(Z[0] + 20)),
    "quad_form": lambda Z, c: cp.quad_form(Z[0], _gram(c)) - cp.quad_form(Z[1], -_gram(c)),
    "maximum": lambda Z, c: cp.sum(cp.maximum(Z, -2 * Z.T + c())),
    "minimum": lambda Z, c: -_weighted(cp.minimum(c(3, 3), Z), c),
    "scalene": lambda Z, c: cp.sum(cp.scalene(Z, 0.3, 0.7)),
    "max": lambda Z, c: cp.max(cp.abs(Z)) - cp.min(Z[0]),
    "norm_inf": lambda Z, c: cp.norm_inf(Z[0]),
    "cvar": lambda Z, c: cp.sum_largest(Z, 2.5),
    "huber": lambda Z, c: _weighted(cp.huber(Z, 0.4), c),
    "logistic": lambda Z, c: cp.sum(cp.logistic(Z[0]) - cp.multiply([0, 1, 1], Z[0])),
    "exp": lambda Z, c: cp.sum(cp.exp(Z[0] / 4)),
    "entr": lambda Z, c: -_weighted(cp.entr(Z[0] + 9), c),
    "log": lambda Z, c: -cp.sum(cp.log(Z[0] + 9)) - cp.log1p(Z[1, 1] + 9),
    "kl_div": lambda Z, c: cp.sum(cp.kl_div(Z[0] + 9, [1, 2, 3]) + cp.kl_div([2, 0, 1], Z[1] + 9)),
    "rel_entr": lambda Z, c: cp.sum(cp.rel_entr(Z[0] + 9, 2) + cp.rel_entr(3, Z[1] + 9)),
    "log_sum_exp": lambda Z, c: cp.log_sum_exp(Z) + _weighted(cp.log_sum_exp(Z, axis=0), c),
    "softmax": lambda Z, c: cp.sum(cp.log_sum_exp(Z, axis=1)) - cp.sum(cp.multiply(_LABELS, Z)),
    "nuclear": lambda Z, c: cp.normNuc(Z[:2]),
    "log_det": lambda Z, c: -cp.log_det(Z + Z.T + 60 * np.eye(3)),
    "lambda_max": lambda Z, c: cp.lambda_max(Z + Z.T),
    "cumsum": lambda Z, c: cp.norm1(cp.cumsum(Z[0])),
}
# Each holds at 0, and most with room to spare.
CONSTRAINTS = {
    "bounds": lambda X, c: [X >= -0.3, -2 * X[0] >= -(c(3) ** 2) - 0.1, X[0] <= 0.2],
    "equations": lambda X, c: [c(3) @ X == 0],
    "one row": lambda X, c: [cp.sum(cp.multiply(c(3, 3), X)) <= 0.1],
    "a loop": lambda X, c: [c(3) @ X[i % 3] + X[0, 0] <= 0.2 for i in range(6)],
    "abs": lambda X, c: [cp.abs(X + X.T) <= 0.3],
    "max and min": lambda X, c: [cp.max(X, axis=1) <= 0.2 + X[0], cp.min(X) >= -0.4],
    "norm_inf": lambda X, c: [cp.norm_inf(c(3, 3) @ X[0]) <= 0.1 + c() ** 2],
    "ℓ1 ball": lambda X, c: [2 * cp.sum(cp.abs(X)) <= 0.5 + c() ** 2],
    "weighted ℓ1 ball": lambda X, c: [_weighted(cp.abs(X), c) <= 0.5],
    "ball": lambda X, c: [cp.norm(X - 0.01, "fro") <= 0.5],
    "squared ball": lambda X, c: [cp.sum_squares(c(2, 3) @ X) <= 0.3],
    "nuclear ball": lambda X, c: [cp.normNuc(X) <= 0.7],
    "cones": lambda X, c: [cp.norm(X[1:], axis=0) <= X[0] + 0.2],
    "monotone": lambda X, c: [cp.diff(cp.vec(X, "C")) >= 0],
    "semidefinite": lambda X, c: [X + 0.2 * np.eye(3) >> 0],
    "convex": lambda X, c: [cp.exp(X[0]) + cp.square(X[1]) <= 1.5],
}


class Constants:
    """Draws arrays, or parameters that `redraw` gives new values."""

    def __init__(self, seed, as_parameters=False):
        self._rng = np.random.default_rng(seed)
        self._as_parameters, self._parameters = as_parameters, []

    def __call__(self, *shape):
        value = self._rng.standard_normal(shape)
        if not self._as_parameters:
            return value
        self._parameters.append(cp.Parameter(shape, value=value))
        return self._parameters[-1]

    def redraw(self):
        for parameter in self._parameters:
            parameter.value = self._rng.standard_normal(parameter.shape)


def reference(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return problem.solve("CLARABEL", ignore_dpp=True, canon_backend="SCIPY")


def check(problem):
    """Solve a problem, and require Clarabel's value, a feasible point and duals that prove it."""
    value, objective = problem.solve(method="proxpgd", max_iter=2000), problem.objective.expr
    allowed = 2e-6 * (1 + abs(value))
    assert problem.status == "optimal"
    lagrangian = objective
    for constraint in problem.constraints:
        assert np.max(constraint.violation()) <= 1e-7, "a constraint is broken"
        y = np.asarray(constraint.dual_value)
        assert y.shape == constraint.shape
        if isinstance(constraint, cp.PSD):
            assert np.linalg.eigvalsh(y)[0] >= -1e-8, "a dual is outside its cone"
            y = -y
        elif isinstance(constraint, cp.constraints.Inequality):
            assert y.min() >= -1e-9, "a dual is outside its cone"
            y = np.maximum(y, 0)
        lagrangian = lagrangian + cp.sum(cp.multiply(y, constraint.expr))
    assert abs(reference(objective, problem.constraints) - value) <= allowed, "the value is wrong"
    if problem.constraints:
        assert abs(reference(lagrangian) - value) <= allowed, "the duals prove nothing"
