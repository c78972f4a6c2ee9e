"""The variable x that a solver sees, and the matrices of forms on it."""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from proxpgd._arrays import Array, Shape
from proxpgd._imports import sparse
from proxpgd.cvxpy._forms import Form
from proxpgd.cvxpy._numbers import (
    Numbers,
    added_at,
    collapsed,
    equals,
    filled,
    in_shape,
    is_single,
    joined,
    lifted,
    picked,
    varies,
)
from proxpgd.cvxpy._parts import Entries, Part, Product, Selection
from proxpgd.operators.calculus.composed import Composed

# A matrix is dense if it has at most so many entries, or if this share of them is nonzero.
_TINY, _DENSE_SHARE = 400, 0.25
# From so many entries on, a user's matrix is handled as a whole.
LARGE = 2000


class NoFit(Exception):
    """A form mixes the columns of a matrix x, which then has to be a vector."""


class Placed(NamedTuple):
    """``Kx + offset``, which has this shape. K is None for the identity."""

    K: Any
    offset: Numbers
    shape: Shape


class Space:
    def __init__(self, shape: Shape) -> None:
        self.shape, self.size = shape, prod(shape)

    def is_whole(self, columns: Array) -> bool:
        return columns.size == self.size and bool((columns.ravel() == np.arange(self.size)).all())

    def is_identity(self, form: Form) -> bool:
        """Return whether a form is x plus an offset."""
        own = form.selection
        return own is not None and equals(own.scale, 1) and self.is_whole(own.columns)

    def distinct(self, form: Form) -> Selection | None:
        """Return a form's selection, if that has fixed scales and takes no entry of x twice."""
        own = form.selection
        if own is None or varies(own.scale) or np.bincount(own.columns).max() > 1:
            return None
        return own

    def spread(self, numbers: Numbers, columns: Array) -> Numbers:
        """Return an array like x with numbers in some distinct columns, and else 0."""
        if is_single(numbers) and len(columns) == self.size:
            return numbers
        return in_shape(collapsed(added_at(numbers, columns, self.size)), self.shape)

    def product(self, form: Form) -> Product | None:
        """Return the only part of a form, if that is a matrix times x."""
        part = form.parts[0] if len(form.parts) == 1 else None
        if type(part) is not Product or part.rows is not None or not self.is_whole(part.columns):
            return None
        if len(self.shape) == 1:
            return part if part.shape[1] == 1 else None
        return part if part.columns.shape == self.shape and is_single(part.scale) else None

    def placed(self, form: Form) -> Placed:
        if self.is_identity(form):
            K, shape = None, self.shape
        elif (product := self.product(form)) is not None:
            K, shape = product.with_scale_inside(), product.shape[: len(self.shape)]
        elif len(self.shape) > 1:
            raise NoFit
        else:
            K, shape = matrix(form.parts, (form.size, self.size)), (form.size,)
        return Placed(K, in_shape(form.offset, shape), shape)

    def term(self, g: Any, at: Placed, shape: Shape | None = None) -> Any:
        """Return the term ``g(Kx + offset)``, where g sees this shape."""
        if shape not in (None, at.shape) and len(self.shape) > 1:
            raise NoFit
        offset, shape = None if equals(at.offset, 0) else at.offset, shape or at.shape
        if at.K is None and offset is None and shape == at.shape:
            return g
        return Composed(g, at.K, offset, None if shape == at.shape else shape)


def matrix(parts: list[Part], shape: tuple[int, int]) -> Any:
    """Return the sum of some parts, dense or sparse. No parameter changes its pattern."""
    size = prod(shape)
    blocks = [part for part in parts if type(part) is Product and _is_block(part)]
    if sum(block.matrix.size for block in blocks) < _DENSE_SHARE * size:
        blocks = []
    own = _merged([part.entries for part in parts if not any(part is one for one in blocks)])
    if blocks or size <= _TINY or len(own.rows) >= _DENSE_SHARE * size:
        K = filled(added_at(own.values, own.rows * shape[1] + own.columns, size), shape)
        fixed = np.zeros(shape) if blocks and varies(K) else K
        for block in blocks:
            rows = slice(None) if block.rows is None else _as_slice(block.rows)
            fixed[rows, _as_slice(block.columns[:, 0])] += block.with_scale_inside()
        return K if fixed is K else K + fixed
    places, index = np.unique(own.rows * shape[1] + own.columns, return_inverse=True)
    columns, starts = places % shape[1], places.searchsorted(np.arange(0, size + 1, shape[1]))
    values = added_at(own.values, index, len(places))
    values = filled(values, places.shape)
    K = lifted(lambda v: sparse.csr_array((v, columns, starts), shape), values)
    if not varies(K):
        K.eliminate_zeros()
    return K


def _as_slice(index: Array) -> slice | None:
    return slice(index[0], index[-1] + 1) if (np.diff(index) == 1).all() else None


def _is_block(part: Product) -> bool:
    M = part.matrix
    if type(M) is not np.ndarray or M.size < LARGE or part.shape[1] > 1 or varies(part.scale):
        return False
    return bool(_as_slice(part.columns[:, 0]) and (part.rows is None or _as_slice(part.rows)))


def _merged(parts: list[Entries]) -> Entries:
    if not parts:
        return Entries(np.zeros(0, np.intp), np.zeros(0, np.intp), 0.0)
    lengths = [len(part.rows) for part in parts]
    rows, columns = (
        np.concatenate([getattr(p, name) for p in parts]) for name in ("rows", "columns")
    )
    values = joined([part.values for part in parts], lengths)
    if varies(values) or is_single(values) or values.all():
        return Entries(rows, columns, values)
    kept = values.nonzero()[0]
    return Entries(rows[kept], columns[kept], picked(values, kept))
