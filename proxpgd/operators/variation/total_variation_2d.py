"""Total variation of images."""

from functools import partial
from math import frexp, inf, sqrt
from typing import Any, ClassVar

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import EPS, Array, Shape, flat, norm, peak, times
from proxpgd._warnings import warn
from proxpgd.linalg.differences import Differences
from proxpgd.linalg.maps import LinearMap
from proxpgd.operators.base import Expression, Model
from proxpgd.operators.inexact import InexactProx, fits, for_each_point, snapshot
from proxpgd.operators.registry import register
from proxpgd.operators.rounding import allowance, rounding
from proxpgd.operators.variation import image_chains, image_dual
from proxpgd.operators.variation.grid_sweeps import denoising
from proxpgd.operators.variation.image_dual import (
    Start,
    carrying_weight,
    divergence,
    gradient,
)
from proxpgd.operators.variation.lengths import Lengths
from proxpgd.operators.variation.norm_of_differences import NEGLIGIBLE, Variation
from proxpgd.operators.variation.reports import (
    Report,
    Reports,
    cheap_iterations,
    finds_flow,
    in_stages,
    settle,
)
from proxpgd.operators.variation.total_variation_1d import TotalVariation1D

# The numbers of channels in RGB and RGBA.
_COLOURS = 3, 4


class _ImageVariation(Variation, abstract=True):
    """What the two forms share, which is all but the length of a gradient."""

    _ndim: int | None = 2
    _isotropic: ClassVar[bool]
    _default_tol: ClassVar[float]

    def __init__(
        self,
        weight: float = 1.0,
        *,
        tol: float | None = None,
        max_iter: int = 100_000,
        channel_axis: int | None = None,
    ) -> None:
        self.weight = _validate.non_negative("weight", weight, allow_inf=True)
        self._limit(tol, max_iter)
        self.channel_axis = (
            None if channel_axis is None else _validate.integer("channel_axis", channel_axis)
        )
        if channel_axis is not None:
            self._ndim = None  # A point is the whole array, since its images lie across its axes.

    def _check_point(self, shape: Shape) -> None:
        axis = self.channel_axis
        if axis is not None and (len(shape) < 3 or not -len(shape) <= axis < len(shape)):
            raise ValueError(
                f"with channel_axis={axis}, a point needs that axis and two more, got shape {shape}"
            )

    def _tolerance(self, v: Array) -> float:
        return self.tol or self._default_tol

    def _images(self, stack: Array) -> Array:
        """Return a stack of points as a stack of images with one channel."""
        if self.channel_axis is not None:
            stack = self._channels_first(stack)
            return stack.reshape(-1, *stack.shape[-2:])
        if stack.shape[2] in _COLOURS and min(stack.shape[:2]) > max(_COLOURS):
            warn(
                f"{type(self).__name__} takes the last two axes as an image, so this array is a "
                f"batch of images {stack.shape[2]} pixels wide. For a colour image pass "
                "channel_axis=-1; if the batch is meant, pass channel_axis=0"
            )
        return stack

    def _channels_first(self, stack: Array) -> Array:
        axis = self.channel_axis
        return stack if axis is None else np.moveaxis(stack, axis % (stack.ndim - 1) + 1, 1)

    def _as_points(self, images: Array, like: Array) -> Array:
        """Undo `_images`."""
        if self.channel_axis is None:
            return images
        stack = np.empty(like.shape)
        view = self._channels_first(stack)
        view[...] = images.reshape(view.shape)
        return stack

    def _prox_stack(self, v: Array, step: Any) -> Array:
        return self._as_points(np.array([self._image_prox(x, step) for x in self._images(v)]), v)

    def _image_prox(self, v: Array, step: float) -> Array:
        if 1 in v.shape:
            return TotalVariation1D(self.weight)._prox_stack(v[None], step).reshape(v.shape)
        if _is_tall(v):
            return np.transpose(self._image_prox(v.T, step))
        centred, mean, exponent = _normalised(v)
        weight = step * float(np.ldexp(self.weight, -exponent))
        if weight < NEGLIGIBLE:
            return v
        if weight >= carrying_weight(centred, self._isotropic):
            return np.full(v.shape, np.ldexp(mean, exponent))
        report, enough = self._denoise(centred, weight)
        if not report.gap <= enough:
            self._warn_unmet(sqrt(2 * report.gap) / norm(centred), self._tolerance(v))
        return np.asarray(np.ldexp(report.x() + mean, exponent))

    def _inexact_prox(
        self, v: Array, step: float, accuracy: float | None, warm: Any
    ) -> InexactProx | None:
        images = self._images(stack := self._stack(v))
        p = for_each_point(self._bounded_prox, images, images.shape, step, accuracy, warm)
        x, y = (self._as_points(z, stack).reshape(v.shape) for z in (p.x, p.subgradient))
        return p._replace(x=x, subgradient=y)

    def _bounded_prox(
        self, v: Array, step: float, accuracy: float | None, warm: Any
    ) -> InexactProx:
        """Find a flow p of at most unit length. ``−weight·div p`` is then a subgradient at 0.

        Its excess at x is ``weight·Σ (|∇x| − <p, ∇x>)``. The warm start stacks p and x.
        """
        if _is_tall(v):
            p = self._bounded_prox(v.T, step, accuracy, warm)
            return p._replace(x=p.x.T, subgradient=p.subgradient.T)
        centred, mean, exponent = _normalised(v)
        weight = step * float(np.ldexp(self.weight, -exponent))
        if weight < NEGLIGIBLE:
            x, flow = v.copy(), gradient(centred)
            flow /= np.maximum(self._lengths(flow), NEGLIGIBLE)
        elif weight >= carrying_weight(centred, self._isotropic):
            level = np.full(v.shape, np.ldexp(mean, exponent))
            return InexactProx(level, np.ldexp(centred, exponent) / step, 0.0, None)
        elif len(v) == 1:
            row, flow = TotalVariation1D(weight)._prox_stack(centred, 1.0), np.zeros((2, *v.shape))
            flow[1, :, :-1] = image_chains.row_flow(row, row - centred, weight) / weight
            x = np.ldexp(row + mean, exponent)
        else:
            start = None
            if fits(warm, (3, *v.shape)):
                # The answer lies within the range of the data, so clipping only helps the guess.
                guess = np.clip(np.ldexp(warm[2], -exponent) - mean, -2.0, 2.0)
                start = Start(weight * warm[:2], guess)
            goal = accuracy and float(np.ldexp(accuracy, -2 * exponent)) * step
            report, _ = self._denoise(centred, weight, goal, start)
            x, flow = np.ldexp(report.x() + mean, exponent), report.flow() / weight
        flow /= np.maximum(self._lengths(flow), 1.0)
        differences = gradient(np.ldexp(x, -exponent))
        slack = float(self._lengths(differences).sum() - np.einsum("kij,kij->", flow, differences))
        excess = self.weight * float(np.ldexp(max(slack, 0.0), exponent))
        return InexactProx(x, -self.weight * divergence(flow), excess, snapshot([*flow, x]))

    def _lengths(self, field: Array) -> Array:
        """Return the length of each pixel's pair of entries, or of each entry if anisotropic."""
        if self._isotropic:
            return np.asarray(np.sqrt(np.einsum("kij,kij->ij", field, field)))
        return np.asarray(np.abs(field))

    def _denoise(
        self, v: Array, weight: float, goal: float | None = None, start: Start | None = None
    ) -> tuple[Report, float]:
        """Iterate until the gap meets the goal, or `tol`. Return also the gap that was enough."""
        size, tol = norm(v), self._tolerance(v)
        noise = 2 * EPS * weight * float(np.abs(v).sum())  # The rounding of the gap itself.
        enough = max((tol * size) * (tol * size) / 2 if goal is None else goal, noise)
        cheap = 0 if self.tol or goal is not None else cheap_iterations(v)
        reports = self._iterate(v, weight, self.max_iter, start)
        if not self._isotropic and image_chains.suits(v, weight):
            reports = image_chains.iterate(v, weight, self.max_iter, enough, start)
            cheap //= image_chains.COST
        return settle(reports, v, enough, noise, cheap), enough

    def _iterate(self, v: Array, weight: float, budget: int, start: Start | None = None) -> Reports:
        """Denoise an image that is scaled near 1. Report on a start, then at growing intervals."""
        if not self._isotropic:
            yield from image_dual.iterate(v, weight, budget, start)
            return
        h, K = Lengths(weight, (2, *v.shape), (0,)), Differences(v.shape, (0, 1))
        flow, x = start or (np.broadcast_to(0.0, h.shape), v)
        advance = denoising(h, K, v, x, flow)
        if start is not None:
            yield 0, advance(0, 1.0)
        yield from in_stages(advance, budget, v.size)

    def _value_stack(self, x: Array, slack: Array) -> Array:
        values = self._image_values(self._images(x), self._images(slack))
        return np.asarray(values.reshape(len(x), -1).sum(axis=1))

    def _image_values(self, x: Array, slack: Array) -> Array:
        if self.weight == inf:
            level = flat(x - slack).max(axis=1) <= flat(x + slack).min(axis=1)
            return np.where(level, 0.0, inf)
        down = np.abs(np.diff(x, axis=1, append=x[:, -1:]))
        across = np.abs(np.diff(x, axis=2, append=x[:, :, -1:]))
        lengths = np.hypot(down, across) if self._isotropic else down + across
        return np.asarray(flat(times(self.weight, lengths)).sum(axis=1))

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        images = self._images(y)
        pairs = zip(images, allowance(images, self._images(slack)), strict=True)
        values = np.array([0.0 if self._is_divergence(*pair) else inf for pair in pairs])
        return np.asarray(values.reshape(len(y), -1).sum(axis=1))

    def _is_divergence(self, y: Array, allowed: float) -> bool:
        """Return whether `finds_flow` finds one within the weight."""
        centred, mean, exponent = _normalised(y)
        weight, allowed = map(float, np.ldexp([self.weight, allowed], -exponent))
        allowed -= abs(mean) * sqrt(y.size)  # A divergence sums to zero.
        if allowed < 0:
            return False
        if norm(centred) <= allowed or weight >= carrying_weight(centred, self._isotropic):
            return True
        if weight < NEGLIGIBLE:
            return False
        return finds_flow(partial(self._iterate, centred, weight), y, allowed)

    def _dual_scale(self, y: Array) -> float:
        if self._conjugate_stack(y, rounding(y)).sum() < inf:
            return 1.0
        needed = max(carrying_weight(image, self._isotropic) for image in self._images(y))
        # The margin keeps rounding from hiding that the same flow serves the scaled point.
        scale = (1 - 1e-9) * self.weight / needed if needed > self.weight else 0.0
        return scale if self._conjugate_stack(scale * y, rounding(scale * y)).sum() < inf else 0.0

    def _form(self, shape: Shape) -> tuple[Lengths, LinearMap]:
        channels = None if self.channel_axis is None else self.channel_axis % len(shape)
        axes = tuple(axis for axis in range(len(shape)) if axis != channels)[-2:]
        h = Lengths(self.weight, (2, *shape), (0,) if self._isotropic else ())
        return h, Differences(shape, axes)

    def _cvxpy(self, x: Expression) -> Model:
        if self.channel_axis is None:
            return self._image_model(x)
        entries, images = x.flatten(order="C"), self._images(np.arange(x.size).reshape(1, *x.shape))
        models = [self._image_model(entries[i.ravel()].reshape(i.shape, order="C")) for i in images]
        return sum(value for value, _ in models), [c for _, limits in models for c in limits]

    def _image_model(self, x: Expression) -> Model:
        import cvxpy as cp

        if self.weight == inf:
            return cp.Constant(0), [x.flatten(order="C")[1:] == x[0, 0]] if x.size > 1 else []
        m, n = x.shape
        down = x[np.minimum(np.arange(m) + 1, m - 1), :] - x
        across = x[:, np.minimum(np.arange(n) + 1, n - 1)] - x
        gradients = cp.vstack([down.flatten(order="C"), across.flatten(order="C")])
        return self.weight * cp.sum(cp.norm(gradients, 2 if self._isotropic else 1, axis=0)), []


def _is_tall(v: Array) -> bool:
    """Return whether to work on the transpose, since both iterations need long rows."""
    m, n = v.shape
    return bool(n < min(m, 16) or m >= image_chains.THIN * n)


def _normalised(v: Array) -> tuple[Array, float, int]:
    """Write an image as ``(centred + mean)·2**exponent``, where no entry is above 1."""
    exponent = frexp(peak(v))[1]
    scaled = np.ldexp(v, -exponent)
    # The mean of a large offset is rounded, so the offset goes first.
    shifted = scaled - scaled[0, 0]
    rest = shifted.mean()
    return shifted - rest, float(scaled[0, 0] + rest), exponent


@register("total_variation_2d")
class TotalVariation2D(_ImageVariation):
    """The function ``weight·Σ √((xᵢ₊₁,ⱼ − xᵢⱼ)² + (xᵢ,ⱼ₊₁ − xᵢⱼ)²)``.

    This is the isotropic total variation of real images, on the last two axes. A difference across
    the border is 0. For colour, ``channel_axis`` names the axis of the channels, such as -1 for the
    shape (H, W, 3). Each channel is then an image of its own, and their values add up;
    in `TotalVariation` the channels share their edges.

    The prox stops once its duality gap proves an error of at most ``tol·‖v − mean(v)‖``, or is
    lost in rounding, which happens near ``tol=1e-7``. After ``max_iter`` iterations it warns. The
    default proves 1e-3 and then goes on while that is cheap, so small images come out far closer.

    :Algorithm: accelerated primal-dual (Chambolle and Pock, 2011), with restarts
    :Cost: O(d) an iteration

    Examples
    --------
    >>> TotalVariation2D(1.0).prox([[0.0, 4.0], [0.0, 4.0]]).round(6)
    array([[1., 3.],
           [1., 3.]])
    """

    _isotropic = True
    _default_tol = 1e-3


@register("anisotropic_total_variation_2d")
class AnisotropicTotalVariation2D(_ImageVariation):
    """The function ``weight·Σ (|xᵢ₊₁,ⱼ − xᵢⱼ| + |xᵢ,ⱼ₊₁ − xᵢⱼ|)``.

    It takes real images on the last two axes. ``tol``, ``max_iter`` and ``channel_axis`` are as in
    `TotalVariation2D`, but the default proves 1e-6. Regions come out exactly flat, and the result
    is exact once they are the right ones. A thin image under a heavy weight is solved along its
    columns and rows in turn (Chambolle and Pock, 2015), with the same proof.

    :Algorithm: fast dual gradient (Beck and Teboulle, 2009), with restarts and means over regions
    :Cost: O(d) an iteration

    Examples
    --------
    >>> AnisotropicTotalVariation2D(1.5).prox([[0.0, 0.0], [0.0, 8.0]]).round(6)
    array([[1., 1.],
           [1., 5.]])
    """

    _isotropic = False
    _default_tol = 1e-6
