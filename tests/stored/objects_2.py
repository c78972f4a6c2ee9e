"""What users could store under version 2 of the pickles, and what it must still do once loaded.

The pickles name the classes of this module, so it must not move. To write them with the proxpgd
that Python finds, run `store` under that name: `tests.stored.objects_2.store(FILE)`.
"""

import pickle
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import proxpgd as pp
from proxpgd import lsh
from proxpgd import sklearn as estimators
from tests.stored import objects
from tests.stored.objects import CLASSES, LABELS, WEIGHTS, A, B, V

M = np.array([[1.5, -0.4, 0.2], [0.3, -0.8, 1.1], [0.9, 0.1, 0.6]])
Q = A.T @ A
# One triangle stood for its symmetric part, as any other matrix did.
TRIANGLE = np.triu(Q)
DIFFERENCES = np.diff(np.eye(4), axis=0)
GROUPS = [[0, 2], [1, 3]]


class DeadZone(pp.Operator):
    """A user's own operator."""

    def __init__(self, width):
        self.width = width

    def _prox(self, v, step):
        return v - np.sign(v) * np.clip(np.abs(v) - self.width, 0, step)

    def _value(self, x):
        return np.maximum(np.abs(x) - self.width, 0).sum()


class PseudoHuber(pp.Loss):
    """A user's own loss."""

    convex = True

    def __init__(self, b):
        self.b, self.shape = b, b.shape

    def value_and_grad(self, x):
        lengths = np.hypot(1, x - self.b)
        return lengths.sum(), (x - self.b) / lengths


class Ridge(pp.LeastSquares):
    """A user's change to a loss."""

    convex = True

    def value_and_grad(self, x):
        value, gradient = super().value_and_grad(x)
        return value + x @ x / 2, gradient + x


# A subclass is stored as its attributes, private ones included.
class OwnNorm(pp.L1Norm): ...


class OwnAffine(pp.Affine): ...


class OwnSpan(pp.Span): ...


class OwnPolyhedron(pp.Polyhedron): ...


class OwnEllipsoid(pp.Ellipsoid): ...


class OwnPenalty(pp.QuadraticPenalty): ...


class OwnVariation(pp.TotalVariation): ...


class OwnQuadratic(pp.Quadratic): ...


class OwnIndex(lsh.Index): ...


def operators():
    """Return each operator with the point that it is tried on."""
    precise = {"tol": 1e-7, "max_iter": 50_000}
    on_vectors = [
        *(pp.Affine(A[:2], B[:2]), pp.Box(-1, [0.5, 1, np.inf, 1]), pp.NonNegative()),
        *(pp.BoxHalfSpace(V, 1.0, -1, 1), pp.BoxHyperplane(1.0, 1.5, 0, 1)),
        *(pp.Ellipsoid(Q, 0.5, center=V / 4), pp.GroupL1Ball(GROUPS, 1.5)),
        *(pp.HalfSpace(V, 1.0), pp.Hyperplane(V, 1.0), pp.Slab(V, -1, 2), pp.Span(A[:2].T)),
        pp.L1Ball(2.0, weights=[1, 2, 3, 4], center=V / 2, method="sort"),
        *(pp.L1Cone(), pp.L1InfBall(2, 1.5), pp.L2Ball(0.5, center=0.1), pp.LinfBall(0.5)),
        *(pp.LpBall(3, 0.5), pp.MonotoneCone(increasing=False), pp.Point(V / 2)),
        *(pp.Polyhedron(A[:3], [0.1, np.inf, -0.2]), pp.RotatedCone(), pp.SecondOrderCone()),
        *(pp.Simplex(2.0, method="sort"), pp.ElasticNet(0.3, 2.0), pp.FusedLasso(0.1, 0.2)),
        pp.GraphTotalVariation([[0, 1], [1, 2], [0, 3]], [0.2, 0.3, 0.1], **precise),
        *(pp.GroupNorm(GROUPS, [0.5, 1.0]), pp.HuberPenalty(0.5, 2.0), pp.L1Box(0.3, -1, 1)),
        *(pp.KLDivergence([1, 2, 3, 4], 0.5), pp.L1Norm([1, 0, np.inf, 0.1]), pp.L2Norm(0.5)),
        *(pp.Linear(V), pp.LinfNorm(0.5), pp.LogBarrier(0.5), pp.Max(0.5), pp.PositivePart(0.5)),
        *(pp.NegativeEntropy(0.5), pp.QuadraticPenalty(Q, V), pp.SortedL1Norm([4, 3, 2, 1])),
        *(pp.SparseGroupNorm(2, 0.3, 0.2), pp.SquaredL2Norm([1, 2, 0, 3]), pp.SumLargest(2, 0.5)),
        *(pp.TotalVariation1D([0.1, 0.2, 0.3]), pp.TreeNorm([[0, 1, 2], [1]], 0.3), pp.Zero()),
        *(pp.GroupMCP(2, 0.7, 4.0), pp.GroupSCAD(2, 0.7, 4.0), pp.L0Ball(2), pp.L0Norm(0.5)),
        *(pp.LHalf(0.3), pp.LogSum(0.3, 0.5), pp.MCP(0.5, 4.0), pp.SCAD(0.5, 4.0)),
        *(pp.SparseSimplex(2, 1.5), pp.Sphere(2.0), pp.Conjugate(pp.HuberPenalty(0.5))),
        *(pp.Distance(pp.Simplex(), 0.5), pp.MoreauEnvelope(pp.L1Norm(), 0.5)),
        pp.Intersection(pp.L2Ball(), pp.Box(0, 0.7), tol=1e-12, max_iter=5000),
        pp.Precomposed(pp.L1Norm(0.2), [[1, 1, 0, 0], [0, 0, 1, -1]]),
        *(pp.Regularized(pp.L1Norm(), 2.0, center=V), pp.Scaled(pp.L2Norm(), 0.5)),
        pp.SeparableSum([pp.L1Norm(0.5), pp.Simplex()], GROUPS),
        *(pp.Tilted(pp.L1Norm(0.5), V / 3), pp.Translated(pp.Simplex(), V)),
        *(DeadZone(0.5), OwnNorm(0.5), OwnAffine(A[:2], B[:2]), OwnSpan(A[:2].T)),
        *(OwnPolyhedron(A[:3], B[:3]), OwnEllipsoid(TRIANGLE), OwnPenalty(TRIANGLE, V)),
    ]
    on_matrices = [
        *(pp.CorrelationMatrices(tol=1e-12), pp.NuclearBall(2.0), pp.PSDCone(), pp.Stiefel()),
        *(pp.SpectralBall(0.8), pp.Spectraplex(2.0), pp.NegativeLogDet(0.5), pp.NuclearNorm(0.5)),
        pp.TransportPolytope([1, 2, 3], [2, 2, 2], tol=1e-12),
        *(pp.AnisotropicTotalVariation2D(0.2, **precise), pp.TotalVariation2D(0.2, **precise)),
        *(pp.TotalVariation(0.2, channel_axis=1, **precise), OwnVariation(0.2, **precise)),
        *(pp.BoundedRank(2), pp.Along(pp.Simplex([[1], [2], [3]]), 1)),
        *(pp.EigenvalueLift(pp.Box(0, 1)), pp.SingularValueLift(pp.L2Norm(0.5))),
    ]
    single = np.float32(A[:2].T) @ np.float32(A[:2])
    # A negative eigenvalue this small beside the largest counted as 0.
    indefinite = np.diag([1.0, 2.0, 3.0, -1e-12])
    others = {
        "ExponentialCone": (pp.ExponentialCone(), V[:3]),
        "complex ball": (pp.L2Ball(0.5, center=1j * V), V),
        "sparse equations": (pp.Affine(sparse.csr_array(DIFFERENCES), B[:3]), V),
        "ellipsoid of a triangle": (pp.Ellipsoid(TRIANGLE), V),
        "ellipsoid in single precision": (pp.Ellipsoid(single), V),
        "ellipsoid with a negative eigenvalue": (pp.Ellipsoid(indefinite), V),
        "penalty of a triangle": (pp.QuadraticPenalty(TRIANGLE, V), V),
        "penalty of a sparse triangle": (pp.QuadraticPenalty(sparse.csc_array(TRIANGLE)), V),
        "penalty of a complex triangle": (pp.QuadraticPenalty(TRIANGLE + 1j * np.eye(4, k=1)), V),
        "penalty with a negative eigenvalue": (pp.QuadraticPenalty(indefinite), V),
        "rule on a triangle": (2 * pp.Translated(pp.QuadraticPenalty(TRIANGLE), V / 2), V),
    }
    found = {type(g).__name__: (g, V) for g in on_vectors}
    found |= {type(g).__name__: (g, M) for g in on_matrices} | others
    assert {cls.__name__ for cls in pp.registry.values()} <= found.keys()
    return found


def losses():
    options = {"weights": WEIGHTS, "intercept": True, "offset": B / 4}
    times, amounts = np.arange(12) // 2, 0.5 + CLASSES
    return objects.losses() | {
        "offset": pp.LeastSquares(A, B, **options),
        "mask": pp.LeastSquares(None, M, weights=M > 0),
        "far target": pp.LeastSquares(A, B + 1e4, intercept=True),
        "linear operator": pp.LeastSquares(aslinearoperator(A), B),
        "logistic with an offset": pp.Logistic(A, LABELS, **options),
        "multinomial with an offset": pp.Multinomial(A, CLASSES, offset=A[:, :3]),
        "huber with an offset": pp.Huber(A, B, 0.3, **options),
        "squared hinge with an offset": pp.SquaredHinge(A, LABELS, **options),
        "hinge with an offset": pp.Hinge(A, LABELS, **options),
        "absolute deviation with an offset": pp.AbsoluteDeviation(A, B, **options),
        "max violation with an offset": pp.MaxViolation(A, B, offset=0.3),
        "poisson with an exposure": pp.Poisson(A, CLASSES, **options),
        "identity link": pp.Poisson(A**2, CLASSES, link="identity", offset=2.0),
        "tweedie": pp.Tweedie(A, CLASSES, 1.3, **options),
        "gamma": pp.Tweedie(sparse.csr_array(A), amounts, 2),
        "efron": pp.Cox(A, times, LABELS, weights=WEIGHTS, offset=B / 4),
        "breslow": pp.Cox(A, times, LABELS, "breslow"),
        "quantile": pp.Quantile(A, B, 0.3, **options),
        "triangle": pp.Quadratic(TRIANGLE, V),
        "sparse triangle": pp.Quadratic(sparse.csc_array(TRIANGLE), V),
        "single precision": pp.Quadratic(np.float32(A[:2].T) @ np.float32(A[:2])),
        "function with a hessian": pp.Function(np.sum, np.ones_like, hess=np.zeros_like),
        "multiple": pp.Quantile(A, B, 0.7) / 4,
        "sum with a triangle": pp.Quadratic(TRIANGLE) + 3 * pp.Tweedie(A, amounts, 1.5),
        "own": PseudoHuber(V),
        "subclass": Ridge(A, B, **options),
        "subclass with a triangle": OwnQuadratic(TRIANGLE, V),
    }


def results():
    f = pp.LeastSquares(A, B, intercept=True)
    terms = [pp.Composed(pp.L1Norm(0.3), DIFFERENCES), pp.Box(-0.2, 0.2)]
    apart = [pp.Composed(pp.Point(1.0), np.ones((1, 4))), pp.Box(-1, 0)]
    found = {
        "proven": pp.minimize(f, pp.L1Norm(0.1)),
        "several terms": pp.minimize(f, terms, history=True),
        "stationary": pp.minimize(f, pp.MCP(0.1)),
        "cut short": pp.minimize(f, pp.Simplex(), method="pgd", tol=0, max_iter=4, history="full"),
        "infeasible": pp.minimize(f, apart),
        "unbounded": pp.minimize(pp.Linear(V), pp.NonNegative()),
    }
    kinds = {result.certificate.kind for result in found.values()}
    assert kinds >= {"gap", "stationary", "infeasible", "unbounded"}
    return {f"result, {name}": result for name, result in found.items()} | {
        "certificate": pp.certify(f, pp.L1Norm(0.1), V / 10),
        "history": found["cut short"].history,
        "status": found["infeasible"].status,
        "path": pp.path(f, pp.L1Norm(), weights=3),
        "path of sets": pp.path(f, map(pp.L1Ball, [0.1, 0.2])),
    }


def fitted():
    smooth = [pp.TotalVariation1D(), pp.Composed(pp.L1Norm(), DIFFERENCES)]
    regressor, classifier = estimators.ProximalRegressor, estimators.ProximalClassifier
    return {
        "regressor": regressor(smooth, alpha=0.01, warm_start=True).fit(A, B),
        "tweedie regressor": regressor(alpha=0.1, loss="tweedie", power=1.2).fit(A, CLASSES),
        "quantile regressor": regressor(alpha=0.1, loss="quantile", quantile=0.3).fit(A, B),
        "regressor of a triangle": regressor(pp.QuadraticPenalty(TRIANGLE)).fit(A, B),
        "classifier": classifier(pp.GroupNorm(3), alpha=0.01, joint=True).fit(A, CLASSES),
        "regressor by validation": estimators.ProximalRegressorCV(alphas=3, cv=2).fit(A, B),
        "classifier by validation": estimators.ProximalClassifierCV(alphas=3, cv=2).fit(A, LABELS),
    }


def build():
    """Return each object with the arguments that `use` takes after it."""
    used = {name: losses()[name] for name in ("subclass", "subclass with a triangle")}
    for f in used.values():  # A solve fills caches, which the pickle of a subclass holds.
        pp.minimize(f, pp.L1Ball(0.5))
        assert f.strong_convexity <= (f.smoothness or np.inf)
    plain = {
        **{f"loss {name}": f for name, f in losses().items()},
        **{f"used loss {name}": f for name, f in used.items()},
        "composed": pp.Composed(pp.L1Norm(0.3), DIFFERENCES),
        "sparse composed": pp.Composed(pp.Box(-0.1, 4.0), sparse.csc_array(DIFFERENCES)),
        "composed operator": pp.Composed(pp.L2Norm(), aslinearoperator(DIFFERENCES)),
        "family of penalties": partial(pp.FusedLasso, 0.1),
        **results(),
        **fitted(),
        "angular index": lsh.Index(A, "angular", bits=2, tables=3, rng=0),
        "hamming index": lsh.Index(A > 0, "hamming", bits=2, tables=3, buckets=5, rng=0),
        "own index": OwnIndex(A, "angular", bits=2, tables=3, rng=0),
        "neighbours": lsh.Index(A, "angular", bits=2, tables=3, rng=0).query(V),
    }
    on_points = {f"operator {name}": pair for name, pair in operators().items()}
    return on_points | {name: (thing,) for name, thing in plain.items()}


def use(thing, point=V):
    """Return numbers and words that show what an object holds and does."""
    if isinstance(thing, pp.Loss):
        x = objects.start(thing)
        found = [*thing.value_and_grad(x), thing.convex, thing.smooth, thing.smoothness or 0]
        if not thing.convex:
            return found
        return [*found, pp.minimize(thing, pp.Regularized(pp.L1Ball(0.5)), x).fun]
    if isinstance(thing, pp.Operator):
        x = thing.prox(point, 0.7)
        return [x, thing(x), thing(point), thing.convex, thing.exact]
    if isinstance(thing, partial):
        return use(thing(0.2))
    if isinstance(thing, pp.Result):
        own = [thing.x, thing.fun, thing.success, thing.message, thing.nit, thing.optimality]
        parts = [thing.status, thing.certificate, thing.history, thing.multipliers]
        return [*own, *use([thing.gap, thing.intercept, *parts])]
    if isinstance(thing, pp.Certificate):
        return use([thing.kind, thing.gap, thing.primal_residual, thing.dual_residual, thing.ray])
    if isinstance(thing, pp.History):
        return use([thing.fun, thing.optimality, thing.step, thing.x])
    if isinstance(thing, list | tuple):
        return [*use(getattr(thing, "weights", None)), *(x for part in thing for x in use(part))]
    if isinstance(thing, pp.Status):
        return [thing.name]
    if isinstance(thing, str | float | np.ndarray | None):
        return [str(thing) if thing is None else thing]
    if hasattr(thing, "alphas_"):
        return [*objects.use(thing), thing.alphas_, thing.scores_, thing.alpha_]
    return objects.use(thing)


def store(file):
    warnings.simplefilter("ignore", pp.ConvergenceWarning)  # Some runs are meant to fail.
    stored = {name: (pickle.dumps(x), rest, use(x, *rest)) for name, (x, *rest) in build().items()}
    Path(file).write_bytes(pickle.dumps(stored))
