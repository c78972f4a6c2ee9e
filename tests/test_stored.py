"""Pickles of every released version open and work."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxpgd as pp
from tests.conftest import ROOT
from tests.stored import objects

STORED = pickle.loads((ROOT / "tests" / "stored" / "pickles_1.pkl").read_bytes())

# The estimators were stored with one release of scikit-learn, which warns under any other.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", STORED)
def test_version_1_opens_and_can_be_stored_again(name):
    stored, expected = STORED[name]
    thing = pickle.loads(stored)
    if name.endswith("multinomial"):
        # The loss determines only differences of intercepts. Rounding set their level in version 1.
        level = (objects.use(thing)[-1] - expected[-1]).mean()
        expected = [*expected[:-1], expected[-1] + level]
    assert_same(objects.use(thing), expected)
    assert repr(thing)
    assert_same(objects.use(pickle.loads(pickle.dumps(thing))), expected)


def test_a_hessian_that_version_1_kept_serves_the_interior_point_method():
    used, fresh = (pickle.loads(STORED[f"{state}loss least_squares"][0]) for state in ("used ", ""))
    terms = [pp.Composed(pp.L1Norm(), np.ones((2, *used.shape))), pp.Box(-1, 1)]
    assert_same(pp.minimize(used, terms).x, pp.minimize(fresh, terms).x)
