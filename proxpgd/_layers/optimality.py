"""The derivative of a minimiser, by the implicit function theorem. See `linalg.sensitivity`.

With x and y held, let a parameter change ``∇f + Σ Kᵀy`` by e, a term's ``Kx`` by k and its prox by
q. The linearised conditions then have the right sides ``r = Kᵀq / t − e`` and ``p = q − k``.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from proxpgd._arrays import Array, Shape, norm
from proxpgd._imports import sparse, sparse_linalg
from proxpgd._layers import data
from proxpgd.linalg.hessians import Hessian
from proxpgd.linalg.maps import LinearMap
from proxpgd.linalg.sensitivity import Coupling, Sensitivity
from proxpgd.operators.derivatives.linearized import (
    IDENTITY,
    Linearized,
    Map,
    Path,
    reshaping,
    scaling,
)
from proxpgd.operators.layers.recipe import stored
from proxpgd.problem.terms import Term

# A point this near to a kink of an exact or an iterative prox, relatively, counts as on it.
_NEAR_EXACT, _NEAR_ITERATIVE = 1e-7, 1e-3
# Over that distance, a second difference above this share of it is a kink, and no curvature.
_KINK = 1e-2


class Effect(NamedTuple):
    """The maps from a change of one parameter to r, and to the p of one term.

    Both begin with ``first``, which may be costly.
    """

    r: Map
    term: int | None = None
    p: Map = IDENTITY
    first: Map = IDENTITY


class Conditions:
    """The optimality conditions at a solution. RuntimeError is raised unless they determine it."""

    def __init__(
        self, H: Hessian, terms: Sequence[Term], x: Array, multipliers: Sequence[Array]
    ) -> None:
        self._terms, self._x, self._multipliers = terms, x, multipliers
        pairs = list(zip(terms, multipliers, strict=True))
        diagonal, rng = H.diagonal(), np.random.default_rng(0)
        slope = max([norm(term.adjoint(y)) for term, y in pairs], default=0.0)
        curvature = _curvature(diagonal, x, slope)
        self._proxes = []
        for term, y in pairs:
            step = term.squared_scale / curvature
            v = np.reshape(term.apply(x) + step * y, term.stack_shape)
            self._proxes.append(Linearized(term.g, v, step))
        self._couplings = list(map(_coupling, terms, self._proxes))
        self._system = widest = Sensitivity(H, self._couplings, x.size, rng)
        if (loose := [_loosened(at, rng) for at in self._proxes]) != self._proxes:
            widest = Sensitivity(H, list(map(_coupling, terms, loose)), x.size, rng)
        if not widest.is_regular(diagonal):
            raise RuntimeError(
                "the minimiser is not unique, or too nearly so to have a derivative: the objective "
                "has no curvature along a direction that no term blocks. Add a small SquaredL2Norm"
            )

    def effect_of_matrix(self, j: int, shape: Shape) -> Effect:
        """Return the effect of the matrix of term j, which was given in this shape."""
        K = self._terms[j].K
        assert K is not None
        y = self._multipliers[j].reshape(K.rows, -1)
        k = reshaping(y.shape, (y.size,)) @ data.times_matrix(self._x, K.columns)
        first = scaling(-1.0) @ reshaping(shape, (K.rows, K.columns))
        return Effect(data.times_transpose(y), j, k, first)

    def effect(self, j: int, path: Path, shape: Shape) -> Effect:
        """Return the effect of a parameter of the operator of term j."""
        at, coupling = self._proxes[j], self._couplings[j]
        q = at.partial(path) @ reshaping(shape, np.shape(stored(at.g, path)))
        r = Map(lambda d: coupling.adjoint(d / at.step), lambda u: coupling.apply(u) / at.step)
        return Effect(r, j, first=reshaping(at.v.shape, (at.v.size,)) @ q)

    def derivative(self, effects: Sequence[Effect]) -> Map:
        """Return the map from a list of changes, one for each effect, to the change of x."""

        def push(changes: list[Array]) -> Array:
            r, shifts = np.zeros(self._x.size), [np.zeros(y.size) for y in self._multipliers]
            for one, d in zip(effects, changes, strict=True):
                r += one.r.push(d := one.first.push(np.asarray(d, float)))
                if one.term is not None:
                    shifts[one.term] += one.p.push(d)
            return self._solve(r, shifts)[0]

        def pull(u: Array) -> list[Array]:
            a, ms = self._solve(np.asarray(u, float).ravel(), None)  # The system is symmetric.
            return [
                first.pull(r.pull(a) if j is None else r.pull(a) + p.pull(ms[j]))
                for r, j, p, first in effects
            ]

        return Map(push, pull)

    def _solve(self, r: Array, shifts: list[Array] | None) -> tuple[Array, list[Array]]:
        if not all(np.isfinite(side).all() for side in (r, *(shifts or ()))):
            return np.full_like(r, np.nan), [np.full(y.size, np.nan) for y in self._multipliers]
        try:
            return self._system.solve(r, shifts)
        except np.linalg.LinAlgError as error:
            raise RuntimeError(
                "the minimiser has no derivative in this direction: the constraints that hold with "
                "equality are redundant and move apart, or are too badly conditioned"
            ) from error


def _curvature(diagonal: Array, x: Array, slope: float) -> float:
    """Return a typical curvature. With its inverse as the step, neither x nor y hides the other."""
    positive = np.sort(diagonal[diagonal > 0])
    typical = float(positive[len(positive) // 2]) if len(positive) else 0.0
    return max(typical, slope / size if (size := norm(x)) else 0.0) or 1.0


def _coupling(term: Term, at: Linearized) -> Coupling:
    def jacobian(u: Array) -> Array:
        return np.asarray(at.jacobian(u.reshape(at.v.shape)), float).ravel()

    if (K := term.K) is not None and len(term.view) > 1:  # It acts on each column of x.
        if K.explicit:
            matrix = sparse.kron(K.matrix, sparse.eye_array(term.view[1]), "csr")
        else:
            matrix = sparse_linalg.LinearOperator(
                (term.zero.size, prod(term.shape)),
                lambda x: term.apply(x).ravel(),
                lambda y: term.adjoint(y.reshape(term.zero.shape)).ravel(),
                dtype=float,
            )
        K = LinearMap("K", matrix, allow_complex=False)
    return Coupling(K, jacobian, at.step)


def _loosened(at: Linearized, rng: np.random.Generator) -> Linearized:
    """Move off any kink, to the side on which the prox has the most freedom.

    At a kink, a constraint holds without being needed. Other minimisers may lie that way, as when
    the Lasso has chosen one of two equal columns. A second difference of the prox points there.
    """
    v = at.v
    near = (_NEAR_EXACT if at.g.exact else _NEAR_ITERATIVE) * (norm(v) / v.size**0.5 or 1.0)
    z = near * np.copysign(1 + np.abs(draws := rng.uniform(-1, 1, v.shape)), draws)
    ahead, behind = (at.g._prox_stack(v + move, at.step) - at.x for move in (z, -z))
    if np.abs(ahead + behind).max() <= _KINK * near:
        return at
    return Linearized(at.g, v + ahead + behind, at.step)
