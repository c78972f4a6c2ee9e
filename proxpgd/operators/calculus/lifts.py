"""Any symmetric operator, lifted to the eigenvalues or the singular values of a matrix."""

from typing import Any

import numpy as np

from proxpgd.operators.base import Expression, Model, Operator
from proxpgd.operators.calculus.derived import Derived, same_kind
from proxpgd.operators.calculus.spectral import OnEigenvalues, OnSingularValues
from proxpgd.operators.derivatives.linearized import Linearized, Link
from proxpgd.operators.indicator import Indicator
from proxpgd.operators.registry import register


class _Lift(Derived, abstract=True):
    _needs: tuple[str, ...]
    _inner: Operator

    def __init__(self, g: Operator) -> None:
        self._inherit(
            g, separable=False, accepts_complex=True, _ndim=2, _shape=None, _symmetry=None
        )
        if g._symmetric() not in self._needs or g._is_complex:
            raise ValueError(
                f"{type(self).__name__} needs a real operator that ignores the order"
                f"{'' if 'permutation' in self._needs else ' and the signs'} of its entries, "
                f"and {g!r} is not known to"
            )
        self._declare(_inner=g, _homogeneous=g._homogeneous)

    @classmethod
    def _kind(cls, g: Any) -> type[Indicator] | None:
        return same_kind(g)

    def _majorant(self, H: Expression, n: int) -> tuple[Expression, Model]:
        """Model g at a falling vector whose partial sums bound those of H's eigenvalues.

        A symmetric convex g is least there at the eigenvalues (Ben-Tal and Nemirovski, 2001).
        """
        import cvxpy as cp

        from proxpgd.operators.cvxpy_terms import real_form

        u, copies = cp.Variable(n), 2 if H.is_complex() else 1
        expression, constraints = self.g.to_cvxpy(u)
        S = real_form(H)
        for k in range(1, n + 1):
            level, excess = cp.Variable(), cp.Variable(S.shape, PSD=True)
            constraints = [
                *constraints,
                excess + level * np.eye(S.shape[0]) - S >> 0,
                k * level + cp.trace(excess) / copies <= cp.sum(u[:k]),
            ]
        return u, (expression, [*constraints, u[1:] <= u[:-1]] if n > 1 else constraints)


@register("eigenvalue_lift")
class EigenvalueLift(OnEigenvalues, _Lift):
    """The function ``g(eigenvalues of X)`` on Hermitian matrices. A set stays a set.

    ``g`` must ignore the order of its entries.

    :Algorithm: the prox of g on the eigenvalues of the Hermitian part (Lewis, 1996)
    :Cost: O(n³)

    Examples
    --------
    >>> import proxpgd as pp
    >>> EigenvalueLift(pp.Box(0, 1)).project([[3.0, 0.0], [0.0, 0.5]])
    array([[1. , 0. ],
           [0. , 0.5]])
    """

    _needs = "permutation", "signed"

    def _links(self, at: Linearized) -> list[Link]:
        return [link._replace(path=("g",)) for link in super()._links(at)]

    def _cvxpy(self, x: Expression) -> Model:
        from proxpgd.operators.cvxpy_terms import hermitian, real_trace

        u, (expression, constraints) = self._majorant(x, x.shape[0])
        return expression, [*constraints, *hermitian(x), real_trace(x) == u.sum()]


@register("singular_value_lift")
class SingularValueLift(OnSingularValues, _Lift):
    """The function ``g(singular values of X)``. A set stays a set.

    ``g`` must ignore the order and the signs of its entries.

    :Algorithm: the prox of g on the singular values (Lewis, 1995)
    :Cost: O(mn·min(m, n))

    Examples
    --------
    >>> import proxpgd as pp
    >>> SingularValueLift(pp.L1Norm()).prox([[3.0, 0.0], [0.0, 0.5]])
    array([[2., 0.],
           [0., 0.]])
    """

    _needs = ("signed",)

    def _links(self, at: Linearized) -> list[Link]:
        return [link._replace(path=("g",)) for link in super()._links(at)]

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        m, n = x.shape  # The eigenvalues of the dilation are the singular values, with both signs.
        dilation = cp.bmat([[np.zeros((m, m)), x], [x.H, np.zeros((n, n))]])
        u, (expression, constraints) = self._majorant(dilation, min(m, n))
        return expression, [*constraints, u >= 0]
