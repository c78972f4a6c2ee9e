"""The terms as functions of the rows of dense matrices, with the slopes of their Moreau envelopes.

All vectors here are flat.
"""

from typing import Any

import numpy as np

from proxpgd._arrays import Array, peak
from proxpgd.problem.terms import FAR, Term


class Envelope:
    """The term at position ``owner``, as a function of ``Kx``. Steps are given for each row."""

    def __init__(self, owner: int, term: Term, K: Array | None) -> None:
        self.owner, self.K, self.rows, self.separable = owner, K, term.zero.size, term.separable
        self._term, self._shape = term, term.zero.shape

    def apply(self, x: Array) -> Array:
        return x if self.K is None else self.K @ x

    def adjoint(self, y: Array) -> Array:
        return y if self.K is None else y @ self.K

    def _step(self, steps: Array) -> Any:
        return steps.reshape(self._shape or (1,)) if self.separable else float(steps[0])

    def split(self, v: Array, steps: Array) -> tuple[Array, Array]:
        """Return the prox at v, and the multiplier that it proves."""
        z = self._term.prox(v, self._step(steps))
        return z, (v - z) / steps

    def derivative(self, v: Array, steps: Array) -> Array:
        """Return that of the multiplier in x or, if the rows are separable, the diagonal in v."""
        jacobian, K = self._term.structure.jacobian(v, self._step(steps)), self.K
        if self.separable:
            return np.asarray((1 - jacobian(np.ones(v.size))) / steps)
        if K is not None and K.shape[1] < len(K):
            return np.asarray((K - np.transpose([jacobian(c) for c in K.T.copy()])) / steps[0])
        slope = (np.eye(v.size) - np.transpose([jacobian(u) for u in np.eye(v.size)])) / steps[0]
        return np.asarray(slope if K is None else slope @ K)

    def shared(self, lengths: Array) -> Array:
        """Give the rows that must share a step the largest of their lengths."""
        return lengths if self.separable else np.full(self.rows, peak(lengths))

    def weights(self) -> list[Array]:
        """Return factors that would give the rows one unit. A factor of 0 or inf says nothing."""
        if not self.separable:
            return [np.ones(self.rows)]
        least = np.abs(self._term.prox(np.zeros(self.rows), FAR))
        found = [np.where((least > FAR**-0.25) & (least < FAR**0.25), 1 / least, 0.0)]
        if (pieces := self._term.structure.pieces) is not None:
            found += [pieces.l1, np.sqrt(pieces.ridge), 1 / pieces.lower, 1 / pieces.upper]
        return found
