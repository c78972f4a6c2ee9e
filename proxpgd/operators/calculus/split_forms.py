"""The calculus of split forms, which state a function as a sum of terms with exact proxes.

A form is a list of operators and `Composed` terms. An absent form makes the result absent.
"""

from collections.abc import Callable, Iterable
from math import prod
from typing import Any, TypeAlias

from proxpgd._arrays import Array, Shape
from proxpgd._imports import sparse
from proxpgd.linalg.maps import LinearMap
from proxpgd.operators.base import Operator, registered
from proxpgd.operators.calculus.composed import Composed, unwrapped

SplitForm: TypeAlias = list[Any]


def mapped(
    form: SplitForm | None, rule: Callable[[Operator, LinearMap | None], Operator]
) -> SplitForm | None:
    """Replace the operator h of each term by ``rule(h, K)``."""
    return form and [
        Composed(rule(t.g, t._map), t._map) if isinstance(t, Composed) else rule(t, None)
        for t in map(unwrapped, form)
    ]


def side_by_side(blocks: Iterable[tuple[Operator, Array]], size: int) -> SplitForm | None:
    """Return the form of ``Σ g(x[index])``, for indices that cover an x of this size once."""
    plain, outer, matrices = [], [], []
    for g, index in blocks:
        if (form := [g] if g.exact else g._split_form(index.shape)) is None:
            return None
        form = list(map(unwrapped, form))
        own = [term for term in form if not isinstance(term, Composed)]
        composed = [term for term in form if isinstance(term, Composed)]
        if len(own) > 1 or not all(
            t._map.explicit and t._map.columns == index.size for t in composed
        ):
            return None
        plain.append((own[0] if own else None, index))
        for term in composed:
            K = sparse.csr_array(term._map.matrix)
            outer.append(term.g)
            parts = K.data, index.ravel()[K.indices], K.indptr
            matrices.append(sparse.csr_array(parts, (K.shape[0], size)))
    join, total = registered["separable_sum"], []
    if any(g is not None for g, _ in plain):
        total.append(join([g or registered["zero"]() for g, _ in plain], [i for _, i in plain]))
    if outer:
        rows = [K.shape[0] for K in matrices]
        total.append(Composed(join(outer, rows), sparse.vstack(matrices, "csr")))
    return total


def behind(form: SplitForm | None, K: LinearMap, shape: Shape) -> SplitForm | None:
    """Return the form of ``g(Kx)``, given that of g on arrays of this shape. K must be explicit."""
    found = []
    for term in map(unwrapped, form or []):
        if not isinstance(term, Composed):
            found.append(Composed(term, K.matrix))
        elif term._map.explicit:
            # The inner matrix may take flattened what K gives column by column.
            columns = prod(shape) // K.rows if term._map.columns != K.rows else 1
            outer = K.matrix if columns == 1 else sparse.kron(K.matrix, sparse.eye_array(columns))
            found.append(Composed(term.g, term._map.matrix @ outer))
        else:
            return None
    return found or None
