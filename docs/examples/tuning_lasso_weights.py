"""
One Lasso weight for each feature
=================================

A grid can search for one weight, but not for sixty. The gradient of the held-out error in all of
them costs less than the solve itself, so gradient descent tunes them. This needs the ``jax`` extra.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import proxpgd as pp
import proxpgd.jax

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
truth = np.append([3.0, -2.0, 2.0, -1.5, 1.0], np.zeros(55))


def sample(rows):
    A = rng.standard_normal((rows, len(truth)))
    return A, A @ truth + rng.standard_normal(rows)


train, validation, test = sample(50), sample(500), sample(5000)


def lasso(log_weights):
    return pp.LeastSquares(*train), pp.L1Norm(jnp.exp(log_weights))


@jax.jit
def error(log_weights, rows):
    A, b = rows
    return jnp.mean((A @ proxpgd.jax.solve(lasso, log_weights) - b) ** 2)


grid = [np.full(len(truth), level) for level in np.log(np.geomspace(1, 100, 20))]
tuned = shared = min(grid, key=lambda log_weights: error(log_weights, validation))
gradient, errors = jax.jit(jax.grad(error)), []
for _ in range(60):
    errors.append([error(tuned, rows) for rows in (validation, test)])
    tuned = tuned - 2.0 * gradient(tuned, validation)
print(f"test error: {error(shared, test):.3f} with one weight, {error(tuned, test):.3f} with sixty")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(errors, label=["validation", "test"])
left.set(xlabel="gradient step", ylabel="mean squared error")
left.legend()
right.bar(range(len(truth)), np.exp(tuned), color=np.where(truth, "C3", "0.6"))
right.axhline(np.exp(shared[0]), color="black", linestyle="--", label="best shared weight")
right.set(xlabel="feature (the true ones in red)", ylabel="weight")
right.legend()

# %%
# The gradient agrees with a central difference, and the gain carries over to rows never seen.
h = 1e-5 * rng.standard_normal(len(truth))
change = (error(shared + h, validation) - error(shared - h, validation)) / 2
assert np.isclose(gradient(shared, validation) @ h, change, rtol=1e-5, atol=0)
assert error(tuned, test) < 0.9 * error(shared, test)
plt.show()
