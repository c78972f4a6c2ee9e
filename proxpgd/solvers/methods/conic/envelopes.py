"""The terms as functions of the rows of dense matrices, each with the slope of its Moreau envelope.

A term stands as it is, or as the rows and cones of its conic form. Its own prox measures all its
entries in one unit, and the form can give each row another. All vectors here are flat.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from proxpgd._arrays import Array, peak
from proxpgd.linalg.cones import Cones, RowScaling
from proxpgd.linalg.stacked import dense
from proxpgd.operators import conic
from proxpgd.problem.problem import LARGEST_FACTORISED
from proxpgd.problem.terms import FAR, Term


class Envelope(ABC):
    """A function of ``Kw``, where w is x followed by any auxiliary variables. No K picks x.

    ``owner`` is the position of the term that it is all or part of. Steps are given for each row.
    """

    owner: int
    K: Array | None
    rows: int
    separable: bool

    @abstractmethod
    def split(self, v: Array, steps: Array) -> tuple[Array, Array]:
        """Return the prox at v, and the multiplier that it proves."""

    @abstractmethod
    def derivative(self, v: Array, steps: Array) -> Array:
        """Return that of the multiplier in w or, if the rows are separable, the diagonal in v."""

    @abstractmethod
    def of_owner(self, y: Array) -> Array:
        """Return what a multiplier adds to that of the term."""

    @abstractmethod
    def shared(self, lengths: Array) -> Array:
        """Give the rows that must share a step the largest of their lengths."""

    @abstractmethod
    def weights(self) -> list[Array]:
        """Return factors that would give the rows one unit. A factor of 0 or inf says nothing."""

    def independent_rows(self) -> Array | None:
        """Return the rows of K that may each be in a unit of its own."""
        return self.K if self.separable else None

    def apply(self, w: Array) -> Array:
        return w[: self.rows] if self.K is None else self.K @ w

    def add_adjoint(self, y: Array, total: Array) -> None:
        if self.K is None:
            total[: self.rows] += y
        else:
            total += y @ self.K


class Whole(Envelope):
    """A term, through its own prox."""

    def __init__(self, owner: int, term: Term, K: Array | None) -> None:
        self.owner, self.K, self.rows, self.separable = owner, K, term.zero.size, term.separable
        self._term, self._shape = term, term.zero.shape

    def _step(self, steps: Array) -> Any:
        return steps.reshape(self._shape or (1,)) if self.separable else float(steps[0])

    def split(self, v: Array, steps: Array) -> tuple[Array, Array]:
        z = self._term.prox(v, self._step(steps))
        return z, (v - z) / steps

    def derivative(self, v: Array, steps: Array) -> Array:
        jacobian, K = self._term.structure.jacobian(v, self._step(steps)), self.K
        if self.separable:
            return np.asarray((1 - jacobian(np.ones(v.size))) / steps)
        if K is not None and K.shape[1] < len(K):
            return np.asarray((K - np.transpose([jacobian(c) for c in K.T.copy()])) / steps[0])
        slope = (np.eye(v.size) - np.transpose([jacobian(u) for u in np.eye(v.size)])) / steps[0]
        return np.asarray(slope if K is None else slope @ K)

    def of_owner(self, y: Array) -> Array:
        return y

    def shared(self, lengths: Array) -> Array:
        return lengths if self.separable else np.full(self.rows, peak(lengths))

    def weights(self) -> list[Array]:
        if not self.separable:
            return [np.ones(self.rows)]
        least = np.abs(self._term.prox(np.zeros(self.rows), FAR))
        found = [np.where((least > FAR**-0.25) & (least < FAR**0.25), 1 / least, 0.0)]
        if (pieces := self._term.structure.pieces) is not None:
            found += [pieces.l1, np.sqrt(pieces.ridge), 1 / pieces.lower, 1 / pieces.upper]
        return found


class _Blocks(Envelope):
    """Blocks of a term's conic form. Its auxiliary variables are the entries of w at ``own``."""

    K: Array

    def __init__(
        self, owner: int, term: Term, K: Array | None, blocks: conic.Form, own: Array
    ) -> None:
        identity = np.eye(term.zero.size)
        self._A = np.vstack([_on_term(block, identity) for block in blocks])
        on_x = self._A if K is None else self._A @ K
        B = np.vstack([_on_auxiliaries(block, len(own)) for block in blocks])
        self.owner, self.K, self.rows = owner, np.hstack([on_x, B @ own]), len(B)
        fields = [[np.broadcast_to(v, block.rows) for v in block[1:5]] for block in blocks]
        self._offset, self._least, self._most, self._softness = np.hstack(fields).astype(float)
        self._blocks = blocks

    def of_owner(self, y: Array) -> Array:
        return np.asarray(y @ self._A)


class _Rows(_Blocks):
    separable = True

    def split(self, v: Array, steps: Array) -> tuple[Array, Array]:
        y = np.clip((v - self._offset) / (steps + self._softness), self._least, self._most)
        return v - steps * y, y

    def derivative(self, v: Array, steps: Array) -> Array:
        y = (v - self._offset) / (steps + self._softness)
        return np.asarray(((self._least < y) & (y < self._most)) / (steps + self._softness))

    def shared(self, lengths: Array) -> Array:
        return lengths

    def independent_rows(self) -> Array:
        """Squares may be those of any root of a matrix, whose rows say nothing one by one."""
        return np.asarray(self.K[self._softness == 0])

    def weights(self) -> list[Array]:
        return [self._most - self._least, self._softness**-0.5, 1 / self._offset]


class _Cones(_Blocks):
    separable = False

    @cached_property
    def _cones(self) -> Cones:
        labels = [block.cones for block in self._blocks if block.cones is not None]
        return Cones(np.arange(self.rows), np.concatenate(labels))

    def split(self, v: Array, steps: Array) -> tuple[Array, Array]:
        cones, y = self._cones, np.empty(self.rows)
        plus, minus, axis = cones.eigenvalues((v - self._offset)[cones.rows])
        y[cones.rows] = cones.compose(np.minimum(plus, 0.0), np.minimum(minus, 0.0), axis)
        return v - y, y / steps

    def derivative(self, v: Array, steps: Array) -> Array:
        cones, diagonal = self._cones, np.empty(self.rows)
        plus, minus, axis = cones.eigenvalues((v - self._offset)[cones.rows])
        across = np.where(plus <= 0, 1.0, np.where(minus >= 0, 0.0, minus / (minus - plus)))
        diagonal[cones.rows] = across[cones.labels]
        slope = RowScaling(diagonal, cones, axis, np.array([plus <= 0, minus < 0, across]))
        Q, K = slope.eigenvectors(dense=True), self.K / steps[:, None]
        return np.asarray(diagonal[:, None] * K + Q.T * slope.corrections @ (Q @ K))

    def shared(self, lengths: Array) -> Array:
        cones, found = self._cones, np.empty(self.rows)
        found[cones.rows] = np.maximum.reduceat(lengths[cones.rows], cones.heads)[cones.labels]
        return found

    def weights(self) -> list[Array]:
        labels = np.empty(self.rows, int)
        labels[self._cones.rows] = self._cones.labels
        return list(np.equal.outer(np.arange(self._cones.count), labels).astype(float))


def whole(terms: Sequence[Term], matrices: Sequence[Array | None]) -> list[Envelope]:
    """Return each term as it is."""
    pairs = enumerate(zip(terms, matrices, strict=True))
    return [Whole(j, term, K) for j, (term, K) in pairs if term.g is not None]


def restated(terms: Sequence[Term], matrices: Sequence[Array | None]) -> list[Envelope]:
    """Return the conic form of each term that couples its entries, as far as those are small."""
    forms, n = dict[int, conic.Form](), terms[0].zero.size
    size = start = n
    for j, term in enumerate(terms):
        small = not term.separable and term.zero.size <= LARGEST_FACTORISED
        if small and (form := term.structure.conic_form):
            forms[j], size = form, size + conic.auxiliaries(form)
    if size > LARGEST_FACTORISED:
        return whole(terms, matrices)
    found: list[Envelope] = []
    for j, (term, K) in enumerate(zip(terms, matrices, strict=True)):
        if j not in forms:
            wide = None if K is None else np.pad(K, [(0, 0), (0, size - n)])
            found += [] if term.g is None else [Whole(j, term, wide)]
            continue
        own = np.eye(conic.auxiliaries(forms[j]), size - n, start - n)
        start += len(own)
        for kind in _Rows, _Cones:
            if blocks := [b for b in forms[j] if b.rows and (b.cones is None) == kind.separable]:
                found.append(kind(j, term, K, blocks, own))
    return found


def _on_term(block: conic.Block, identity: Array) -> Array:
    if block.A is None:
        return np.zeros((block.rows, len(identity)))
    return dense(conic.times(block.A, identity))


def _on_auxiliaries(block: conic.Block, count: int) -> Array:
    rows = np.zeros((block.rows, count))
    if block.B is not None:
        rows[:, block.start : block.start + np.shape(block.B)[1]] = dense(block.B)
    return rows
