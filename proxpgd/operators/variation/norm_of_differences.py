"""What all total variations share: the form ``h(Kx)``, and a prox by primal-dual sweeps."""

from collections.abc import Iterator
from math import frexp, inf, prod, sqrt
from typing import Any, NamedTuple

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import EPS, Array, Shape, inner, norm, parts, peak, times
from proxpgd._imports import sparse
from proxpgd._warnings import ConvergenceWarning, warn
from proxpgd.linalg.maps import LinearMap
from proxpgd.operators import conic
from proxpgd.operators.base import Operator
from proxpgd.operators.calculus.composed import Composed
from proxpgd.operators.complex_forms import complex_too
from proxpgd.operators.derivatives import jacobians
from proxpgd.operators.derivatives.linearized import Linearized, Map, Product, broadcasting
from proxpgd.operators.derivatives.plateaus import Plateaus
from proxpgd.operators.inexact import InexactProx, fits, snapshot
from proxpgd.operators.rounding import allowance, rounding
from proxpgd.operators.variation.lengths import Lengths
from proxpgd.operators.variation.reports import (
    Advance,
    Report,
    cheap_iterations,
    finds_flow,
    in_stages,
    settle,
)

# A weight this far under the data moves no entry visibly, and its square would soon underflow.
NEGLIGIBLE = 1e-100
# A difference under this share of the error that a prox allows each entry counts as 0.
# No gap proves less than the second number, as it is lost in rounding.
_FLAT, _FINEST = 0.03, 1e-7


def _by_weight(at: Linearized, name: str) -> Map:
    each = [plateaus.slopes() for plateaus in at.g._plateaus(at)]
    slopes = Map(
        lambda d: np.reshape([one.push(d.ravel()) for one in each], at.v.shape),
        lambda u: sum(one.pull(point) for one, point in zip(each, u, strict=True)),
    )
    h, _ = at.g._form(at.v.shape[1:])
    count = h.lengths(np.zeros(h.shape)).size
    return at.along_slope(1.0) @ slopes @ broadcasting(np.shape(at.g.weight), (count,))


class Variation(Operator, abstract=True):
    """A function ``h(Kx)``, where K takes differences and h adds up their lengths."""

    exact = False
    _homogeneous = True
    _partials = {"weight": _by_weight}

    def _limit(self, tol: float | None, max_iter: int) -> None:
        self.tol = None if tol is None else _validate.positive("tol", tol)
        self.max_iter = _validate.integer("max_iter", max_iter, minimum=1)

    def _form(self, shape: Shape) -> tuple[Lengths, LinearMap]:
        raise NotImplementedError

    def _split_form(self, shape: Shape) -> list[Any] | None:
        h, K = self._form(shape)
        # Split off, an infinite weight would hold only to a tolerance. The prox meets it exactly.
        return None if np.isinf(h.weight).any() else [Composed(h, K)]

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        h, K = self._form(tuple(shape))
        columns = sparse.eye_array(int(np.prod(K.view(shape)[1:])))
        matrix = sparse.kron(K.matrix, columns, "csr")
        form = h._conic_form(conic.like(shape, matrix.shape[:1]))
        return conic.composed(form, conic.on_parts(matrix, shape))

    def _tolerance(self, v: Array) -> float:
        """Return the relative error that the prox of a point is proved to."""
        raise NotImplementedError

    def _plateaus(self, at: Linearized) -> Iterator[Plateaus]:
        h, K = self._form(shape := at.v.shape[1:])
        matrix = sparse.kron(K.matrix, sparse.eye_array(int(np.prod(K.view(shape)[1:]))), "csr")
        matrix.eliminate_zeros()
        layout = h.lengths(np.zeros(h.shape)).shape
        groups = np.broadcast_to(np.arange(np.prod(layout)).reshape(layout), h.shape).ravel()
        cuts = np.broadcast_to(at.step * h.weight, layout).ravel()
        for v, x in zip(at.v, at.x, strict=True):
            noise = _FLAT * max(self._tolerance(v), _FINEST) * norm(v - v.mean()) / sqrt(v.size)
            yield Plateaus(x.ravel(), matrix, groups, cuts, max(noise, 8 * EPS * peak(x)))

    def _jacobian_stack(self, at: Linearized) -> Product:
        tolerance = self._tolerance(at.v[0])
        return jacobians.point_by_point([one.jacobian(tolerance) for one in self._plateaus(at)])

    def _warn_unmet(self, error: float, tol: float) -> None:
        warn(
            f"{type(self).__name__} stopped at max_iter={self.max_iter} with a relative error "
            f"of at most {error:.1e}, short of {tol:.1e}; raise max_iter or tol",
            ConvergenceWarning,
        )


class Denoising(NamedTuple):
    """A prox problem for the point ``(v + means)·2**exponent``, in the shape that K takes."""

    h: Lengths
    K: LinearMap
    v: Array
    means: Array
    exponent: int

    def report(self, guesses: list[Array], flow: Array) -> Report:
        """Report on a feasible flow, with the best of some guesses at x."""
        implied, gaps = self.v - self.K.adjoint(flow), []
        for x in guesses:
            excess = self.h._value(differences := self.K.apply(x)) - inner(flow, differences)
            gaps.append(excess + norm(x - implied) ** 2 / 2)
        return Report(lambda: guesses[int(np.argmin(gaps))], lambda: flow, min(gaps), norm(implied))


class SweptVariation(Variation, abstract=True):
    """A variation of a whole array, real or complex. A subclass supplies the sweeps."""

    accepts_complex = True
    _ndim: int | None = None

    def _means(self, x: Array) -> Array:
        """Return the nearest array that has no differences, or one that broadcasts to it."""
        raise NotImplementedError

    def _sweeps(self, problem: Denoising, x: Array, flow: Array) -> Advance:
        raise NotImplementedError

    def _levelling_flow(self, K: LinearMap, v: Array) -> Array | None:
        """Return any flow whose adjoint is v less its means, if one is at hand."""
        return None

    def _default_tol(self, v: Array) -> float:
        return 1e-3

    def _tolerance(self, v: Array) -> float:
        return self.tol or self._default_tol(v)

    def _value_stack(self, x: Array, slack: Array) -> Array:
        h, K = self._form(x.shape[1:])
        view, values = K.view(x.shape[1:]), []
        for point, error in zip(x, slack, strict=True):
            lengths = h.lengths(K.apply(point.reshape(view)))
            if np.any(tied := np.isinf(h.weight)):
                lengths[tied & (lengths <= h.lengths(K.bound(error.reshape(view))))] = 0.0
            values.append(times(h.weight, lengths).sum())
        return np.array(values)

    def _prox(self, v: Array, step: float) -> Array:
        problem, tol = self._scaled(v, step), self._tolerance(v)
        report, enough = self._denoise(problem, tol, None, None)
        if not report.gap <= enough:
            self._warn_unmet(sqrt(2 * report.gap) / norm(problem.v), tol)
        return _restored(problem, report.x(), v)

    @np.errstate(all="ignore")
    def _inexact_prox(
        self, v: Array, step: float, accuracy: float | None, warm: Any
    ) -> InexactProx | None:
        """The adjoint of a flow within the weight is a subgradient at 0, with an excess at x."""
        problem, (h, K) = self._scaled(v, step), self._form(v.shape)
        goal = accuracy and float(np.ldexp(accuracy, -2 * problem.exponent)) * step
        start = None
        if fits(warm, ((K.rows + K.columns) * (v.size // K.columns),)) and warm.dtype == v.dtype:
            guess = _ldexp(warm[: v.size].reshape(v.shape), -problem.exponent) - problem.means
            flow = problem.h.clipped(_ldexp(step * warm[v.size :], -problem.exponent))
            if norm(guess) <= 2 * norm(problem.v) and np.isfinite(flow).all():
                start = guess.reshape(problem.v.shape), flow.reshape(K.rows, *problem.v.shape[1:])
        report, _ = self._denoise(problem, self._tolerance(v), goal, start)
        x, flow = _restored(problem, report.x(), v), _ldexp(report.flow(), problem.exponent) / step
        flow, differences = h.clipped(flow), K.apply(x.reshape(problem.v.shape))
        excess = float(self._value_stack(x[None], rounding(x[None]))[0]) - inner(flow, differences)
        state = snapshot(np.concatenate([x.ravel(), flow.ravel()]))
        return InexactProx(x, K.adjoint(flow).reshape(v.shape), max(excess, 0.0), state)

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        pairs = zip(y, allowance(y, slack), strict=True)
        return np.array([0.0 if self._is_adjoint(*pair) else inf for pair in pairs])

    def _is_adjoint(self, y: Array, allowed: float) -> bool:
        """Return whether `finds_flow` finds one within the weight."""
        problem = self._scaled(y, 1.0)
        allowed = float(np.ldexp(allowed, -problem.exponent))
        if (allowed := allowed - norm(np.broadcast_to(problem.means, y.shape))) < 0:
            return False
        return finds_flow(lambda budget: self._reports(problem, budget, None), y, allowed)

    def _dual_scale(self, y: Array) -> float:
        if self._conjugate_stack(y, rounding(y)).sum() < inf:
            return 1.0
        h, K = self._form(y.shape[1:])
        flows = [self._levelling_flow(K, point) for point in y]
        if any(flow is None for flow in flows):
            return 0.0
        # The margin keeps rounding from hiding that the same flow serves the scaled point.
        scale = (1 - 1e-9) * h._dual_scale(np.array(flows))
        return scale if self._conjugate_stack(scale * y, rounding(scale * y)).sum() < inf else 0.0

    def _scaled(self, v: Array, step: float) -> Denoising:
        (h, K), exponent = self._form(v.shape), frexp(peak(v))[1]
        scaled = _ldexp(v, -exponent)
        # The mean of a large offset is rounded, so a second pass takes out what the first leaves.
        shifted = scaled - (offset := self._means(scaled))
        shifted -= (rest := self._means(shifted))
        # No flow needs to carry more than all of v, so a larger weight has the same prox.
        weight = np.minimum(step * np.ldexp(h.weight, -exponent), 8.0 * v.size)
        h = Lengths(weight, h.shape, h.axes)
        return Denoising(h, K, shifted.reshape(K.view(v.shape)), offset + rest, exponent)

    def _denoise(
        self, problem: Denoising, tol: float, goal: float | None, start: tuple[Array, Array] | None
    ) -> tuple[Report, float]:
        """Iterate until the gap meets the goal, or `tol`. Return also the gap that was enough."""
        h, v, size = problem.h, problem.v, norm(problem.v)
        # The rounding of the gap itself, for differences that are all as large as v.
        weights, width = np.minimum(h.weight, size), prod(h.shape[axis] for axis in h.axes)
        total = float(weights.sum()) * prod(h.shape) / (weights.size * sqrt(width) or 1)
        noise = 4 * EPS * peak(v) * total
        enough = max((tol * size) * (tol * size) / 2 if goal is None else goal, noise)
        cheap = 0 if self.tol or goal is not None else cheap_iterations(v)
        return settle(self._reports(problem, self.max_iter, start), v, enough, noise, cheap), enough

    def _reports(
        self, problem: Denoising, budget: int, start: tuple[Array, Array] | None
    ) -> Iterator[tuple[int, Report]]:
        """Yield iterations and a report: on a start, and then at growing intervals.

        An exact answer ends the reports.
        """
        h, K, v, _, _ = problem
        if np.max(h.weight, initial=0.0) < NEGLIGIBLE or not v.any():
            yield 0, Report(lambda: v, lambda: h.clipped(K.apply(v)), 0.0, norm(v))
            return
        level = self._levelling_flow(K, v) if _may_level(problem) else None
        if level is not None and (h.lengths(level) <= h.weight).all():
            yield 0, Report(lambda: np.zeros_like(v), lambda: level, 0.0, 0.0)
            return
        x, flow = start or (v, np.zeros((K.rows, *v.shape[1:]), v.dtype))
        if start is not None:
            yield 0, problem.report([x], flow)
        advance = self._sweeps(problem, x, flow)
        del x, flow
        yield from in_stages(advance, budget, v.size)


def _may_level(problem: Denoising) -> bool:
    """Return whether ``<v, v> <= h(Kv)``, which holds if v is a subgradient at 0."""
    h, K, v, _, _ = problem
    return norm(v) ** 2 <= h._value(K.apply(v))


def _restored(problem: Denoising, x: Array, v: Array) -> Array:
    """Undo the scaling of the answer for the point v."""
    if x is problem.v:
        return v.copy()
    return _ldexp(x.reshape(v.shape) + problem.means, problem.exponent)


def _ldexp(x: Array, exponent: int) -> Array:
    x = np.asarray(x)
    return np.asarray(np.ldexp(parts(np.atleast_1d(x)), exponent).view(x.dtype).reshape(x.shape))
