"""Convex terms with drawn parameters, which are kept by name so that a change can restate them."""

from functools import cached_property
from math import inf, prod

import numpy as np

import proxpgd as pp
from verify.drawn_losses import short


class Term:
    """An operator's class and parameters, and the matrix that it is composed with, or None."""

    def __init__(self, cls, K=None, **parameters):
        self.cls, self.K, self.parameters = cls, K, parameters

    def replace(self, **changes):
        return Term(self.cls, **{"K": self.K, **self.parameters, **changes})

    @cached_property
    def operator(self):
        return self.cls(**self.parameters)

    def build(self):
        return self.operator if self.K is None else pp.Composed(self.operator, self.K)

    def nearest(self, z):
        """Return the nearest point of the domain, which is where a very short prox step leads."""
        return z if np.isfinite(self.operator(z)) else self.operator.prox(z, 1e-30)


def choices(rng, shape):
    """Return, by name, a function that draws each term that suits an x of this shape."""
    n = prod(shape)

    def weight(size=None):
        return rng.uniform(0.2, 3, size)

    def rows(count):
        return short(rng, (count, n))

    def groups():
        return [part.tolist() for part in np.array_split(rng.permutation(n), max(2, n // 3))]

    def bounds():
        return {"lower": -rng.uniform(0.05, 1, shape), "upper": rng.uniform(0.05, 1, shape)}

    def open_bounds():
        lower, upper = bounds().values()
        lower[rng.random(shape) < 0.4], upper[rng.random(shape) < 0.4] = -inf, inf
        return {"lower": lower, "upper": upper}

    def normal():
        return rng.integers(16, 128, shape) / 64 * rng.choice([1, 1, -1], shape)

    def definite():
        B = rows(n + 3)
        return B.T @ B / 8

    def contradiction():
        # The last row is minus the sum of the others, so the bounds contradict each other.
        K = np.array([[1, 0], [0, 1], [-1, -1]]) @ rows(2)
        return Term(pp.Box, K, upper=np.array([0.3, 0.2, -0.5 - rng.uniform(0.01, 1)]))

    few, steps = rng.integers(1, max(2, n // 2)), np.diff(np.eye(n), axis=0)
    anywhere = {
        "l1 norm": lambda: Term(pp.L1Norm, weight=weight(shape)),
        "l2 norm": lambda: Term(pp.L2Norm, weight=weight()),
        "linf norm": lambda: Term(pp.LinfNorm, weight=weight()),
        "ridge": lambda: Term(pp.SquaredL2Norm, weight=weight(shape)),
        "elastic net": lambda: Term(pp.ElasticNet, l1=weight(shape), l2=weight(shape)),
        "quadratic penalty": lambda: Term(pp.QuadraticPenalty, Q=definite()),
        "huber penalty": lambda: Term(pp.HuberPenalty, delta=0.3, weight=weight()),
        "positive part": lambda: Term(pp.PositivePart, weight=weight(shape)),
        "sorted norm": lambda: Term(pp.SortedL1Norm, weights=np.sort(weight(n))[::-1]),
        "sum of largest": lambda: Term(pp.SumLargest, k=2, weight=weight()),
        "entropy": lambda: Term(pp.NegativeEntropy, weight=weight()),
        "divergence": lambda: Term(pp.KLDivergence, reference=weight(shape), weight=weight(shape)),
        "barrier": lambda: Term(pp.LogBarrier, weight=weight(shape) / 4),
        "box": lambda: Term(pp.Box, **bounds()),
        "open box": lambda: Term(pp.Box, **open_bounds()),
        "l1 box": lambda: Term(pp.L1Box, weight=weight(shape), **bounds()),
        "non-negative": lambda: Term(pp.NonNegative),
        "simplex": lambda: Term(pp.Simplex, total=weight()),
        "l1 ball": lambda: Term(pp.L1Ball, radius=1 + weight(), weights=weight(shape) / 2),
        "l2 ball": lambda: Term(pp.L2Ball, radius=0.5 + weight(), center=short(rng, shape) / 4),
        "lp ball": lambda: Term(pp.LpBall, p=3, radius=weight()),
        "half-space": lambda: Term(pp.HalfSpace, a=normal(), b=rng.uniform(-1, 1)),
        "hyperplane": lambda: Term(pp.Hyperplane, a=normal(), b=weight() / 3),
        "slab": lambda: Term(pp.Slab, a=normal(), lower=0.1, upper=0.1 + weight()),
        "affine": lambda: Term(pp.Affine, A=rows(few), b=rng.uniform(-0.5, 0.5, few)),
        "polyhedron": lambda: Term(pp.Polyhedron, A=rows(n - 1), b=rng.uniform(-0.3, 1, n - 1)),
        "ellipsoid": lambda: Term(pp.Ellipsoid, Q=definite(), radius=0.5 + weight()),
        "inequalities": lambda: Term(pp.Box, rows(3), upper=rng.uniform(-0.3, 0.5, 3)),
        "ranges": lambda: Term(pp.Box, rows(n), lower=-weight(n), upper=weight(n)),
        "equations": lambda: Term(pp.Point, rows(few), location=rng.uniform(-0.5, 0.5, few)),
        "differences": lambda: Term(pp.L1Norm, steps, weight=weight(n - 1)),
        "residual ball": lambda: Term(pp.L2Ball, rows(3), radius=weight(), center=short(rng, 3)),
        "conic rows": lambda: Term(
            pp.Translated, rows(3), g=pp.SecondOrderCone(), offset=rng.uniform(-1, 0.5, 3)
        ),
        "contradiction": contradiction,
    }
    vectors = {
        "group norm": lambda: Term(pp.GroupNorm, groups=groups(), weight=weight()),
        "sparse groups": lambda: Term(pp.SparseGroupNorm, groups=groups(), weight=weight(), l1=0.3),
        "group ball": lambda: Term(pp.GroupL1Ball, groups=groups(), radius=weight()),
        "variation": lambda: Term(pp.TotalVariation1D, weight=weight()),
        "fused lasso": lambda: Term(pp.FusedLasso, l1=weight() / 3, tv=weight()),
        "monotone cone": lambda: Term(pp.MonotoneCone, increasing=False),
        "second-order cone": lambda: Term(pp.SecondOrderCone),
        "rotated cone": lambda: Term(pp.RotatedCone),
        "l1 cone": lambda: Term(pp.L1Cone),
    }
    matrices = {
        "nuclear norm": lambda: Term(pp.NuclearNorm, weight=weight()),
        "nuclear ball": lambda: Term(pp.NuclearBall, radius=weight()),
        "spectral ball": lambda: Term(pp.SpectralBall, radius=weight()),
        "image variation": lambda: Term(pp.TotalVariation2D, weight=weight() / 3),
        "norms of rows": lambda: Term(pp.GroupNorm, groups=shape[1], weight=weight()),
    }
    squares = {"semidefinite cone": lambda: Term(pp.PSDCone)} if shape[1:] == shape[:1] else {}
    return anywhere | (vectors if len(shape) == 1 else matrices | squares)


STRONGLY_CONVEX = "ridge", "elastic net", "quadratic penalty", "entropy", "divergence"
# Beside one of these, a barrier cannot fall for ever at a rate that tends to 0.
CONFINING = "box", "simplex", "l1 ball", "l2 ball", "ellipsoid", "ridge"


def draw_terms(rng, shape, confined):
    """Draw one to three terms, by name. `confined` says that the loss grows in every direction."""
    table = choices(rng, shape)
    names = [str(name) for name in rng.choice(list(table), rng.integers(1, 4), replace=False)]
    if "barrier" in names and not confined and not set(names) & set(CONFINING):
        others = [name for name in names if name != "barrier"]
        names = ["barrier", str(rng.choice(CONFINING)), *others[:1]]
    return {name: table[name]() for name in names}
