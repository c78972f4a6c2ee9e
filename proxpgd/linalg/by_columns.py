"""A tall, sparse matrix with a second copy by columns, for many products with sparse vectors."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels import Lazy
from proxpgd.linalg.maps import LinearMap

if TYPE_CHECKING:
    from proxpgd.kernels.solve import sparse_products
else:
    sparse_products = Lazy("solve.sparse_products")

# Fewer non-zeros would never repay compiling the products.
FEWEST_NON_ZEROS = 100_000


class ByColumns(LinearMap):
    """A real matrix, which acts on real vectors."""

    @cached_property
    def _parts(self) -> Any:
        A = self.matrix.tocsc()
        parts = zip((A.indptr, A.indices, A.data), (np.intp, np.int32, float), strict=True)
        return [np.require(part, kind, ("C", "W")) for part, kind in parts]

    def apply(self, x: Array) -> Array:
        (starts, rows, entries), out = self._parts, np.zeros(self.rows)
        sparse_products.combine(starts, rows, entries, np.ascontiguousarray(x), out)
        return out

    def adjoint(self, y: Array) -> Array:
        (starts, rows, entries), out = self._parts, np.empty(self.columns)
        sparse_products.correlate(starts, rows, entries, np.ascontiguousarray(y), out)
        return out
