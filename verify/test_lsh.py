"""Hashing against its formulas, against brute force, and against the Indyk–Motwani bounds."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import binom

from proxpgd.lsh import Index, collision_probability

# The chance that one statistical check rejects correct code under a fresh seed.
ALPHA = 1e-6
D = 128
DIAMETER = {"angular": math.pi, "hamming": D}
each_metric = pytest.mark.parametrize("metric", ["angular", "hamming"])


def brute_force(metric, queries, points):
    if metric == "angular":
        return np.arccos(1 - cdist(queries, points, "cosine"))
    return cdist(queries, points, "cityblock")


def shell(metric, steps, rng):
    """Return a query, and points at `steps / D` of the diameter from it."""
    steps = np.asarray(steps)[:, None]
    if metric == "hamming":
        query = rng.random(D) < 0.5
        return query, query ^ (rng.random((len(steps), D)).argsort(axis=1) < steps)
    query, across = np.eye(D)[0], rng.standard_normal((len(steps), D))
    across[:, 0] = 0
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    return query, np.cos(math.pi * steps / D) * query + np.sin(math.pi * steps / D) * across


@each_metric
@pytest.mark.parametrize("step", [0, 1, 32, 127, 128])
@pytest.mark.parametrize(
    ("bits", "tables", "buckets"), [(1, 1, None), (5, 1, 7), (70, 9, None), (3, 4, 1)]
)
def test_formula_against_rationals(metric, step, bits, tables, buckets):
    p = (1 - Fraction(step, D)) ** bits
    p += (1 - p) / buckets if buckets else 0
    sizes = {"bits": bits, "tables": tables, "buckets": buckets}
    found = collision_probability(step / D * DIAMETER[metric], metric, dimension=D, **sizes)
    assert found == pytest.approx(float(1 - (1 - p) ** tables), rel=1e-11, abs=0)


@each_metric
@pytest.mark.parametrize(
    ("bits", "tables", "buckets"), [(1, 1, 4096), (4, 1, 4), (6, 3, 15), (80, 2, 64)]
)
def test_collision_rates(metric, bits, tables, buckets):
    rng, trials = np.random.default_rng(0), 800
    steps = np.array([0, 1, 8, 32, 64, 112, 128])
    query, points = shell(metric, steps, rng)
    sizes = {"bits": bits, "tables": tables, "buckets": buckets}
    hits = np.zeros(len(steps))
    for _ in range(trials):  # A new index each time makes each count binomial.
        hits[Index(points, metric, **sizes, rng=rng).query(query, len(steps)).indices] += 1
    p = collision_probability(steps / D * DIAMETER[metric], metric, dimension=D, **sizes)
    low, high = binom.interval(1 - ALPHA, trials, p)
    assert ((low <= hits) & (hits <= high)).all(), (low, hits, high)


@pytest.mark.parametrize(("metric", "bits"), [("angular", 26), ("hamming", 36)])
def test_digits(metric, bits):
    images = pytest.importorskip("sklearn.datasets").load_digits().data
    rng = np.random.default_rng(1)
    images = rng.permutation(images if metric == "angular" else images > 7)
    queries, points = images[:100], images[100:]
    exact = brute_force(metric, queries, points)
    sizes = {"bits": bits, "tables": 40, "buckets": len(points)}
    p = collision_probability(exact, metric, dimension=64, **sizes)

    recalls, examined = [], []
    for _ in range(10):
        index = Index(points, metric, **sizes, rng=rng)
        answers = [index.query(query, len(points)) for query in queries]
        found = np.concatenate([answer.distances for answer in answers])
        true = np.concatenate([row[a.indices] for row, a in zip(exact, answers, strict=True)])
        np.testing.assert_allclose(found, true, rtol=0, atol=1e-12)
        recalls.append([row.argmin() in a.indices for row, a in zip(exact, answers, strict=True)])
        examined.append([answer.examined for answer in answers])
    assert np.mean(recalls) >= 0.9
    assert np.mean(examined) <= 0.15 * len(points)
    # Queries share an index, so only the means for whole indexes are independent. Student's t
    # with 9 degrees of freedom exceeds 6 in magnitude with probability 2e-4.
    for seen, expected in (recalls, p.max(axis=1)), (examined, p.sum(axis=1)):
        means = np.mean(seen, axis=1)
        assert abs(means.mean() - expected.mean()) <= 6 * means.std(ddof=1) / len(means) ** 0.5


@each_metric
@pytest.mark.parametrize("n", [10, 300, 3000])
@pytest.mark.parametrize("factor", [2, 3])
def test_parameters_are_the_least_that_suffice(metric, n, factor):
    _, points = shell(metric, [64] * n, np.random.default_rng(2))
    radius = DIAMETER[metric] / 8
    index = Index.for_radius(points, metric, radius=radius, factor=factor, rng=0)
    near, far = 7 / 8, 1 - factor / 8
    assert far**index.bits <= 1 / n < far ** (index.bits - 1)
    miss = 1 - near**index.bits
    assert miss**index.tables <= 0.1 < miss ** (index.tables - 1)
    assert index.tables <= math.log(10) / near * n ** (1 / factor) + 1


@each_metric
@pytest.mark.parametrize("n", [100, 600])
def test_indyk_motwani(metric, n):
    """The hardest case: one point at R, read last, and all the rest just beyond C·R."""
    rng, trials, radius = np.random.default_rng(3), 100, DIAMETER[metric] / 8
    query, points = shell(metric, [33] * (n - 1) + [16], rng)
    limited = unlimited = 0
    for _ in range(trials):
        index = Index.for_radius(points, metric, radius=radius, factor=2, rng=rng)
        answer = index.query(query, limit=6 * index.tables)
        assert answer.examined <= 6 * (math.log(10) * 8 / 7 * n**0.5 + 1)
        limited += (answer.distances <= 2 * radius).any()
        unlimited += (index.query(query).distances <= 2 * radius).any()
    assert limited >= binom.ppf(ALPHA, trials, 0.9 - 1 / 3)
    assert unlimited >= binom.ppf(ALPHA, trials, 0.9)


@each_metric
@pytest.mark.parametrize("nearest", [3, 5])
def test_doubling_the_radius(metric, nearest):
    """The first radius to answer gives a point within 2·C times the nearest distance."""
    rng, trials, unit = np.random.default_rng(4), 40, DIAMETER[metric] / D
    # Every other point is too far to be a right answer.
    query, points = shell(metric, [*rng.integers(4 * nearest + 1, 64, 100), nearest], rng)
    successes = 0
    for _ in range(trials):
        for radius in unit * np.array([2, 4, 8, 16]):
            index = Index.for_radius(points, metric, radius=radius, factor=2, rng=rng)
            answer = index.query(query)
            if (answer.distances <= 2 * radius).any():
                successes += answer.distances[0] <= 4 * nearest * unit
                break
    assert successes >= binom.ppf(ALPHA, trials, 0.9)
