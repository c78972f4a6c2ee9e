"""The terms as functions of the rows of dense matrices, each with the slope of its Moreau envelope.

A term stands as it is, or as the rows and cones of its conic form. Its own prox measures all its
entries in one unit, and the form can give each row another. All vectors here are flat.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from proxpgd._arrays import Array, peak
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


def whole(terms: Sequence[Term], matrices: Sequence[Array | None]) -> list[Envelope]:
    """Return each term as it is."""
    pairs = enumerate(zip(terms, matrices, strict=True))
    return [Whole(j, term, K) for j, (term, K) in pairs if term.g is not None]
