"""The projected, or proximal, subgradient method, with full or sampled subgradients."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from math import hypot, inf
from typing import ClassVar

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Array, norm
from proxpgd.certificate.minorants import Tangent
from proxpgd.problem.problem import Evaluation, Problem
from proxpgd.solvers import outputs
from proxpgd.solvers.iterate import Iterate
from proxpgd.solvers.methods.base import Iterates, Method, Seed
from proxpgd.solvers.methods.steps import STEP_TOO_LONG, Given, Steps, forward_backward
from proxpgd.solvers.methods.warm_prox import WarmProx
from proxpgd.solvers.status import Ended, Status

_DEFAULT_BATCH = 32
# The first move of the default rule, as a share of the problem's own length.
_FIRST_MOVE = 1e-2
# A certificate costs a gradient and a prox, so the count of steps grows by this factor between two.
_TEST_SPACING = 1.05


@dataclass(frozen=True, kw_only=True)
class Subgradient(Method):
    """``x ← g.prox(x − step·s, step)`` for a subgradient ``s``.

    Its dual point is the step-weighted mean of the minorants that the subgradients give. That is
    begun again whenever the count of steps doubles, which forgets the poor early ones.
    """

    returns: str = "best"
    target: float | None = None

    descends: ClassVar[bool] = False
    default_tol: ClassVar[float] = 1e-4

    def check(self, name: str, problem: Problem) -> None:
        _validate.choice("output", self.returns, outputs.OUTPUTS)

    def iterates(self, problem: Problem, start: Iterate) -> Iterates:
        point, prox = start.point, WarmProx(problem.g)
        direction, epoch = self._directions(problem), self._epoch(problem)
        steps: Steps = (
            _DistanceOverGradients(problem, point)
            if self.step is None
            else Given(problem, prox, self.step)
        )
        yield Iterate(point, steps.step, tangents=tuple, residual=0.0)
        modulus, target = problem.f.strong_convexity, -inf if self.target is None else self.target
        finished: list[Tangent] = []
        mean: list[Tangent] = []
        weight, next_test = 0.0, 1.0
        for k in count(1):
            slope = direction(point)
            step = steps.length(point, slope)
            if (moved := forward_backward(problem, prox, point.x, slope, step)) is None:
                raise Ended(Status.DIVERGED, f"The iterates are no longer finite: {STEP_TOO_LONG}.")
            if k.bit_count() == 1:
                finished, mean, weight = mean, [], 0.0
            if due := k >= next_test:
                next_test = max(k * _TEST_SPACING, k + (epoch or 1))
            if problem.convex and (epoch is None or due) and point.finite:
                new, weight = Tangent.at(point), weight + step
                mean = [mean[0].blend(new, step / weight, modulus) if mean else new]
            point = moved
            # An iterate's value comes with its subgradient, so the target is tested at once.
            due = due or (epoch is None and target > -inf and point.objective <= target)
            tangents = (finished + mean).copy
            yield Iterate(point, step, (), tangents, (prox.warm,), 0.0 if due else inf)

    def output(self, problem: Problem, first: Iterate, horizon: int) -> outputs.Output:
        return outputs.output(self.returns, problem, first, horizon)

    def candidate(self, problem: Problem, latest: Iterate, output: outputs.Output) -> Iterate:
        return latest._replace(point=output.iterate.point)

    def fallback(self, problem: Problem, latest: Iterate, output: outputs.Output) -> Iterate:
        if (found := self.candidate(problem, latest, output)).point.finite:
            return found
        return Iterate(problem.feasible(problem.start, latest.step), latest.step)

    def advice(self, problem: Problem, latest: Iterate) -> str:
        return (
            "This method succeeds only on a proven gap or a reached target. Raise max_iter or "
            "tol, bound the set, pass target, or pass tol=0 to ask for a fixed number of steps."
        )

    def _directions(self, problem: Problem) -> Callable[[Evaluation], Array]:
        return lambda point: point.gradient

    def _epoch(self, problem: Problem) -> int | None:
        """Return the steps that cost as much as a full subgradient, if they are sampled."""
        return None


@dataclass(frozen=True, kw_only=True)
class Stochastic(Subgradient):
    """The same, with an unbiased estimate from ``batch_size`` distinct rows drawn at each step."""

    returns: str = "tail-average"
    batch_size: int | None = None
    rng: Seed = None

    def check(self, name: str, problem: Problem) -> None:
        super().check(name, problem)
        if (rows := problem.oracle.rows) is None:
            raise ValueError(
                f"the method {name!r} needs a loss that is a sum over the rows of a matrix, and "
                f'{problem.f!r} is not one; use method="subgradient"'
            )
        if self._batch(problem) > rows:
            raise ValueError(f"batch_size cannot exceed the {rows} rows, got {self.batch_size}")

    def _batch(self, problem: Problem) -> int:
        if self.batch_size is None:
            return min(_DEFAULT_BATCH, problem.oracle.rows or 1)
        return _validate.integer("batch_size", self.batch_size, 1)

    def _directions(self, problem: Problem) -> Callable[[Evaluation], Array]:
        size, rng = self._batch(problem), np.random.default_rng(self.rng)
        return lambda point: problem.oracle.sample_gradient(point.x, size, rng)

    def _epoch(self, problem: Problem) -> int:
        return (problem.oracle.rows or 1) // self._batch(problem)


class _DistanceOverGradients(Steps):
    """The farthest distance from the start over the root sum of squares of the subgradients.

    This rule needs no constant (Ivgi, Hinder and Carmon, 2023). Under strong convexity it gives way
    to ``2/(μ(k + 1))`` once that is shorter.
    """

    def __init__(self, problem: Problem, start: Evaluation) -> None:
        slope = norm(start.gradient) or 1.0
        self._start = start.x
        self._modulus = problem.f.strong_convexity + problem.g.structure.modulus
        self._distance = _FIRST_MOVE * (norm(start.x) or abs(start.loss) / slope or 1.0)
        self._gradients, self._taken = 0.0, 0
        self.step = self._distance / slope

    def length(self, point: Evaluation, slope: Array) -> float:
        self._taken += 1
        self._distance = max(self._distance, norm(point.x - self._start))
        self._gradients = hypot(self._gradients, norm(slope))
        if 0 < self._gradients < inf:
            self.step = self._distance / self._gradients
        if self._modulus > 0:
            self.step = min(self.step, 2 / (self._modulus * (self._taken + 1)))
        return self.step
