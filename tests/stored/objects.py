"""One object of each kind that users store, and what it must still do once it is loaded.

To store them with the proxpgd that Python finds: python tests/stored/objects.py FILE
"""

import pickle
import sys
from pathlib import Path

import numpy as np
from scipy import sparse

import proxpgd as pp
from proxpgd import lsh
from proxpgd.sklearn import ProximalClassifier, ProximalRegressor

A = np.cos(np.arange(48.0) ** 2).reshape(12, 4)
B = np.sin(np.arange(12.0))
CLASSES = np.arange(12) % 3
LABELS = CLASSES > 0
WEIGHTS = 1.0 + CLASSES
V = np.array([0.9, -2.0, 0.3, 1.4])


def losses():
    options = {"weights": WEIGHTS, "intercept": True}
    return {
        "least_squares": pp.LeastSquares(A, B),
        "sparse": pp.LeastSquares(sparse.csr_array(A), B, **options),
        "far_from_centre": pp.LeastSquares(A + 1e6, B, intercept=True),
        "sparse_far_from_centre": pp.Huber(
            sparse.csc_array(A + np.array([1e6, 0, 0, 0])), B, intercept=True
        ),
        "columns": pp.LeastSquares(A, np.column_stack([B, B**2])),
        "complex": pp.LeastSquares(A + 1j * A[::-1], B),
        "quadratic": pp.Quadratic(A.T @ A, V),
        "logistic": pp.Logistic(A, LABELS, **options),
        "multinomial": pp.Multinomial(A, CLASSES, **options),
        "huber": pp.Huber(A, B, 0.3, **options),
        "squared_hinge": pp.SquaredHinge(A, LABELS),
        "poisson": pp.Poisson(A, CLASSES, **options),
        "hinge": pp.Hinge(A, LABELS, weights=WEIGHTS),
        "absolute_deviation": pp.AbsoluteDeviation(A, B),
        "max_violation": pp.MaxViolation(A, -np.abs(B)),
        "function": pp.Function(np.sum, np.ones_like, convex=True, smoothness=1.0),
        "squared_l2_norm": pp.SquaredL2Norm(2.0),
        "sum": 2 * pp.Logistic(A, LABELS) + pp.SquaredL2Norm(3.0) + pp.Quadratic(np.eye(4), V),
    }


def start(f):
    return np.resize(V, f.shape or 4) / 4


def build():
    used = losses()
    for f in used.values():  # A solve fills caches, which a pickle may then hold.
        pp.minimize(f, pp.L1Ball(0.5), start(f), tol=0, max_iter=3)
        assert f.strong_convexity <= (f.smoothness or np.inf)
    differences = np.diff(np.eye(4), axis=0)
    return {
        **{f"loss {name}": f for name, f in losses().items()},
        **{f"used loss {name}": f for name, f in used.items()},
        "ball": pp.L1Ball(2.0, weights=[1, 2, 3, 4]),
        "multiple": 2 * pp.L1Norm([1, 0, 1, 0.1]),
        "translated set": pp.Translated(pp.Simplex(), V),
        "intersection": pp.Intersection(pp.L2Ball(1.0), pp.Box(0, 0.7), tol=1e-12),
        "conjugate": pp.L2Norm(0.5).conjugate(),
        "composed": pp.Composed(pp.L1Norm(0.3), differences),
        "sparse composed": pp.Composed(pp.L2Norm(), sparse.csr_array(differences)),
        "result": pp.minimize(pp.Logistic(A, LABELS, intercept=True), pp.L1Norm(0.1)),
        "result with history": pp.minimize(
            pp.LeastSquares(A, B), pp.Simplex(), method="pgd", tol=0, max_iter=4, history="full"
        ),
        "regressor": ProximalRegressor(pp.L1Norm(), alpha=0.01).fit(A, B),
        "classifier": ProximalClassifier([pp.L2Norm(), pp.Box(-1, 1)], alpha=0.01).fit(A, CLASSES),
        "angular index": lsh.Index(A, "angular", bits=2, tables=3, rng=0),
        "hamming index": lsh.Index(A > 0, "hamming", bits=2, tables=3, rng=0),
        "neighbours": lsh.Index(A, "angular", bits=2, tables=3, rng=0).query(V),
    }


def use(thing):
    """Return numbers that show what an object holds and does."""
    if isinstance(thing, pp.Loss):
        value, gradient = thing.value_and_grad(start(thing))
        steps = {"method": "subgradient", "step": 0.01, "tol": 0, "max_iter": 3}
        found = [value, gradient, thing.convex, thing.smoothness or 0, thing.strong_convexity]
        if thing.smooth:
            steps = {}
        result = pp.minimize(thing, pp.Regularized(pp.L1Ball(0.5)), start(thing), **steps)
        return [*found, result.fun, 0 if result.intercept is None else result.intercept]
    if isinstance(thing, pp.Operator):
        return [thing.prox(V), thing(thing.prox(V))]
    if isinstance(thing, pp.Composed):
        return [thing(V), pp.minimize(pp.LeastSquares(A, B), thing).fun]
    if isinstance(thing, pp.Result):
        past = thing.history
        rest = [thing.intercept, thing.gap] if past is None else [past.fun, past.x, past.step]
        return [thing.x, thing.fun, thing.nit, thing.status is pp.Status.CONVERGED, *rest]
    if isinstance(thing, lsh.Index):
        return use(thing.query([1, 0, 1, 1]))
    if isinstance(thing, lsh.Neighbours):
        return [thing.indices, thing.distances, thing.examined]
    return [thing.coef_, thing.intercept_, thing.predict(A), thing.n_iter_]


if __name__ == "__main__":
    stored = {name: (pickle.dumps(thing), use(thing)) for name, thing in build().items()}
    Path(sys.argv[1]).write_bytes(pickle.dumps(stored))
