"""How each library is asked for an ℓ1 or simplex projection, and the reference answer."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

import proxpgd as pp


@dataclass
class Work:
    v: np.ndarray
    radius: float
    simplex: bool = False
    axis: int | None = None
    weights: np.ndarray | None = None

    @cached_property
    def reference(self):
        """The textbook formula in extended precision, which shares no code with any entrant."""
        v = np.moveaxis(self.v, self.axis or 0, -1)
        w = 1.0 if self.weights is None else self.weights
        levels = np.divide(v if self.simplex else np.abs(v), w, dtype=float)
        if self.weights is None:
            terms, masses = np.sort(levels)[..., ::-1], np.arange(1, v.shape[-1] + 1)
        else:
            order = np.argsort(levels)[::-1]
            mass = w[order].astype(np.longdouble) ** 2
            terms, masses = mass * levels[order], np.cumsum(mass)
        thresholds = np.cumsum(terms, axis=-1, dtype=np.longdouble)
        thresholds -= self.radius
        thresholds /= masses
        threshold = thresholds.max(axis=-1, keepdims=True, initial=-np.inf if self.simplex else 0)
        x = w * np.maximum(levels - threshold.astype(float), 0)
        return np.moveaxis(x if self.simplex else np.sign(v) * x, -1, self.axis or 0)

    def error(self, x):
        """The largest error of an entry, relative to the largest entry of the input."""
        return np.abs(np.asarray(x) - self.reference).max() / np.abs(self.v).max()


def proxpgd(work, method="auto"):
    v, radius, axis = work.v, work.radius, work.axis
    if work.weights is not None:
        return partial(pp.L1Ball(radius, weights=work.weights).project, v)
    cls = pp.Simplex if work.simplex else pp.L1Ball
    if method != "auto":
        return partial(cls(radius, method=method).project, v, axis)
    return lambda: cls(radius).project(v, axis)  # Building the operator is part of the time.


def fastprox(work):
    import fastprox

    v, radius, axis = work.v, work.radius, -1 if work.axis is None else work.axis
    if work.weights is not None:
        return partial(fastprox.L1Ball(radius, weights=work.weights).prox, v, 1.0)
    project = fastprox.project_simplex if work.simplex else fastprox.project_l1_ball
    return lambda: project(v, radius, axis=axis)


def copt(work):
    from copt.constraint import euclidean_proj_l1ball, euclidean_proj_simplex

    project = euclidean_proj_simplex if work.simplex else euclidean_proj_l1ball
    return partial(project, work.v, work.radius)


def spgl1(work):
    from spgl1 import oneprojector

    return partial(oneprojector, work.v, 1, work.radius)


def pot(work):
    from ot.utils import proj_simplex

    return partial(proj_simplex, work.v, work.radius)


def optax(work):
    import jax
    from optax.projections import projection_l1_ball, projection_simplex

    jax.config.update("jax_enable_x64", True)
    project = jax.jit(projection_simplex if work.simplex else projection_l1_ball)
    v = jax.numpy.asarray(work.v)
    return lambda: project(v, work.radius).block_until_ready()


def pyproximal(work):
    import pyproximal

    cls = pyproximal.Simplex if work.simplex else pyproximal.L1Ball
    return partial(cls(work.v.size, work.radius, xtol=1e-12).prox, work.v, 1.0)


def copy(work):
    return work.v.copy


def slow_peers(simplex):
    own = {"POT": pot} if simplex else {"spgl1": spgl1}
    sort = partial(proxpgd, method="sort")
    return {"NumPy sort": sort, "copt": copt, **own, "optax": optax, "PyProximal": pyproximal}
