"""Indexes and fitted estimators are stored under public names, and give the same answers."""

import copy
import pickle
import pickletools
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import proxpgd as pp
from proxpgd.lsh import Index, Neighbours
from proxpgd.sklearn import ProximalClassifier, ProximalRegressor
from tests.conftest import ROOT

POINTS = np.cos(np.arange(4200.0) ** 2).reshape(60, 70)
DATA = {"angular": POINTS, "hamming": POINTS > 0}
X, Y = POINTS[:, :4], np.arange(60) % 3
PUBLIC = {*(ROOT / "tests" / "public_api.txt").read_text().splitlines(), "proxpgd._stored.rebuild"}

every_metric = pytest.mark.parametrize("metric", DATA)
every_copy = pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]
)


def assert_public(thing):
    # Protocol 3 names each class or function in a single opcode.
    for opcode, text, _ in pickletools.genops(pickle.dumps(thing, protocol=3)):
        if opcode.name == "GLOBAL":
            assert not text.startswith("proxpgd") or text.replace(" ", ".") in PUBLIC
        elif opcode.name == "BINUNICODE":
            assert not text.startswith("_")


def build(metric, cls=Index, rng=0):
    return cls(DATA[metric], metric, bits=3, tables=4, buckets=17, rng=rng)


def answers(index, metric):
    found = [index.query(point, 5, limit=limit) for point in DATA[metric] for limit in (None, 9)]
    return [(one.indices.tolist(), one.distances.tolist(), one.examined) for one in found]


@every_metric
@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
@pytest.mark.parametrize("seed", [lambda: 1, lambda: None, np.random.default_rng])
def test_an_index_loads_without_random_numbers(metric, protocol, seed, monkeypatch):
    index = build(metric, rng=seed())
    assert_public(index)
    stored = pickle.dumps(index, protocol)
    assert b"numpy.random" not in stored
    monkeypatch.setattr(np.random, "default_rng", None)
    loaded = pickle.loads(stored)
    assert answers(loaded, metric) == answers(index, metric)
    assert (loaded.bits, loaded.tables, loaded.buckets) == (3, 4, 17)


@pytest.mark.parametrize(
    ("metric", "points", "hashes"),
    [
        ("angular", np.eye(2), {"normals": [[-1.0], [1.0]], "weights": [[1]]}),
        (
            "hamming",
            np.uint8([[128] + 7 * [0], [64] + 7 * [0]]).view("u8"),
            {"weights": [[0], [1]]},
        ),
    ],
)
def test_the_stored_fields_keep_their_meaning(metric, points, hashes):
    index = Index.__new__(Index)
    index.__setstate__(
        {"metric": metric, "dimension": 2, "bits": 1, "tables": 1, "buckets": 2, "points": points}
        | {"hashes": {name: np.array(value) for name, value in hashes.items()}, "attributes": {}}
        | {"members": np.int32([0, 1]), "offsets": np.int32([0, 1, 2])}
    )
    for row, point in enumerate(np.eye(2)):
        found = index.query(point, 2)
        assert (found.indices.tolist(), found.distances.tolist()) == ([row], [0])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    "name", ["angular index", "hamming index", "neighbours", "regressor", "classifier"]
)
def test_version_1_is_stored_again_under_public_names(name):
    stored = pickle.loads((ROOT / "tests" / "stored" / "pickles_1.pkl").read_bytes())
    assert_public(pickle.loads(stored[name][0]))


class Labelled(Index):
    pass


class Slotted(Index):
    __slots__ = ("metric",)


class Locked(Index):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.lock = threading.Lock()

    def __getstate__(self):
        state = dict(super().__getstate__())
        del state["lock"]
        return state

    def __setstate__(self, state):
        vars(self).update(state, lock=threading.Lock())


@every_metric
@every_copy
@pytest.mark.parametrize("cls", [Index, Labelled, Slotted, Locked])
def test_an_index_keeps_its_class_and_the_attributes_of_its_user(cls, duplicate, metric):
    index = build(metric, cls)
    index.metric, index.points = "mine", [1, 2]
    twin = duplicate(index)
    assert (type(twin), twin.metric, twin.points) == (cls, "mine", [1, 2])
    assert answers(twin, metric) == answers(index, metric)


class Ranked(Neighbours):
    pass


@every_copy
@pytest.mark.parametrize("cls", [Neighbours, Ranked])
def test_neighbours(cls, duplicate):
    found = build("angular").query(POINTS[0], 3)
    assert_public(found)
    twin = duplicate(cls(found.indices, found.distances, found.examined))
    assert type(twin) is cls
    for name, value in vars(found).items():
        assert_array_equal(getattr(twin, name), value)


@pytest.mark.parametrize("cls", [ProximalRegressor, ProximalClassifier])
@pytest.mark.parametrize(
    "penalty", ["l1", None, 2 * pp.L2Norm(), [pp.Box(-1, 1), pp.Composed(pp.L1Norm(), X[:2])]]
)
def test_a_fitted_estimator(cls, penalty):
    model = cls(penalty, alpha=0.01).fit(X, Y)
    expected = model.predict(X)
    assert_public(model)
    loaded = pickle.loads(pickle.dumps(model))
    assert_array_equal(loaded.predict(X), expected)
    assert_array_equal(loaded.fit(X, Y).coef_, model.coef_)


class Lasso(ProximalRegressor):
    def __init__(self, strength=0.01):
        super().__init__("l1", alpha=strength)
        self.strength = strength


@every_copy
def test_a_subclass_of_an_estimator(duplicate):
    model = Lasso(0.02).fit(X, Y)
    twin = duplicate(model)
    assert (type(twin), twin.strength) == (Lasso, 0.02)
    assert_array_equal(twin.predict(X), model.predict(X))
