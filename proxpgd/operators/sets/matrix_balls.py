"""Balls of the nuclear and the spectral norm."""

from math import inf, sqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd._arrays import Array, Shape
from proxpgd.operators import conic
from proxpgd.operators.base import Expression
from proxpgd.operators.batches import size_or_sizes
from proxpgd.operators.calculus.spectral import OnSingularValues
from proxpgd.operators.calculus.spectral_forms import nuclear_ball
from proxpgd.operators.calculus.spectral_threshold import SingularValueThresholding
from proxpgd.operators.complex_forms import complex_too
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.derivatives import partials
from proxpgd.operators.registry import register
from proxpgd.operators.sets.l1_ball import L1Ball
from proxpgd.operators.sets.linf_ball import LinfBall


@register("nuclear_ball")
class NuclearBall(SingularValueThresholding, ConvexSet):
    """The set of matrices whose singular values sum to at most ``radius``, real or complex.

    :Algorithm: the singular values go to the ℓ1 ball (Lewis, 1995)
    :Cost: O(mn·min(m, n))

    Examples
    --------
    >>> NuclearBall(2.0).project([[3.0, 0.0], [0.0, 2.0]])
    array([[1.5, 0. ],
           [0. , 0.5]])
    """

    _inner: L1Ball
    _any_shape = (1, 1)
    _partials = {"radius": partials.size}

    def __init__(self, radius: ArrayLike = 1.0) -> None:
        self.radius = size_or_sizes(self, "radius", radius)
        self._inner = L1Ball(self.radius)

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        largest = self._largest(y)
        return self._inner._conjugate_stack(largest, np.zeros_like(largest))

    def _diameter(self, shape: Shape) -> float:
        return float(2 * self.radius)

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        if 0 < self.radius < inf:
            return nuclear_ball(shape, float(self.radius))
        return conic.ball(conic.entries(shape), 0.0, float(self.radius))

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        from proxpgd.operators.cvxpy_terms import nuclear_norm

        if self.radius == 0:
            return [x == 0]
        return [nuclear_norm(x) <= self.radius] if self.radius < inf else []


@register("spectral_ball")
class SpectralBall(OnSingularValues, ConvexSet):
    """The set of matrices with no singular value above ``radius``, real or complex.

    :Algorithm: clipping of the singular values (Lewis, 1995)
    :Cost: O(mn·min(m, n))

    Examples
    --------
    >>> SpectralBall(2.0).project([[3.0, 0.0], [0.0, 1.0]])
    array([[2., 0.],
           [0., 1.]])
    """

    _inner: LinfBall
    _partials = {"radius": partials.size}

    def __init__(self, radius: ArrayLike = 1.0) -> None:
        self.radius = size_or_sizes(self, "radius", radius)
        self._inner = LinfBall(self.radius)

    def _diameter(self, shape: Shape) -> float:
        return float(2 * self.radius * sqrt(min(shape)))

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        import cvxpy as cp

        from proxpgd.operators.cvxpy_terms import real_form

        if self.radius == 0:
            return [x == 0]
        return [cp.sigma_max(real_form(x)) <= self.radius] if self.radius < inf else []
