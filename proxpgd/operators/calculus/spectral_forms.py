"""Conic forms of functions of eigenvalues or singular values (Ben-Tal and Nemirovski, 2001).

A complex matrix enters as its real embedding, which has each of its values twice.
"""

from math import inf, prod
from typing import Any

import numpy as np

from proxpgd._arrays import Array, Shape
from proxpgd._imports import sparse
from proxpgd.operators import conic
from proxpgd.operators.conic import Block, Form

# A form with matrices of its own has at most so many entries in its cones.
_MOST_ENTRIES = 256**2


def on_eigenvalues(form: Form | None, shape: Shape) -> Form | None:
    """Return ``g(eigenvalues)``, given the form of a g that ignores the order of its entries."""
    if form is None:
        return None
    lift = _Eigenvalues(form, shape)
    return lift.by_rows() or lift.by_majorisation()


def on_singular_values(form: Form | None, shape: Shape) -> Form | None:
    """Return ``g(singular values)``, given the form of a g that ignores order and signs."""
    if form is None:
        return None
    lift = _SingularValues(form, shape)
    return lift.by_rows() or lift.by_majorisation()


def nuclear_ball(shape: Shape, radius: float) -> Form | None:
    """Return the set on which the singular values sum to at most a finite radius."""
    lift = _SingularValues([], shape)
    if lift.order**2 > _MOST_ENTRIES:
        return None
    total = lift.sum_of_values()._replace(offset=radius, least=0.0)
    return [*lift.blocks, total]


class _Lift:
    """A form under construction, about a symmetric matrix whose entries ``X`` takes from x."""

    def __init__(self, form: Form, shape: Shape) -> None:
        self.form, self.shape, self.count = form, shape, min(shape)
        self.copies, self.size = conic.parts(shape), conic.size(shape)
        self.width, self.labels = conic.extent(form)
        self.blocks: Form = []

    order: int

    @property
    def matrix(self) -> Any:
        raise NotImplementedError

    def by_rows(self) -> Form | None:
        """Lift each block, if all treat every entry alike. Variables of the form stay numbers."""
        uniform = [(b, _one_row(b, self.count)) for b in self.form if b.A is not None and b.rows]
        if any(row is None for _, row in uniform):
            return None
        self.blocks = [conic.constant(sum(b.constant for b in self.form))]
        self.blocks += [b._replace(constant=0.0) for b in self.form if b.A is None]
        done = all(self._lift(b._replace(constant=0.0), row) for b, row in uniform if row)
        return self._finished() if done else None

    def _lift(self, b: Block, row: Block) -> bool:
        """Add the lift of a block whose rows are all like one, or return False."""
        raise NotImplementedError

    def _finished(self) -> Form | None:
        return self.blocks

    def by_majorisation(self) -> Form | None:
        """Take g at a falling u whose partial sums bound those of the values."""
        n = self.count
        if 2 * n * self.order**2 > _MOST_ENTRIES:
            return None
        first, self.labels = conic.extent(self.form)
        self.width, u = first + n, conic.picks(first + np.arange(n), first + n)
        self.blocks = conic.substituted(self.form, None, u)
        self.blocks.append(Block(None, least=0.0, B=conic.differences(n), start=first))
        for k in self._partial_sums(Block(None, B=np.ones((1, n)), start=first)):
            # The sum of the k largest is the least k·t + Σ max(λᵢ − t, 0).
            level, self.width = self.width, self.width + 1
            total = self._excess(Block(None, B=-np.ones((1, 1)), start=level)).B
            total[0, level], total[0, first : first + k] = k, -1.0
            self.blocks.append(Block(None, least=0.0, B=sparse.csr_array(total)))
        return self.blocks

    def _partial_sums(self, total: Block) -> range:
        """Add what else the sum of u must meet, and return the lengths of the sums to bound."""
        raise NotImplementedError

    def _cone(self, sign: float, row: Block, own: Any = None, weight: float = 0.0) -> None:
        """Add ``sign·(X + (Bw − offset)·I) + own ⪰ 0``, with the B and the offset of a row."""
        diagonal, B = np.eye(self.order).reshape(-1, 1), own
        if row.B is not None:
            B = conic.placed(sparse.kron(diagonal, sign * row.B), row.start, self.width)
            B = B if own is None else B + own
        A = self.matrix if sign > 0 else -conic.matrix(Block(self.matrix), self.size, self.size)
        self._add_cone(Block(A, sign * row.offset * diagonal.ravel(), B=B, weight=weight))

    def _add_cone(self, block: Block) -> None:
        labels, self.labels = np.full(block.rows, self.labels), self.labels + 1
        self.blocks.append(block._replace(cones=labels, kind=conic.SEMIDEFINITE))

    def _variables(self, is_free: Array) -> tuple[Any, Array]:
        """Return a new symmetric matrix with these entries, and the row of its trace."""
        places, first = np.full(is_free.shape, -1), self.width
        upper = np.triu(is_free)
        self.width += int(upper.sum())
        places[upper] = np.arange(first, self.width)
        trace = np.bincount(places.diagonal(), minlength=self.width)[None] / self.copies
        return conic.picks(np.maximum(places, places.T).ravel(), self.width), trace

    def _excess(self, row: Block) -> Block:
        """Return a row whose least value is ``Σ max(λᵢ + Bw − offset, 0)``."""
        P, trace = self._variables(np.ones((self.order, self.order), bool))
        self._add_cone(Block(None, B=P))
        self._cone(-1.0, row, P)
        return Block(None, B=trace)

    def _on_all_entries(self, b: Block, row: Block, offset: Any = 0.0) -> bool:
        """Add a block that sees only the sum of the squares, which the entries share."""
        is_whole = row.least == -inf and row.most == inf and b.kind == conic.SECOND_ORDER
        if not is_whole or row.B is not None or (b.cones is not None and np.ptp(b.cones)):
            return False
        cones = None if b.cones is None else np.full(self.size, b.cones[0])
        self.blocks.append(Block(np.arange(self.size), offset, softness=row.softness, cones=cones))
        return True


class _Eigenvalues(_Lift):
    @property
    def order(self) -> int:  # type: ignore[override]
        return self.copies * self.count

    @property
    def matrix(self) -> Any:
        return conic.embedding(self.shape)

    @property
    def _trace(self) -> Array:
        return conic.in_parts(np.eye(self.count), self.shape)[None]

    def _lift(self, b: Block, row: Block) -> bool:
        if np.ndim(b.A) == 2:
            self.blocks.append(b._replace(A=sparse.csr_array(row.A * self._trace)))
            return True
        if self._on_all_entries(b, row, row.offset * self._trace[0]):
            return True
        if b.kind == conic.LOGARITHM:
            self._cone(1.0, row, weight=float(row.weight) / self.copies)
            return True
        if not b._is_plain or row.softness or (row.least == -inf and row.most == inf):
            return False
        slope = row.most if row.least == -inf else row.least
        if slope:
            B = None if row.B is None else self.count * row.B
            self.blocks.append(
                Block(self._trace, self.count * row.offset, slope, slope, 0.0, B, row.start)
            )
        if row.least == -inf or row.most == inf:
            self._cone(1.0 if row.least == -inf else -1.0, row)
        elif jump := row.most - row.least:
            if 2 * self.order**2 > _MOST_ENTRIES:
                return False
            self.blocks.append(self._excess(row)._replace(least=jump, most=jump))
        return True

    def _finished(self) -> Form | None:
        has_cone = any(b.kind == conic.SEMIDEFINITE for b in self.blocks)
        return [*self.blocks, *conic.hermitian(self.shape, by_cone=has_cone)]

    def _partial_sums(self, total: Block) -> range:
        self.blocks.append(total._replace(A=-self._trace))
        self.blocks += conic.hermitian(self.shape, by_cone=True)
        return range(1, self.count)


class _SingularValues(_Lift):
    """The matrix is ``[[0, X], [Xᵀ, 0]]``, whose positive eigenvalues are the singular values."""

    def __init__(self, form: Form, shape: Shape) -> None:
        super().__init__(form, shape)
        self.order, self._signs = self.copies * sum(shape), dict[Any, set[float]]()

    @property
    def matrix(self) -> Any:
        index, signs = np.arange(prod(self.shape)).reshape(self.shape), np.ones(self.shape)
        if self.copies == 2:
            index = np.block([[2 * index, 2 * index + 1], [2 * index + 1, 2 * index]])
            signs = np.block([[signs, -signs], [signs, signs]])
        places, factors = np.full((self.order,) * 2, -1), np.zeros((self.order,) * 2)
        m = len(index)
        places[:m, m:], places[m:, :m], factors[:m, m:], factors[m:, :m] = (
            index,
            index.T,
            signs,
            signs.T,
        )
        return conic.picks(places.ravel(), self.size, factors.ravel())

    def sum_of_values(self) -> Block:
        """Return a row whose least value is the nuclear norm (Fazel, Hindi and Boyd, 2001)."""
        is_first = np.arange(self.order) < self.copies * self.shape[0]
        corners, trace = self._variables(is_first[:, None] == is_first)
        self._add_cone(Block(self.matrix, B=corners))
        return Block(None, B=sparse.csr_array(trace / 2))

    def _lift(self, b: Block, row: Block) -> bool:
        if np.ndim(b.A) == 2:
            return False
        if not row.offset and self._on_all_entries(b, row):
            return True
        if not b._is_plain or row.softness or self.order**2 > _MOST_ENTRIES:
            return False
        if row.least == -row.most > -inf and not row.offset and row.B is None:
            if row.most:
                self.blocks.append(self.sum_of_values()._replace(least=row.most, most=row.most))
            return True
        if (row.least, row.most) not in ((0, inf), (-inf, 0)):
            return False
        # A bound on the values comes with its mirror image, which then says nothing more.
        sign = 1.0 if row.most else -1.0
        key = sign * row.offset, row.B is not None and (row.start, *sign * row.B.ravel())
        self._signs.setdefault(key, set()).add(sign)
        if sign > 0:
            self._cone(-1.0, row)
        return True

    def _finished(self) -> Form | None:
        return self.blocks if all(len(signs) == 2 for signs in self._signs.values()) else None

    def _partial_sums(self, total: Block) -> range:
        return range(1, self.count + 1)

    def _excess(self, row: Block) -> Block:
        self.blocks.append(row._replace(least=0.0))  # The other eigenvalues then add nothing.
        return super()._excess(row)


def _one_row(b: Block, n: int) -> Block | None:
    """Return the row that a block repeats for each entry, or its one row on their sum."""
    A = b.A
    if np.ndim(A) == 2:
        A = conic.times(A, np.eye(n)) if b.rows == 1 else None
        return None if A is None or np.ptp(A) else b._replace(A=float(A[0, 0]))
    fields = {name: np.ravel(getattr(b, name)) for name in conic.FIELDS}
    if not np.array_equal(np.sort(A), np.arange(n)) or any(
        (v != v[0]).any() for v in fields.values()
    ):
        return None
    first: Any = {name: float(values[0]) for name, values in fields.items()}
    if b.B is None:
        return b._replace(**first)
    B = sparse.csr_array(b.B).toarray()
    return b._replace(B=B[:1], **first) if (B[0] == B).all() else None
