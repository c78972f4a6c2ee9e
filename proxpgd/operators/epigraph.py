"""The conic form of a level set, from that of its function.

Each value becomes a linear cost on new variables, which rows and cones hold above it (Ben-Tal and
Nemirovski, 2001). One inequality then bounds the sum of the costs.
"""

from math import exp, inf, isqrt, log, sqrt
from typing import Any

import numpy as np

from proxpgd._arrays import Array, peak
from proxpgd._imports import sparse
from proxpgd.operators import conic
from proxpgd.operators.conic import Block, Form

# Affine rows ``Mz − offset``, where z is x followed by the auxiliary variables.
_Rows = tuple[Any, Any]
# The logarithm of the largest unit, whose square is still far from overflow.
_FARTHEST = 100.0


def sublevel(form: Form | None, size: int, level: float) -> Form | None:
    """Return the set on which a function of so many variables is at most a level."""
    if form is None:
        return None
    if level == inf:
        return [conic.domain(block) for block in form]
    epigraph = _Epigraph(form, size, level - sum(block.constant for block in form))
    for block in form:
        if block.cones is not None and not np.any(block.weight):
            epigraph.kept.append(block._replace(constant=0.0))
        elif block.rows and block.cones is None:
            (epigraph.plain if block._is_plain else epigraph.smooth)(block)
    epigraph.determinants([b for b in form if b.cones is not None and np.any(b.weight)])
    return epigraph.form()


class _Epigraph:
    """Constraints, and the inequality ``<costs, z> <= room``, which grow block by block."""

    def __init__(self, form: Form, size: int, room: float) -> None:
        auxiliaries, self._label = conic.extent(form)
        self._size, self._used, self._room = size, size + auxiliaries, room
        # No row needs more than two new variables, and the squares need one in all.
        self._width = self._used + 2 * sum(block.rows for block in form) + 1
        self._costs, self._squares = np.zeros(self._width), list[_Rows]()
        self.kept, self._new = list[Block](), list[Block]()

    def _rows(self, block: Block) -> _Rows:
        offset = conic.spread(block.offset, (block.rows,))
        return conic.matrix(block, self._size, self._width), offset

    def _variables(self, count: int, costs: Any = 0.0) -> Any:
        """Return the rows that pick so many new variables."""
        index, self._used = self._used + np.arange(count), self._used + count
        self._costs[index] = costs
        return conic.picks(index, self._width)

    def _ones(self, count: int) -> _Rows:
        return sparse.csr_array((count, self._width)), -1.0

    def _charge(self, prices: Array, M: Any, offset: Array) -> None:
        self._costs += prices @ M
        self._room += float(prices @ offset)

    def _triples(self, *parts: _Rows, **fields: Any) -> None:
        """Add a cone for each row of three matrices."""
        labels = self._label + np.arange(count := parts[0][0].shape[0])
        self._new += [Block(M, offset, cones=labels, **fields) for M, offset in parts]
        self._label += count

    def plain(self, block: Block) -> None:
        """A soft row is the least sum of a kink and a square, over the ways to split it."""
        M, offset = self._rows(block)
        least, most, softness = (conic.spread(v, (block.rows,)) for v in block[2:5])
        if (i := np.flatnonzero(softness == 0)).size:
            self._kinks(M[i], offset[i], least[i], most[i])
        if (i := np.flatnonzero((softness > 0) & (softness < inf))).size:
            M, j = M[i], np.flatnonzero((least[i] > -inf) | (most[i] < inf))
            if j.size:
                parts = self._variables(len(j))
                self._kinks(parts, np.zeros(len(j)), least[i[j]], most[i[j]])
                M = M - conic.picks(j, len(i)).T @ parts
            scales = 1 / np.sqrt(softness[i])
            self._squares.append((sparse.diags_array(scales) @ M, scales * offset[i]))

    def _kinks(self, M: Any, offset: Array, least: Array, most: Array) -> None:
        has_least, has_most = least > -inf, most < inf
        low, high = np.where(has_least, least, 0.0), np.where(has_most, most, 0.0)
        both = has_least & has_most
        self._charge(np.where(both, low / 2 + high / 2, low + high), M, offset)
        if (i := np.flatnonzero(~both)).size:
            self._new.append(Block(M[i], offset[i], least[i] - low[i], most[i] - high[i]))
        if (i := np.flatnonzero(both & (low < high))).size:
            sizes = self._variables(len(i), high[i] / 2 - low[i] / 2)
            self._new.append(Block(M[i] - sizes, offset[i], least=0.0))
            self._new.append(Block(M[i] + sizes, offset[i], most=0.0))

    def smooth(self, block: Block) -> None:
        """A smooth row is an exponential or a power cone."""
        r, count, kind = self._rows(block), block.rows, block.kind
        weight, one = conic.spread(block.weight, (count,)), self._ones(count)
        if kind in (conic.RAMP, conic.MONOMIAL):
            # In the unit at which one row fills the room, the entries of its cone are of like size.
            room = abs(self._room) or 1.0
            unit = room ** (1 / block.exponent) / weight ** (1 / block.exponent)
            weight, one = room / unit, (one[0], -unit)
        t = self._variables(count, weight)
        if kind == conic.ENTROPY:
            self._charge(-weight, *r)
            self._triples((-t, 0.0), r, one, kind=conic.EXPONENTIAL)
        elif kind == conic.LOGARITHM:
            self._triples((-t, 0.0), one, r, kind=conic.EXPONENTIAL)
        elif kind == conic.GROWTH:
            self._triples(r, one, (t, 0.0), kind=conic.EXPONENTIAL)
        else:
            # The base of the power is r itself, or for a ramp a variable above r.
            base = (self._variables(count), 0.0) if kind == conic.RAMP else r
            above = (base[0] - r[0], -r[1]) if kind == conic.RAMP else r
            self._new.append(Block(*above, most=0.0))
            self._triples((t, 0.0), one, base, kind=conic.POWER, exponent=1 / block.exponent)

    def determinants(self, blocks: Form) -> None:
        """If ``[[R, L], [Lᵀ, diag L]]`` is semidefinite for a triangular L, det R >= det L."""
        if not blocks:
            return
        matrices, offsets = zip(*map(self._rows, blocks), strict=True)
        M, offset = sparse.vstack(matrices, "csr"), np.concatenate(offsets)
        labels = np.concatenate([np.asarray(block.cones) for block in blocks])
        weights = np.concatenate([conic.spread(b.weight, (b.rows,)) for b in blocks])
        # The pivots have about this size if the determinants alone fill the room.
        degree = (weights / np.sqrt(np.bincount(labels))[labels]).sum()
        unit = exp(np.clip(-self._room / degree, -_FARTHEST, _FARTHEST))
        self._room += degree * log(unit)
        for label in np.unique(labels):
            n = isqrt(len(rows := np.flatnonzero(labels == label)))
            L, lower = np.full((n, n), -1), np.tril_indices(n)
            L[lower] = n * n + np.arange(len(lower[0]))
            parts = sparse.vstack([M[rows], self._variables(len(lower[0]))], "csr")
            R, diagonal = np.arange(n * n).reshape(n, n), np.where(np.eye(n), L, -1)
            pick = conic.picks(np.block([[R, L], [L.T, diagonal]]).ravel(), parts.shape[0])
            cones, own = np.full(4 * n * n, self._label), pick[:, : n * n] @ offset[rows]
            self._new.append(Block(pick @ parts, own, cones=cones, kind=conic.SEMIDEFINITE))
            self._label += 1
            t, pivots = self._variables(n, weights[rows[0]] / unit), parts[L.diagonal()]
            units = self._ones(n)[0], -unit
            self._triples((-t, 0.0), units, (pivots, 0.0), kind=conic.EXPONENTIAL)

    def form(self) -> Form:
        """Return the set. All the squares share one cone, whose entries are of like size."""
        if self._squares:
            unit = sqrt(abs(self._room)) or 1.0
            t = self._variables(1, unit)
            for M, offset in (t, -unit / 2), (t, unit / 2), *self._squares:
                self._new.append(Block(M, offset, cones=np.full(M.shape[0], self._label)))
        price = peak(self._costs) or 1.0
        total = Block(self._costs[None] / price, self._room / price, least=0.0)
        return self.kept + [self._split(block) for block in (*self._new, total)]

    def _split(self, block: Block) -> Block:
        """Give a block on z its matrices on x and on the auxiliary variables."""
        M, size = sparse.csr_array(block.A), self._size
        return block._replace(
            A=M[:, :size], B=M[:, size : self._used] if self._used > size else None
        )
