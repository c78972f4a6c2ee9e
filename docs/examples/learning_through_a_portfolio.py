"""
Learning through a portfolio
============================

A linear model forecasts returns, and a constrained mean-variance problem turns them into holdings.
The returns are simulated and are not linear in the signal, so the model with the least squared
error does not make the best decisions. Training it through the solve does better. This needs the
``jax`` extra.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import proxpgd as pp
import proxpgd.jax

jax.config.update("jax_enable_x64", True)

rng, assets, cap = np.random.default_rng(0), 6, 0.4
loadings, exposures = rng.normal(0, 0.3, (assets, 2)), np.linspace(-1, 1, assets)
covariance = loadings @ loadings.T + 0.5 * np.eye(assets)


def sample(days):
    """A signal moves the returns, and a strong one reverses them."""
    signal = rng.standard_normal((days, 1))
    returns = (signal - 0.35 * signal**3) * exposures + 0.1 * rng.standard_normal((days, assets))
    return np.hstack([signal, np.ones((days, 1))]), returns


def portfolio(forecast):
    """Fully invested, long only, and with a cap on each holding."""
    return pp.Quadratic(covariance, -forecast), pp.BoxHyperplane(1.0, 1.0, 0.0, cap)


def holdings(model, features):
    return jax.vmap(lambda forecast: proxpgd.jax.solve(portfolio, forecast))(features @ model)


def utility(model, days):
    features, returns = days
    x = holdings(model, features)
    return (x * (returns - x @ covariance / 2)).sum(axis=1).mean()


train, test = sample(40), sample(200)
trained = fitted = np.linalg.lstsq(*train)[0]
ascent, utilities = jax.jit(jax.value_and_grad(utility)), []
for _ in range(12):
    value, gradient = ascent(trained, train)
    trained, utilities = trained + 1.0 * gradient, [*utilities, value]
before, after = utility(fitted, test), utility(trained, test)
print(f"utility on new days: {before:.3f} by least squares, {after:.3f} through the portfolio")

figure, ax = plt.subplots(layout="constrained")
ax.plot(utilities, marker="o")
ax.set(xlabel="gradient step, from the least-squares model", ylabel="utility on the training days")

# %%
# The gradient agrees with a central difference, and the holdings meet their constraints.
h = 1e-6 * rng.standard_normal(fitted.shape)
change = (utility(fitted + h, train) - utility(fitted - h, train)) / 2
assert np.isclose(np.vdot(ascent(fitted, train)[1], h), change, rtol=1e-5, atol=0)
x = holdings(trained, train[0])
assert np.allclose(x.sum(axis=1), 1)
assert 0 <= x.min() <= x.max() <= cap
assert after > before
plt.show()
