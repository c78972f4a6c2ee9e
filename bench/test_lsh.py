"""Queries for planted neighbours among 1e5 points, one at a time, beside an exact scan."""

import numpy as np

from bench.contest import OURS, Contest, races
from proxpgd.lsh import Index

N, QUERIES = 10**5, 100


def angular(d, angle):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((N, d))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    planted = rng.choice(N, QUERIES, replace=False)
    along, across = points[planted], rng.standard_normal((QUERIES, d))
    across -= np.vecdot(across, along)[:, None] * along
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    return points, np.cos(angle) * along + np.sin(angle) * across, planted


def hamming(d, flips):
    rng = np.random.default_rng(0)
    points = rng.integers(2, size=(N, d), dtype=bool)
    planted = rng.choice(N, QUERIES, replace=False)
    return points, points[planted] ^ (rng.random((QUERIES, d)).argsort(axis=1) < flips), planted


def matvec(data):
    # Single precision halves the memory traffic, which is what a scan costs.
    points, queries = data[0].astype(np.float32), data[1].astype(np.float32)
    return lambda: [(points @ query).argmax() for query in queries]


def popcount(data):
    points, queries = (np.packbits(x, axis=1).view(np.uint64) for x in data[:2])
    columns = np.ascontiguousarray(points.T)  # NumPy is slow to sum short rows.

    def nearest(query):
        distances = np.zeros(N, np.uint16)
        for column, word in zip(columns, query, strict=True):
            distances += np.bitwise_count(column ^ word)
        return distances.argmin()

    return lambda: [nearest(query) for query in queries]


def missed(data, answers):
    return np.mean([row not in np.ravel(a) for row, a in zip(data[2], answers, strict=True)])


def contest(metric, data, d, radius, factor, scan):
    def ours(data):
        # An expected recall of 0.95 leaves room for the sampling error of 100 queries.
        index = Index.for_radius(data[0], metric, radius=radius, factor=factor, recall=0.95, rng=0)
        return lambda: [index.query(query).indices for query in data[1]]

    peer = f"brute force ({scan.__name__})"
    return Contest(
        f"Near neighbours, {QUERIES} queries among 1e5 points",
        f"{metric}, d = {d}, neighbour at {radius}",
        lambda: data(d, radius),
        {OURS: ours, peer: scan},
        error=missed,
        tolerance=0.1,
        targets={peer: 5},
    )


test_lsh_races = races(
    [
        contest("angular", angular, 128, 0.45, 3, matvec),
        contest("hamming", hamming, 256, 25, 4, popcount),
        contest("hamming", hamming, 1024, 100, 4, popcount),
    ]
)
