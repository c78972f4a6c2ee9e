"""Where every term is at its least, the multipliers still cancel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxpgd as pp
from proxpgd.solvers import solver


@pytest.mark.parametrize("penalty", [pp.L1Norm(), pp.PositivePart(), pp.LinfNorm()], ids=repr)
@pytest.mark.parametrize("is_general", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_multipliers_of_an_exact_fit_are_stationary(penalty, is_general, seed, monkeypatch):
    if is_general:
        monkeypatch.setattr(solver, "flat", lambda *_, **__: None)
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((12, 3))
    result = pp.minimize(None, [pp.Composed(penalty, A, -A @ rng.random(3)), pp.Box(-5, 5)])
    assert result.success
    assert_allclose(A.T @ result.multipliers[0] + result.multipliers[1], 0, atol=1e-8)
