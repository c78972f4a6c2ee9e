"""The density matrices."""

from typing import Any

from numpy.typing import ArrayLike

from proxpgd._arrays import Shape
from proxpgd.operators.base import Expression
from proxpgd.operators.batches import size_or_sizes
from proxpgd.operators.calculus.spectral_threshold import EigenvalueThresholding
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.derivatives import partials
from proxpgd.operators.registry import register
from proxpgd.operators.sets.simplex import Simplex


@register("spectraplex")
class Spectraplex(EigenvalueThresholding, ConvexSet):
    """The set of Hermitian positive semidefinite matrices of trace ``total``, real or complex.

    :Algorithm: the eigenvalues of the Hermitian part go to the simplex
    :Cost: O(n³)

    Examples
    --------
    >>> Spectraplex().project([[2.0, 0.0], [0.0, 1.5]])
    array([[0.75, 0.  ],
           [0.  , 0.25]])
    """

    _inner: Simplex
    _any_shape = (2, 2)
    _partials = {"total": partials.size}

    def __init__(self, total: ArrayLike = 1.0) -> None:
        self.total = size_or_sizes(self, "total", total, allow_inf=False)
        self._inner = Simplex(self.total)

    def _diameter(self, shape: Shape) -> float:
        return self._inner._diameter(shape[:1])

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        from proxpgd.operators.cvxpy_terms import positive_semidefinite, real_trace

        return [*positive_semidefinite(x), real_trace(x) == self.total]
