"""A well-scaled problem drawn from its number, cvxpy's verdict on it, and checks of its rays."""

import warnings
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from proxpgd.testing.reference import Tally, solve
from verify.drawn_losses import LOSSES, STRICT, Loss, draw_loss
from verify.drawn_terms import STRONGLY_CONVEX, draw_terms
from verify.whole_problems import RUNAWAY

MATRICES = (2, 2), (3, 2), (2, 3), (3, 3), (4, 2), (4, 3)
PROMISE = 1e-6


class Truth(NamedTuple):
    """The right status and, if there is a minimum, its value, its error and a minimiser."""

    status: str
    minimum: float | None = None
    error: float = 0.0
    x: list | None = None


@dataclass(frozen=True)
class Problem:
    number: int
    shape: tuple
    data: str
    loss: Loss
    terms: dict

    def __str__(self):
        loss = self.loss.name + " with intercept" * self.loss.intercept
        data = "" if self.loss.A is None else f", {self.data}"
        return f"{self.number} {loss}{data}, {self.shape}: {' + '.join(self.terms)}"

    @property
    def has_one_minimiser(self):
        strict = self.loss.name in STRICT and self.data == "tall"
        return strict or any(name in STRONGLY_CONVEX for name in self.terms)

    def _arguments(self, x):
        for term in self.terms.values():
            yield term, x if term.K is None else term.K @ x.flatten("C")

    def objective(self, x):
        """Return the objective, with each term taken at the nearest point of its domain."""
        values = (term.operator(term.nearest(z)) for term, z in self._arguments(x))
        return self.loss.value(x) + sum(values)

    def violation(self, x):
        """Return the largest distance from a domain, in any entry."""
        return max(np.abs(term.nearest(z) - z).max() for term, z in self._arguments(x))

    def truth(self):
        """Return cvxpy's verdict, or None if it reaches none."""
        x = cp.Variable(self.shape)
        objective, constraints = self.loss.model(x), []
        for term, Kx in self._arguments(x):
            z = cp.Variable(Kx.shape)
            expression, more = term.operator.to_cvxpy(z)
            objective, constraints = objective + expression, [*constraints, *more, Kx == z]
        found = solve(objective, constraints, Tally())
        if found is not None and np.abs(x.value).max() < RUNAWAY:
            return Truth("converged", found.value, found.error, x.value.tolist())
        # Feasibility comes first, as Clarabel may call an infeasible problem with a ray unbounded.
        questions = (0, "infeasible"), (objective, "unbounded")
        for solver, (goal, status) in product((cp.CLARABEL, cp.SCS), questions):
            problem = cp.Problem(cp.Minimize(goal), constraints + objective.domain)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The status says the same.
                try:
                    problem.solve(solver)
                except cp.SolverError:
                    continue
            if problem.status == status:
                return Truth(status)
        return None

    def falls_along(self, direction):
        """Return whether the objective still falls far out on a ray, and the ray stays feasible."""
        if not 0 < (top := np.abs(direction).max()) < np.inf:
            return False
        length = 1e8
        far = direction / top * length
        stays = self.violation(far) <= PROMISE * length
        return stays and self.objective(2 * far) < self.objective(far)

    def is_refuted_by(self, normals):
        """Return whether Σ Kᵀy = 0 while the support functions of the domains sum to under 0."""
        if not 0 < (top := max(np.abs(y).max() for y in normals)) < np.inf:
            return False
        total = height = 0.0
        for term, y in zip(self.terms.values(), normals, strict=True):
            y = y / top
            total = total + (y.ravel() if term.K is None else term.K.T @ y)
            # The projection of a far point along y is where the domain reaches furthest along y.
            height += np.vdot(y, term.nearest(y / PROMISE))
        return np.abs(total).max() <= PROMISE and height < 0


def draw(number, shape=None):
    """Return the problem with this number. A given shape replaces the drawn one."""
    rng = np.random.default_rng([number, 0])
    # Problems with a linear loss are the ones most often unbounded, so they come twice.
    names = [name for name in LOSSES if name != "Multinomial" or shape is None or len(shape) == 2]
    name = str(rng.choice([*names, "Linear"]))
    if shape is None:
        is_matrix = name == "Multinomial" or rng.random() < 0.2
        shape = MATRICES[rng.integers(len(MATRICES))] if is_matrix else (int(rng.integers(3, 13)),)
    data = str(rng.choice(["tall", "tall", "wide", "rank-deficient"]))
    terms = draw_terms(rng, shape, confined=name in STRICT and data == "tall")
    return Problem(number, shape, data, draw_loss(rng, name, data, shape), terms)
