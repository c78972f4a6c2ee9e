"""
Survey weights
==============

A simulated survey reaches too few young and too few poor people. Raking (Deming and Stephan, 1940)
finds the weights nearest to equal ones, in the Kullback-Leibler divergence, under which the sample
matches what a census says of the population. Bounds keep any one answer from counting too much.

The rows are in their own units: people, years and dollars.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import proxpgd as pp

rng = np.random.default_rng(0)
people, n = 200_000, 600
age, female = rng.uniform(18, 85, people), rng.random(people) < 0.51
income = rng.lognormal(10.3 + age / 100, 0.6)
approves = rng.random(people) < 0.9 - age / 150 - np.minimum(income, 2e5) / 1e6
census = np.array([np.ones(people), female, age, income])

reach = age * income**0.3
asked = rng.choice(people, n, replace=False, p=reach / reach.sum())
rows, totals, equal = census[:, asked], census.sum(axis=1), np.full(n, people / n)

terms = [pp.KLDivergence(equal), pp.Composed(pp.Point(totals), rows)]
raked = pp.minimize(None, terms)
trimmed = pp.minimize(None, [*terms, pp.Box(equal / 2, 2.5 * equal)])

print(f"{'population':>10}: {approves.mean():.1%} approve")
for name, w in {"unweighted": equal, "raked": raked.x, "trimmed": trimmed.x}.items():
    share, effective = np.average(approves[asked], weights=w), w.sum() ** 2 / (w @ w)
    print(f"{name:>10}: {share:.1%} approve, from an effective sample of {effective:.0f}")

figure, ax = plt.subplots(layout="constrained")
for name, result in {"raked": raked, "trimmed": trimmed}.items():
    ax.scatter(age[asked], result.x / equal, s=8, label=name)
ax.set(xlabel="age", ylabel="weight, as a multiple of the equal one", yscale="log")
ax.legend()

# %%
# Both sets of weights meet the totals, and the trimmed ones agree with cvxpy's, which is given the
# problem in units of the mean weight and the totals.
for result in raked, trimmed:
    assert result.certificate.kind == "gap"
    assert np.allclose(rows @ result.x, totals, rtol=1e-12)
ratios = cp.Variable(n, bounds=[0.5, 2.5])
matches = (rows * equal / totals[:, None]) @ ratios == 1
cp.Problem(cp.Minimize(cp.sum(cp.kl_div(ratios, 1))), [matches]).solve(cp.CLARABEL)
assert np.allclose(trimmed.x / equal, ratios.value, atol=1e-3)
plt.show()
