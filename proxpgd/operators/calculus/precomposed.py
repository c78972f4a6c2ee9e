"""An operator after an orthogonal change of variables."""

from math import inf, sqrt
from typing import Any

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, flat, norm, norms
from proxpgd._validate import Matrix
from proxpgd.linalg.maps import LinearMap
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model, Operator, Step
from proxpgd.operators.calculus.derived import (
    Derived,
    check_part,
    conjugate_near,
    same_kind,
    value_near,
)
from proxpgd.operators.complex_forms import complex_too
from proxpgd.operators.derivatives.linearized import Linearized, Link, Map
from proxpgd.operators.indicator import Indicator
from proxpgd.operators.inexact import InexactProx
from proxpgd.operators.registry import register
from proxpgd.operators.rounding import allowance, spread
from proxpgd.operators.sets.equations import refined

# How far QQᴴ may be from a multiple of the identity, relatively.
_LARGEST_DEFECT = 1e-12


@register("precomposed")
class Precomposed(Derived):
    """The function ``g(Qx)``, where ``QQᴴ`` is a multiple of the identity. A set stays a set.

    ``Q`` is an array, a sparse matrix or a LinearOperator, such as a Fourier or wavelet transform.

    :Algorithm: the prox of g, in the new variables
    :Cost: that of g, and two to four products with Q

    Examples
    --------
    >>> import proxpgd as pp
    >>> Precomposed(pp.L1Norm(), [[1.0, -1.0]]).prox([5.0, 0.0])  # |x₁ − x₂|
    array([4., 1.])
    """

    def __init__(self, g: Operator, Q: Matrix) -> None:
        explicit = not hasattr(Q, "matvec")
        self.Q = _validate.matrix("Q", Q, allow_complex=True, copy=True) if explicit else Q
        self._map = Q = LinearMap("Q", self.Q, allow_complex=True)
        self._inherit(g, separable=False, _shape=(Q.columns,), _ndim=None, _symmetry=None)
        check_part(g, (Q.rows,))
        probes = np.random.default_rng(0).standard_normal((Q.rows, 3))
        self._gain = (norm(Q.adjoint(probes)) / norm(probes)) ** 2
        defect = norm(Q.apply(Q.adjoint(probes)) - self._gain * probes) / norm(probes)
        if not defect < _LARGEST_DEFECT * self._gain:
            raise ValueError(
                "the rows of Q must be orthogonal and of one length, in double precision; "
                "for any other matrix, use Composed"
            )
        self._defect = 8 * defect / self._gain
        self._declare(
            _is_complex=g._is_complex or Q.is_complex,
            _homogeneous=g._homogeneous,
            _modulus=self._gain * g._modulus * (Q.rows == Q.columns),
        )

    @classmethod
    def _kind(cls, g: Any) -> type[Indicator] | None:
        return same_kind(g)

    def _check_point(self, shape: Shape) -> None:
        Operator._check_point(self, shape)

    def _forward(self, x: Array) -> Array:
        z = np.ascontiguousarray(self._map.apply(flat(x).T).T)
        _validate.require_finite("Qx", z)
        return z

    def _back(self, z: Array) -> Array:
        return self._map.adjoint(z.T).T / self._gain

    def _unseen(self, x: Array) -> Array:
        """Return the part of each point that Q maps to 0."""
        if self._map.rows == self._map.columns:
            return np.zeros_like(flat(x))
        return refined(lambda y, scale: y - self._back(self._forward(y)), flat(x))

    def _error(self, x: Array, slack: Array) -> Array:
        return np.asarray(4 * allowance(x, slack) + self._defect * norms(x))

    def _prox_stack(self, v: Array, step: Step) -> Array:
        z = self.g._prox_stack(self._forward(v), self._gain * step)
        return np.asarray(self._unseen(v) + self._back(z)).reshape(v.shape)

    def _inexact_prox(
        self, v: Array, step: float, accuracy: float | None, warm: Any
    ) -> InexactProx | None:
        stack = v.reshape(1, -1)
        p = self.g._inexact_prox(self._forward(stack)[0], self._gain * step, accuracy, warm)
        if p is None:
            return None
        x = self._unseen(stack) + self._back(p.x[None])
        subgradient = self._map.adjoint(p.subgradient)
        return p._replace(x=x.reshape(v.shape), subgradient=subgradient.reshape(v.shape))

    def _value_stack(self, x: Array, slack: Array) -> Array:
        z = self._forward(x)
        return value_near(self.g, z, spread(sqrt(self._gain) * self._error(x, slack), z))

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        z, error = self._forward(y) / self._gain, self._error(y, slack)
        values = conjugate_near(self.g, z, spread(error / sqrt(self._gain), z))
        return np.where(norms(self._unseen(y)) <= error, values, inf)

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        Q = self._map
        if not Q.explicit and Q.rows * Q.columns > conic.LARGEST_PROBED:
            return None
        form = self.g._conic_form(conic.like(shape, (Q.rows,)))
        matrix = Q.by_rows if Q.explicit else Q.apply(np.eye(Q.columns))
        return form and conic.composed(form, conic.on_parts(matrix, shape))

    def _links(self, at: Linearized) -> list[Link]:
        def forward(u: Array) -> Array:
            return self._map.apply(flat(u).T).T

        def unseen(u: Array) -> Array:
            return np.asarray(u - back.push(forward(u)))

        back = Map(lambda z: self._back(z).reshape(at.v.shape), lambda u: forward(u) / self._gain)
        inner = Linearized(self.g, self._forward(at.v), self._gain * at.step)
        square = self._map.rows == self._map.columns
        return [Link(("g",), inner, back, forward, None if square else unseen)]

    def _cvxpy(self, x: Expression) -> Model:
        from proxpgd.operators.cvxpy_terms import constant

        Q = self.Q if self._map.explicit else self._map.apply(np.eye(self._map.columns))
        return self.g.to_cvxpy(constant(Q) @ x.flatten(order="C"))
