"""The contract of the near-neighbour index: answers, repeatability, ownership and bad input."""

import pickle

import numpy as np
import pytest
from scipy import sparse

from proxpgd import lsh
from proxpgd.lsh import Index, collision_probability

each_metric = pytest.mark.parametrize("metric", ["angular", "hamming"])


def binary(n=60, d=70):
    points = np.random.default_rng(0).random((n, d)) < 0.5
    points[:, 0] = True
    return points


def build(points=((1, 0), (0, 1)), metric="angular", **options):
    return Index(points, metric, **{"bits": 6, "tables": 3, "rng": 0} | options)


def tuned(metric="angular", **options):
    return Index.for_radius(np.eye(4), metric, **{"radius": 0.5, "factor": 2} | options)


def answers(index, queries):
    found = [index.query(query, 1000) for query in queries]
    return [(a.indices.tolist(), a.distances.tolist(), a.examined) for a in found]


def test_public_names():
    assert lsh.__all__ == ["Index", "Neighbours", "collision_probability"]
    public = {name for name in dir(build()) if not name.startswith("_")}
    assert public == {"bits", "buckets", "for_radius", "query", "tables"}


@pytest.mark.parametrize("d", [1, 8, 63, 64, 65, 300])
def test_one_bucket_is_brute_force_with_ties_in_order(d):
    points = binary(d=d)
    exact = (points != ~points[3]).sum(axis=1)
    found = build(points, "hamming", buckets=1).query(~points[3], 20)
    assert found.indices.tolist() == exact.argsort(kind="stable")[:20].tolist()
    assert found.distances.tolist() == sorted(exact)[:20]
    assert found.examined == len(points)


@pytest.mark.parametrize("scale", [1e-290, 1.0, 1e308])
def test_angles_are_accurate_at_any_scale(scale):
    index = build(scale * np.array([[-1, 1e-10], [1, 1], [1, 1e-10]]), buckets=1)
    expected = [1e-10, np.pi / 4, np.pi - 1e-10]
    np.testing.assert_allclose(index.query([scale, 0], 3).distances, expected, rtol=1e-14)


@each_metric
def test_every_point_finds_itself_across_blocks(metric, monkeypatch):
    monkeypatch.setattr(lsh, "_BLOCK_ENTRIES", 1000)
    points = binary()
    index = build(points, metric, bits=30)
    assert [index.query(point).indices[0] for point in points] == list(range(len(points)))


@each_metric
def test_no_candidates(metric):
    found = build([[1, 0]], metric, bits=40, buckets=10**5).query([0, 1])
    assert (found.indices.size, found.distances.size, found.examined) == (0, 0, 0)
    assert found.indices.dtype == np.intp


@each_metric
def test_a_single_point(metric):
    index = Index.for_radius([[1, 0, 1]], metric, radius=1, factor=2, rng=0)
    assert index.query([1, 1, 1]).indices.tolist() == [0]


@pytest.mark.parametrize("limit", [1, 7, 60, 61, 10**30])
def test_limit(limit):
    points = binary()
    assert build(points, buckets=1).query(points[0], limit=limit).examined == min(limit, 60)


@each_metric
def test_repeatable(metric):
    points = binary()
    index = build(points, metric)
    expected = answers(index, points)
    assert answers(build(points, metric, rng=np.random.default_rng(0)), points) == expected
    assert answers(pickle.loads(pickle.dumps(index)), points) == expected
    assert answers(build(points, metric, rng=1), points) != expected
    for same in points.tolist(), points.astype(np.uint8), np.asfortranarray(points, np.float32):
        assert answers(build(same, metric), same) == expected


@each_metric
@pytest.mark.parametrize("dtype", [bool, float])
def test_data_is_neither_changed_nor_aliased(metric, dtype):
    points = binary().astype(dtype)
    index = build(points, metric)
    expected = answers(index, points)
    np.testing.assert_array_equal(points, binary())
    found = index.query(points[0], 5)
    points[:] = found.indices[:] = found.distances[:] = 0
    assert answers(index, binary()) == expected


BAD_VALUES = [
    (lambda: build([[1, np.nan]]), "NaN"),
    (lambda: build([[1, np.nan]], "hamming"), "NaN"),
    (lambda: build([[1, 0], [0, 0]]), "zero vector"),
    (lambda: build([[1, 0.5]], "hamming"), "only 0 and 1"),
    (lambda: build(np.array([[1, -1]]), "hamming"), "only 0 and 1"),
    (lambda: build([1, 0]), "non-empty matrix"),
    (lambda: build(np.empty((0, 3))), "non-empty matrix"),
    (lambda: build(np.empty((3, 0)), "hamming"), "non-empty matrix"),
    (lambda: build(metric="euclidean"), "metric must be one of"),
    (lambda: build(bits=0), "bits must be at least 1"),
    (lambda: build(tables=0), "tables must be at least 1"),
    (lambda: build(buckets=0), "buckets must be at least 1"),
    (lambda: build(bits=10**30, metric="hamming"), "too large"),
    (lambda: build(tables=10**12), "too large"),
    (lambda: build(buckets=2**64), "too large"),
    (lambda: build(rng=-1), "rng must be"),
    (lambda: build().query([0, 0]), "zero vector"),
    (lambda: build().query([1, np.inf]), "infinity"),
    (lambda: build().query([1, 0, 0]), r"shape \(2,\)"),
    (lambda: build().query([[1, 0]]), r"shape \(2,\)"),
    (lambda: build(metric="hamming").query([2, 0]), "only 0 and 1"),
    (lambda: build(metric="hamming").query(1), r"shape \(2,\)"),
    (lambda: build().query([1, 0], 0), "k must be at least 1"),
    (lambda: build().query([1, 0], limit=0), "limit must be at least 1"),
    (lambda: tuned(factor=1), "factor must exceed 1"),
    (lambda: tuned(factor=np.nan), "factor must be finite"),
    (lambda: tuned(radius=0), "radius must be positive"),
    (lambda: tuned(radius=5e-324), "too small"),
    (lambda: tuned("hamming", radius=2), "largest possible distance"),
    (lambda: tuned(recall=1), "recall must lie"),
    (lambda: collision_probability(4, "angular"), "distance must lie"),
    (lambda: collision_probability([1, -1], "hamming", dimension=4), "distance must lie"),
    (lambda: collision_probability(1, "angular", buckets=0), "buckets must be at least 1"),
]
BAD_TYPES = [
    (lambda: build([[1j, 1]]), "must be real"),
    (lambda: build([["a"]], "hamming"), "must hold numbers"),
    (lambda: build(sparse.eye_array(2)), "must be dense"),
    (lambda: build(bits=2.5), "bits must be an integer"),
    (lambda: build(rng="seed"), "rng must be"),
    (lambda: collision_probability(1, "hamming"), "needs dimension"),
]


@pytest.mark.parametrize(
    ("error", "call", "message"),
    [(ValueError, *case) for case in BAD_VALUES] + [(TypeError, *case) for case in BAD_TYPES],
)
def test_bad_input(error, call, message):
    with pytest.raises(error, match=message):
        call()
