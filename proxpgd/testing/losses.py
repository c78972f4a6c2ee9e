"""Checks of a loss: its value against its gradient, and each claim and capability that it offers.

Most are inequalities that hold exactly, so a point at a kink needs no special care.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import isfinite

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from proxpgd._arrays import EPS, Array, Shape, inner, norm
from proxpgd.linalg.maps import as_map
from proxpgd.losses.base import Loss
from proxpgd.losses.oracles import Oracle
from proxpgd.testing import properties
from proxpgd.testing.cases import HALVES, ROUNDING, Case, Subject, arrays, require
from proxpgd.testing.reference import Tally
from proxpgd.testing.suite import bounded_shrinking, check_settings

# The spacing of a difference, and the relative error that the difference is trusted to.
_SPACING, _TRUSTED = 1e-6, 1e-6
# Up to this many entries, the directions of least and greatest curvature are searched for.
_MOST_SEARCHED = 64
# After this many halvings of a segment, a continuous gradient differs by less than this share.
_HALVINGS, _JUMP = 40, 1e-3
# No entry is tiny but not 0, so a pole at 0 is either met or much further off than the spacing.
_ENTRIES = st.one_of(HALVES, st.integers(-4000, 4000).map(lambda n: n / 997))


@dataclass(frozen=True, repr=False)
class LossCase:
    """A loss, two points inside its domain, and a unit direction with no entry of 0."""

    f: Loss
    x: Array
    other: Array
    direction: Array

    @cached_property
    def oracle(self) -> Oracle:
        return self.f._oracle(self.x.shape)

    def at(self, x: Array) -> tuple[float, Array]:
        """Return what the public method gives, which may write to x or reuse its result."""
        value, gradient = self.f.value_and_grad(x.copy())
        return float(value), np.array(gradient)

    def rounding(self, *points: tuple[Array, float, Array]) -> float:
        """Return the error allowed in a value, given points with their values and gradients."""
        return ROUNDING * sum(1 + abs(value) + norm(g) * (1 + norm(x)) for x, value, g in points)

    def __repr__(self) -> str:
        return f"{self.f!r} at x={self.x.tolist()}, other={self.other.tolist()}"


def methods_agree(case: LossCase) -> None:
    """``f(x)``, ``grad`` and ``value_and_grad`` give one function, with a finite gradient."""
    f, x, (value, gradient) = case.f, case.x, case.at(case.x)
    require(gradient.shape == x.shape, "the gradient has a wrong shape", case, gradient=gradient)
    require(np.isfinite(gradient).all(), "the gradient is not finite", case, gradient=gradient)
    error = abs(f(x.copy()) - value) + norm(f.grad(x.copy()) - gradient)
    holds = error <= case.rounding((x, value, gradient))
    require(holds, "f(x) and grad(x) are not what value_and_grad(x) gives", case)


def gradient_is_the_slope(case: LossCase) -> None:
    """The slope of a short chord lies among the slopes that the gradients along it give."""
    d = case.direction
    (low, before), (value, gradient), (high, after) = (
        case.at(case.x + t * _SPACING * d) for t in (-1, 0, 1)
    )
    chord, slopes = (high - low) / (2 * _SPACING), [inner(g, d) for g in (before, gradient, after)]
    allowed = _TRUSTED * (1 + norm(gradient)) + 16 * EPS * abs(value) / _SPACING
    holds = min(slopes) - allowed <= chord <= max(slopes) + allowed
    seen = {"direction": d, "slope of the values": chord, "slope of the gradient": slopes[1]}
    require(holds, "the gradient is not the slope of the values", case, **seen)


def gradient_is_continuous(case: LossCase) -> None:
    """If the loss is smooth, bisection finds no jump in the gradient between the two points."""
    if not case.f.smooth:
        return
    (a, ga), (b, gb) = ((x, case.at(x)[1]) for x in (case.x, case.other))
    size = 1 + norm(ga) + norm(gb)
    for _ in range(_HALVINGS):
        if norm(ga - gb) <= _JUMP * size:
            return
        value, gradient = case.at(middle := (a + b) / 2)
        if not (isfinite(value) and norm(gradient) <= size / _JUMP):
            return  # This is a pole, or a hole in the domain.
        if norm(gradient - ga) > norm(gradient - gb):
            b, gb = middle, gradient
        else:
            a, ga = middle, gradient
    require(False, "the gradient jumps, so smooth must be False", case, near=a, sides=(ga, gb))


def constants_hold(case: LossCase) -> None:
    """Convexity, L, μ, G and the floor hold between x and points that strain them."""
    f, x, oracle, (value, gradient) = case.f, case.x, case.oracle, case.at(case.x)
    for y in _partners(case):
        if not isfinite((found := case.at(y))[0]):
            continue
        slack, distance = case.rounding((x, value, gradient), (y, *found)), norm(y - x)
        above = found[0] - value - inner(gradient, y - x)
        require(above >= -slack or not f.convex, "the loss is not convex", case, y=y)
        holds = not (mu := f.strong_convexity) or above >= mu / 2 * distance**2 - slack
        require(holds, "strong_convexity is too large", case, y=y)
        holds = (L := f.smoothness) is None or norm(found[1] - gradient) <= L * distance + slack
        require(holds, "smoothness is too small", case, y=y)
        holds = (G := f.lipschitz) is None or max(norm(gradient), norm(found[1])) <= G + slack
        require(holds, "lipschitz is too small", case, y=y)
        holds = min(value, found[0]) >= oracle.floor - slack
        require(holds, "the loss falls under its floor", case, y=y)
        holds = not oracle.quadratic or abs(above - inner(found[1] - gradient, y - x) / 2) <= slack
        require(holds, "the loss is not quadratic", case, y=y)


def _partners(case: LossCase) -> Iterator[Array]:
    """Yield points far and near, downhill, and where the curvature is least and greatest."""
    x, gradient = case.x, case.at(case.x)[1]
    yield case.other
    directions = [case.direction, -gradient / (norm(gradient) or 1.0)]
    if case.f.smooth and x.size <= _MOST_SEARCHED:
        units = np.eye(x.nbytes // 8).view(x.dtype).reshape(-1, *x.shape)
        changes = np.array([case.at(x + _SPACING * unit)[1] - gradient for unit in units], x.dtype)
        if np.isfinite(H := changes.reshape(len(units), -1).view(float)).all():
            directions += list(np.tensordot(np.linalg.eigh(H + H.T)[1].T[[0, -1]], units, 1))
    yield from (x + length * d for d in directions for length in (1.0, 1e-2, -1e-2))


def hessian_is_the_change_of_gradient(case: LossCase) -> None:
    """A product with the Hessian is a difference of gradients, up to any jump in the Hessian."""
    if case.x.dtype.kind == "c" or not case.f.smooth:
        return
    d, oracle = case.direction, case.oracle
    points = [np.asarray(case.x + t * _SPACING * d) for t in (-1, 0, 1)]
    offered = (oracle.hessian(x, oracle.predictor(x), 0.0) for x in points)
    if len(products := [H.apply(d.ravel()) for H in offered if H is not None]) < len(points):
        return
    (before, product, after), (low, high) = products, (case.at(x)[1] for x in points[::2])
    change = np.ravel(high - low) / (2 * _SPACING)
    allowed = _TRUSTED * (1 + norm(change) + norm(high)) + norm(before - product)
    holds = norm(change - product) <= allowed + norm(after - product)
    seen = {"direction": d, "product": product, "change of the gradient": change}
    require(holds, "the Hessian is not the derivative of the gradient", case, **seen)


def form_is_the_loss(case: LossCase) -> None:
    """What solvers evaluate is the loss, and the parts of ``φ(Ax)`` describe one function φ."""
    f, x, (value, gradient) = case.f, case.x, case.at(case.x)
    slack, found = case.rounding((x, value, gradient)), case.oracle.value_and_grad(x)
    require(abs(found[0] - value) <= slack, "the form has other values", case, found=found[0])
    if f.smooth or not f.convex:
        holds = norm(found[1] - gradient) <= slack
    else:  # At a kink, it may choose another subgradient.
        moves = (t * _SPACING * case.direction for t in (-1, 1))
        holds = all(f(x + move) >= value + inner(found[1], move) - slack for move in moves)
    require(holds, "the form has another gradient", case, found=found[1])
    if (form := f._form()) is None:
        return
    A = as_map("A", form.A, allow_complex=True)
    z, other = (A.apply(point.reshape(A.view(x.shape))) for point in (x, case.other))
    if form.row_derivative is not None:
        rows = np.arange(len(z))[::-2]
        error = form.row_derivative(z[rows], rows) - form.value_and_derivative(z)[1][rows]
        require(norm(error) <= slack, "row_derivative is not that of those rows", case, rows=rows)
    if (op := form.operator) is not None:
        require(abs(op(z) - value) <= slack, "the operator of the form has other values", case)
        for check in properties.CHECKS:  # These cover its prox and its conjugate.
            check(Case(Subject(op, z.shape), z, other, 0.5), Tally())


CHECKS = (
    methods_agree,
    gradient_is_the_slope,
    gradient_is_continuous,
    constants_hold,
    form_is_the_loss,
    hessian_is_the_change_of_gradient,
)


def _inside(f: Loss, x: Array, direction: Array) -> Array | None:
    """Return x or, if the loss is not finite around it, a point nearer to 0, 1 or the identity."""
    centres = [np.zeros_like(x), np.ones_like(x)]
    if x.ndim == 2:
        centres.append(np.eye(*x.shape, dtype=x.dtype))
    for y in x, *(centre + share * x for share in (1 / 8, 1 / 64) for centre in centres):
        if all(isfinite(f(y + t * _SPACING * direction)) for t in (0, -1, 1)):
            return np.asarray(y)
    return None


def run(subjects: st.SearchStrategy[tuple[Loss, Shape]], options: settings | None = None) -> None:
    """Run every check on drawn losses, and raise AssertionError with a shrunk counterexample."""
    checked = []

    @check_settings(options)
    @given(subjects, st.integers(0, 1000), st.data())
    def check(subject: tuple[Loss, Shape], seed: int, data: st.DataObject) -> None:
        (f, shape), rng = subject, np.random.default_rng(seed)
        size = data.draw(st.sampled_from([1.0, 0.125]))
        points = arrays(shape, _ENTRIES, is_complex=f._is_complex)
        d = np.asarray(rng.standard_normal(shape))
        d = d + 1j * rng.standard_normal(shape) if f._is_complex else d
        d = np.asarray(d / norm(d))
        with np.errstate(all="ignore"):
            x, other = (_inside(f, np.asarray(size * data.draw(points)), d) for _ in range(2))
            if x is not None and other is not None:
                checked.append(case := LossCase(f, x, other, d))
                for one in CHECKS:
                    one(case)

    with bounded_shrinking():
        check()
    if not checked:
        raise AssertionError("the loss is not finite at any point drawn near 0, 1 or the identity")
