"""Operators on groups, on the order of entries and on matrices."""

from functools import cache

import numpy as np
from scipy import sparse

import proxpgd as pp
from bench.contest import races
from bench.operator_contest import against_fastprox, growth

D = 200_000
LONG, ROWS, SHORT_ROWS = (D,), (2_000, 100), (20_000, 10)
MATRIX, MATRICES = (200, 200), (500, 8, 8)


@cache
def labels(d, size=10):
    return np.random.default_rng(1).permutation(d) // size


@cache
def tree(d):
    """Blocks of 10 inside blocks of 100 inside the whole."""
    sizes = [size for size in (10, 100, d) if size <= d]
    return [block for size in sizes for block in np.arange(d).reshape(-1, size)]


@cache
def slope(d):
    return np.linspace(2.0, 0.0, d)


def laplacian(d):
    return sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(d, d))


def on_vectors(shape):
    d, k = shape[-1], shape[-1] // 10
    entrants = {
        "GroupNorm": (
            lambda: pp.GroupNorm(labels(d), 3.0),
            lambda fp, v: fp.group_soft_threshold(v, 3.0, groups=labels(d)),
        ),
        # The peer's time grows with the number of groups, so there are only ten.
        "SparseGroupNorm": (
            lambda: pp.SparseGroupNorm(labels(d, k), 1.0, 0.5),
            lambda fp, v: fp.sparse_group_soft_threshold(v, 0.5, 1.0, groups=labels(d, k)),
        ),
        "TreeNorm": (
            lambda: pp.TreeNorm(tree(d), 1.0),
            lambda fp, v: fp.tree_soft_threshold(v, tree(d)),
        ),
        "LinfNorm": (lambda: pp.LinfNorm(5.0), lambda fp, v: fp.prox_linf(v, 5.0)),
        "Max": (lambda: pp.Max(5.0), lambda fp, v: fp.prox_max(v, 5.0)),
        "SumLargest": (lambda: pp.SumLargest(k), lambda fp, v: fp.prox_sum_largest(v, k=k)),
        "SortedL1Norm": (
            lambda: pp.SortedL1Norm(slope(d)),
            lambda fp, v: fp.SortedL1(slope(d)).prox(v),
        ),
        "MonotoneCone": (pp.MonotoneCone, lambda fp, v: fp.isotonic(v)),
    }
    return [against_fastprox(name, shape, *pair, axis=-1) for name, pair in entrants.items()]


def on_matrices(shape, **options):
    entrants = {
        "PSDCone": (pp.PSDCone, lambda fp, v: fp.PSD().prox(v)),
        "NuclearNorm": (lambda: pp.NuclearNorm(2.0), lambda fp, v: fp.NuclearNorm(2.0).prox(v)),
        "SpectralBall": (
            lambda: pp.SpectralBall(2.0),
            lambda fp, v: fp.SpectralNormBall(2.0).prox(v),
        ),
    }
    return [against_fastprox(name, shape, *pair, **options) for name, pair in entrants.items()]


VECTOR_OPERATORS = {
    "GroupNorm": lambda s: pp.GroupNorm(10),
    "SparseGroupNorm": lambda s: pp.SparseGroupNorm(labels(*s)),
    "TreeNorm": lambda s: pp.TreeNorm(tree(*s)),
    "GroupL1Ball": lambda s: pp.GroupL1Ball(10, 100.0),
    "L1InfBall": lambda s: pp.L1InfBall(10, 100.0),
    "LinfNorm": lambda s: pp.LinfNorm(100.0),
    "Max": lambda s: pp.Max(100.0),
    "SumLargest": lambda s: pp.SumLargest(s[0] // 10),
    "SortedL1Norm": lambda s: pp.SortedL1Norm(slope(*s)),
    "MonotoneCone": lambda s: pp.MonotoneCone(),
    "QuadraticPenalty": lambda s: pp.QuadraticPenalty(laplacian(*s)),
}
MATRIX_OPERATORS = pp.PSDCone, pp.NuclearBall, pp.SpectralBall, pp.NuclearNorm, pp.NegativeLogDet

test_structured_races = races(
    [
        *on_vectors(LONG),
        *on_vectors(ROWS),
        *on_vectors(SHORT_ROWS),
        against_fastprox(
            "GroupNorm in blocks",
            (50_000, 10),
            lambda: pp.GroupNorm(10, 3.0),
            lambda fp, v: fp.group_soft_threshold(v, 3.0),
        ),
        *on_matrices((5, 5), target=1.0),
        *on_matrices((30, 30), target=1.0),
        *on_matrices(MATRIX),
        *on_matrices(MATRICES),
        *(
            contest
            for name, build in VECTOR_OPERATORS.items()
            for contest in growth(name, build, (D // 10,), LONG)
        ),
        *(
            contest
            for cls in MATRIX_OPERATORS
            for contest in growth(cls.__name__, lambda _, c=cls: c(), (63, 63), MATRIX, factor=32)
        ),
    ]
)
