"""Likelihoods are solved and proven where predictions are huge, or where the loss is tiny."""

import numpy as np
import pytest

import proxpgd as pp

LOSSES = {
    "poisson": lambda A, y: pp.Poisson(A, y, intercept=True),
    "logistic": lambda A, y: pp.Logistic(A, y > 0, intercept=True),
    "multinomial": lambda A, y: pp.Multinomial(A, y > 0, intercept=True),
    "cox": lambda A, y: pp.Cox(A, np.arange(len(y)), y > 0),
}


@pytest.mark.parametrize("seed", [0, 2, 3, 5])
@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_a_huge_constant_in_the_predictions_leaves_a_proof(loss, seed):
    rng = np.random.default_rng(seed)
    year, (a, b) = rng.integers(2000, 2025, 30), rng.lognormal(10, 1, (2, 30)).round(2)
    y = rng.poisson(1, 30)
    raw = pp.minimize(loss(np.c_[year, year**2, a, b, a + b], y))
    centred = pp.minimize(loss(np.c_[year - 2012, (year - 2012) ** 2, a, b], y))
    assert raw.success
    assert centred.success
    assert raw.fun == pytest.approx(centred.fun, rel=1e-9)
    assert raw.gap <= 1e-6 * raw.fun


def separated(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((30, 5))
    return A, np.sign(A @ rng.standard_normal(5))


ORDERED = pp.Composed(pp.Box(upper=0), [[1, -1, 0, 0, 0]])


@pytest.mark.parametrize("bound", [100, 300])
def test_an_idle_row_leaves_the_tiny_minimum_of_separated_classes(bound):
    f, box = pp.Logistic(*separated(2), intercept=True), pp.Box(-bound, bound)
    alone, result = pp.minimize(f, box), pp.minimize(f, [box, ORDERED])
    assert alone.x[0] < alone.x[1]
    assert result.success
    assert result.fun == pytest.approx(alone.fun, rel=1e-6, abs=0)


def test_a_binding_row_gives_the_tiny_minimum_of_merged_columns():
    (A, y), box = separated(3), pp.Box(-100, 100)
    merged = pp.Logistic(np.c_[A[:, 0] + A[:, 1], A[:, 2:]], y, intercept=True)
    result = pp.minimize(pp.Logistic(A, y, intercept=True), [box, ORDERED])
    assert result.success
    assert result.fun == pytest.approx(pp.minimize(merged, box).fun, rel=1e-6, abs=0)
