"""The augmented Lagrangian of the proximal method of multipliers, and Newton's steps on it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxpgd._arrays import EPS, Array, inner
from proxpgd.linalg import kkt
from proxpgd.linalg.line_search import by_slope
from proxpgd.linalg.stacked import Stacked
from proxpgd.problem.problem import Evaluation
from proxpgd.solvers.methods.conic.curvature import hessian_at
from proxpgd.solvers.methods.conic.envelopes import Envelope

# The relative error of a prox that solves an equation.
NOISE = 1e3 * EPS
# A row whose multiplier does not move gets this slope, whose reciprocal is finite.
_LEAST_SLOPE = 1e-300


class State(NamedTuple):
    """The Lagrangian at w, which is the point flattened: each prox's argument and its results."""

    point: Evaluation
    w: Array
    vs: list[Array]
    zs: list[Array]
    ys: list[Array]
    gradient: Array


def newton_system(envelopes: list[Envelope], size: int) -> kkt.System:
    """Return the system of the separable rows. The derivatives of the others go into its P."""
    rows = [one.K for one in envelopes if one.separable and one.K is not None]
    return kkt.Normal(Stacked(np.concatenate([np.zeros((0, size)), *rows]), None, size))


@dataclass(frozen=True)
class Lagrangian:
    """The loss, each envelope at ``Kw + steps·y``, and a proximal term with these weights."""

    envelopes: list[Envelope]
    center: Array
    ys: list[Array]
    steps: list[Array]
    weights: Array

    def proximal_slope(self, w: Array) -> Array:
        return np.asarray(self.weights * (w - self.center))

    def at(self, point: Evaluation, w: Array) -> State:
        found = State(point, w, [], [], [], self.proximal_slope(w) + point.gradient.ravel())
        for one, y, steps in zip(self.envelopes, self.ys, self.steps, strict=True):
            if not np.isfinite(v := one.apply(w) + steps * y).all():
                raise np.linalg.LinAlgError
            z, new = one.split(v, steps)
            found.vs.append(v)
            found.zs.append(z)
            found.ys.append(new)
            found.gradient[:] += one.adjoint(new)
        return found

    def squared_move(self, at: State) -> float:
        """Return how far w and the multipliers have moved, in the units of the objective."""
        moves = zip(self.steps, at.ys, self.ys, strict=True)
        own = inner(self.proximal_slope(at.w), at.w - self.center)
        return own + sum(inner(t * (a - b), a - b) for t, a, b in moves)

    def noise(self, at: State) -> float:
        """Return the squared move that rounding alone would make."""
        return sum(NOISE**2 * inner(v / t, v) for t, v in zip(self.steps, at.vs, strict=True))

    def newton(self, at: State, system: kkt.System) -> tuple[Array, list[Array]]:
        """Return Newton's step, and the multipliers that it predicts."""
        if (hessian := hessian_at(at.point.problem, at.point)) is None:
            raise NotImplementedError
        P, d, rows = np.array(hessian.dense()), self.weights.copy(), []
        parts = zip(self.envelopes, at.vs, self.steps, strict=True)
        slopes = [one.derivative(v, steps) for one, v, steps in parts]
        for one, slope in zip(self.envelopes, slopes, strict=True):
            if one.K is None:
                (d if one.separable else P)[:] += slope
            elif one.separable:
                rows.append(slope)
            else:
                P += one.K.T @ slope
        softness = 1 / np.maximum(np.concatenate([[], *rows]), _LEAST_SLOPE)
        system.factorise(P, d, kkt.without_cones(softness))
        dw, _ = system.solve(-at.gradient, np.zeros(len(softness)))
        if not np.isfinite(dw).all():
            raise np.linalg.LinAlgError
        return dw, [
            y + (slope * one.apply(dw) if one.separable else slope @ dw)
            for one, slope, y in zip(self.envelopes, slopes, at.ys, strict=True)
        ]

    def search(self, at: State, dw: Array, first: float) -> State:
        """Minimise along a step, whose slope at the start is ``first``."""
        problem, x = at.point.problem, at.point.x

        def trial(share: float) -> tuple[float, State]:
            w = at.w + share * dw
            if not (point := Evaluation(problem, w.reshape(x.shape))).finite:
                return -first, at
            return inner((new := self.at(point, w)).gradient, dw), new

        return by_slope(trial, first) or at
