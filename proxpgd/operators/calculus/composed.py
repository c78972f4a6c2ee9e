"""An operator behind any linear map."""

from typing import Any

from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Shape
from proxpgd._lazy import lazy
from proxpgd._stored import stored_as
from proxpgd._validate import Matrix
from proxpgd.linalg.maps import as_map
from proxpgd.operators.base import Operator, registered
from proxpgd.operators.calculus.reshaped import Reshaped
from proxpgd.operators.immutable import same
from proxpgd.operators.layers.deferred import constructor
from proxpgd.operators.parametric import Parametric


class Composed(Parametric):
    """The term ``g(Kx)``, for `minimize`. It has no prox, so it needs the default method.

    Parameters
    ----------
    g
        A convex penalty or set.
    K
        An array, a sparse matrix or a LinearOperator. It acts on ``x``, or on ``x`` flattened if
        that is the size that fits. It is not copied, so do not change it later.

    Examples
    --------
    >>> import proxpgd as pp
    >>> Composed(pp.L1Norm(), [[1.0, -1.0, 0.0], [0.0, 1.0, -1.0]])([1.0, 3.0, 2.0])
    3.0
    """

    @constructor
    def __init__(
        self, g: Operator, K: Matrix, offset: ArrayLike | None = None, shape: Shape | None = None
    ) -> None:
        if not isinstance(g, Operator):
            raise TypeError(f"g must be an operator, such as L1Norm(1.0), got {g!r}")
        self._outer, self._map = g, as_map("K", K, allow_complex=g.accepts_complex)
        self.offset = (
            None if offset is None else _validate.parameter("offset", offset, allow_complex=True)
        )
        self.shape = shape

    @lazy
    def g(self) -> Operator:
        """The function of ``Kx``, with the offset and the shape in it."""
        g = self._outer if self.shape is None else Reshaped(self._outer, self.shape)
        return g if self.offset is None else registered["translated"](g, -self.offset)

    def __call__(self, x: ArrayLike) -> float:
        """Return ``g(Kx)``."""
        point = _validate.finite_array("x", x, allow_complex=True)
        return self.g(self._map.apply(point.reshape(self._map.view(point.shape, "K"))))

    def _checked_matrices(self) -> dict[str, Any]:
        return {"K": self._map}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Composed):
            return NotImplemented
        alike = type(self) is type(other) is Composed and self.g == other.g
        return self is other or (alike and same(self._map.matrix, other._map.matrix))

    def __hash__(self) -> int:
        return hash((type(self.g), self._map.rows, self._map.columns))

    def __reduce__(self) -> Any:
        return stored_as("Composed", self._outer, self._map.matrix, self.offset, self.shape)

    def __repr__(self) -> str:
        return f"Composed({self.g!r}, <K of shape {(self._map.rows, self._map.columns)}>)"
