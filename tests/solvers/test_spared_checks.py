"""A check costs several steps, so a run makes none whose outcome is already known."""

import numpy as np
import pytest

import proxpgd as pp
from proxpgd.solvers import certification
from proxpgd.solvers.witnesses import rays


def calls_of(monkeypatch, module, name):
    calls, function = [], getattr(module, name)

    def counted(*args):
        calls.append(args)
        return function(*args)

    monkeypatch.setattr(module, name, counted)
    return calls


def test_the_guesses_at_a_ray_share_one_check(monkeypatch):
    checks = calls_of(monkeypatch, certification, "check")
    normals = calls_of(monkeypatch, rays, "normals")
    rows = pp.Composed(pp.Box([1.0, 2.0], np.inf), [[1.0, 1.0], [1.0, 2.0]])
    with pytest.warns(pp.ConvergenceWarning):
        result = pp.minimize(pp.Linear([-1.0, 0.0]), rows)
    assert result.status == "unbounded"
    assert len({id(witness.point) for _, witness, _ in checks}) == len(checks)
    assert not normals


def test_a_warm_start_is_checked_only_if_its_multipliers_fit(rng, monkeypatch):
    rows = pp.Composed(pp.Box(upper=1.0), rng.standard_normal((30, 5)))
    target = 3 * rng.standard_normal(5)
    first = pp.minimize(pp.LeastSquares(None, target), [rows, pp.L1Norm(0.1)])
    assert pp.minimize(pp.LeastSquares(None, target), [rows, pp.L1Norm(0.1)], first).nit == 0
    checks = calls_of(monkeypatch, certification, "check")
    assert pp.minimize(pp.LeastSquares(None, target + 0.1), [rows, pp.L1Norm(0.1)], first).success
    assert not any(np.array_equal(witness.point.x, first.x) for _, witness, _ in checks)
