"""The likelihoods, their Hessians and their fits, against statsmodels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxpgd as pp

sm = pytest.importorskip("statsmodels.api")


def hessian(f, x):
    oracle = f._oracle(x.shape)
    return oracle.hessian(x, oracle.predictor(x), 0.0).dense()


@pytest.mark.parametrize("power", [1, 1.01, 1.5, 1.99, 2])
def test_log_link(power, rng):
    A = rng.standard_normal((300, 4)) * [1, 0.01, 100, 1] + [0, 0, 0, 50]
    weights, offset = rng.integers(1, 4, 300), np.log(rng.uniform(0.1, 2, 300))
    means = np.exp(A @ [0.5, 30, -0.002, 0.1] + offset)
    y = rng.gamma(2, means / 2) * (power == 2 or rng.random(300) < 0.7)
    family = sm.families.Poisson() if power == 1 else sm.families.Tweedie(var_power=power)
    model = sm.GLM(y, sm.add_constant(A), family, offset=offset, var_weights=weights)
    expected, options = model.fit(tol=1e-12), {"weights": weights, "offset": offset}
    build, arguments = (pp.Poisson, (y,)) if power == 1 else (pp.Tweedie, (y, power))

    result = pp.minimize(build(A, *arguments, intercept=True, **options))
    assert result.certificate.kind == "gap"
    assert_allclose([result.intercept, *result.x], expected.params, rtol=1e-6)
    f = build(sm.add_constant(A), *arguments, **options)
    assert result.fun - f._floor == pytest.approx(expected.deviance / 2, rel=1e-10)
    assert_allclose(hessian(f, expected.params), -model.hessian(expected.params, 1.0, True))


@pytest.mark.filterwarnings("ignore:The Identity link function does not respect the domain")
def test_identity_link(rng):
    A = rng.random((200, 3))
    y = rng.poisson(A @ [1, 5, 2] + 0.5)
    family = sm.families.Poisson(sm.families.links.Identity())
    expected = sm.GLM(y, A, family, offset=np.full(200, 0.5)).fit(tol=1e-13)
    result = pp.minimize(pp.Poisson(A, y, link="identity", offset=0.5))
    assert result.certificate.kind == "gap"
    assert_allclose(result.x, expected.params, rtol=1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("digits", [0, 1, 9])
def test_cox(ties, digits, rng):
    A, offset = rng.standard_normal((200, 4)) * [1, 0.01, 100, 1], rng.standard_normal(200) / 3
    time = rng.exponential(np.exp(-A @ [0.5, 30, -0.002, 0] - offset)).round(digits)
    event = rng.random(200) < 0.7
    model = sm.PHReg(time, A, event, offset=offset, ties=ties)
    f, x = pp.Cox(A, time, event, ties, offset=offset), rng.standard_normal(4) / A.std(axis=0)
    assert f(x) == pytest.approx(-model.loglike(x), rel=1e-12)
    assert_allclose(f.grad(x), -model.score(x), rtol=1e-10)
    assert_allclose(hessian(f, x), -model.hessian(x), rtol=1e-9)
    result = pp.minimize(f)
    assert result.certificate.kind == "gap"
    assert_allclose(result.x, model.fit().params, rtol=1e-6)
