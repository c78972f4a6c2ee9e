"""Many small problems of one form: QP layers, synthetic controls and the pixels of an image."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import proxpgd as pp
from bench.layer_problems import Bilevel
from bench.resolve_problems import statement
from bench.small_problems import random_program

FIELDS = "P", "q", "A", "b", "G", "h"


@dataclass
class Layers:
    """QPs that differ in the fields `batched`, and the gradient of Σ⟨uᵢ, xᵢ⟩ in those fields."""

    batched: tuple
    count: int = 128
    n: int = 20

    def __post_init__(self):
        rng = np.random.default_rng(0)
        self.programs = [random_program(self.n, rng) for _ in range(self.count)]
        if self.batched != FIELDS:  # A looser h keeps the first program's feasible point.
            first = self.programs[0]
            self.programs = [
                replace(first, q=p.q, h=first.h + rng.random(self.n)) for p in self.programs
            ]
        self.stacks = [np.stack([getattr(p, name) for p in self.programs]) for name in self.batched]
        self.u = rng.standard_normal((self.count, self.n))

    def program(self, *arrays):
        """Return one program from its arrays. A learned P is made symmetric, as it must be."""
        given = dict(zip(self.batched, arrays, strict=True))
        given |= {"P": (given["P"] + given["P"].T) / 2} if "P" in given else {}
        return replace(self.programs[0], **given)

    def build(self, *arrays):
        return statement(self.program(*arrays))

    @cached_property
    def exact(self):
        """The minimisers and the gradients, from the linear system on Clarabel's active set."""
        found = []
        for p, u in zip(self.programs, self.u, strict=True):
            x, nu, lam = _on_face(p, active := _active(p), -p.q, p.b, p.h)
            assert lam.min() >= 0
            assert p.violation(x) < 1e-9
            dx, dnu, dlam = _on_face(p, active, -u, 0 * p.b, 0 * p.h)
            gradients = {"P": (np.outer(dx, x) + np.outer(x, dx)) / 2, "q": dx}
            gradients |= {"A": np.outer(dnu, x) + np.outer(nu, dx), "b": -dnu}
            gradients |= {"G": np.outer(dlam, x) + np.outer(lam, dx), "h": -dlam}
            found.append([x, *(gradients[name] for name in self.batched)])
        return [np.stack(part) for part in zip(*found, strict=True)]

    def error(self, answer):
        """Return the worst relative error among the stack of minimisers and those of gradients."""
        pairs = zip(answer, self.exact, strict=True)
        errors = [np.linalg.norm(np.asarray(a) - b) / np.linalg.norm(b) for a, b in pairs]
        return max(np.nan_to_num(errors, nan=np.inf))


def _active(p):
    return p.h - p.G @ p.minimiser < 1e-6


def _on_face(p, active, top, b, h):
    """Solve the optimality conditions with the active inequalities as equations."""
    rows, lam = np.vstack([p.A, p.G[active]]), np.zeros(len(h))
    system = np.block([[p.P, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    solution = np.linalg.solve(system, np.concatenate([top, b, h[active]]))
    x, nu, lam[active] = np.split(solution, np.cumsum([len(top), len(b)]))
    return x, nu, lam


@dataclass
class Mixtures:
    """For each row y of `Y`, the weights on the simplex, at most `cap`, that minimise ½‖Ax − y‖².

    `A` is one matrix, or a stack with one for each row. An answer has a row for each problem.
    """

    A: np.ndarray
    Y: np.ndarray
    cap: float = np.inf

    def error(self, X):
        """Return the worst violation, or duality gap relative to the mean objective.

        The gap is Frank and Wolfe's: the decrease of the linear model at its best vertex.
        """
        residuals = (self.A @ X[..., None])[..., 0] - self.Y
        slopes = (residuals[:, None] @ self.A)[:, 0]
        vertex = np.diff(np.minimum(np.arange(X.shape[1] + 1) * min(self.cap, 1), 1))
        gaps = (slopes * X).sum(1) - np.sort(slopes) @ vertex
        violation = max(-X.min(), X.max() - self.cap, np.abs(X.sum(1) - 1).max())
        return max(gaps.max() / (residuals**2).sum(1).mean() * 2, violation)


def synthetic_controls(shared, count=300, periods=40, donors=20):
    """Match each unit's outcomes before treatment by donors, whose pool is `shared` or its own."""
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((periods, 4)).cumsum(axis=0)

    def units(*shape):
        return factors @ rng.random((*shape[:-1], 4, shape[-1])) + rng.normal(
            0.0, 0.5, (*shape[:-1], periods, shape[-1])
        )

    return Mixtures(units(donors) if shared else units(count, donors), units(count).T.copy())


def pixels(count=5000, bands=50, materials=6):
    """Unmix each pixel's spectrum into materials, none of which has over 0.8 of it."""
    rng = np.random.default_rng(0)
    spectra, shares = rng.random((bands, materials)), rng.dirichlet([0.3] * materials, count)
    return Mixtures(spectra, shares @ spectra.T + rng.normal(0.0, 0.02, (count, bands)), 0.8)


@dataclass
class Columns(Bilevel):
    """The error of unmixed pixels, as a function of their spectra, which are the columns."""

    count: int

    def __post_init__(self):
        image = pixels(self.count)
        self.A, self.at = image.A, image.Y.T.copy()
        self.wanted = np.random.default_rng(1).dirichlet([1] * image.A.shape[1], self.count).T

    def build(self, spectra):
        return pp.LeastSquares(self.A, spectra), pp.Along(pp.Simplex(), 0)

    def outer(self, X):
        return ((X - self.wanted) ** 2).mean()
