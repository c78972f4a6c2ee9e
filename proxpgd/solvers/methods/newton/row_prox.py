"""The prox of `Pieces` with one row, for a step that differs from entry to entry.

It lets gradient steps under an ℓ1 ball or a simplex be scaled. Large problems whose columns differ
in size need that, and take several times as long without it.
"""

from math import inf
from typing import Any

import numpy as np

from proxpgd._arrays import EPS, Array

_MOST_STEPS = 200


class RowProx:
    """Call it like a prox. It keeps the row's ``multiplier``, from which the next call starts.

    The row's sum falls piecewise linearly in the multiplier, so Newton's method ends exactly.
    """

    def __init__(self, pieces: Any, bound: float, multiplier: float) -> None:
        self._pieces, self._bound, self.multiplier = pieces, bound, multiplier

    def __call__(self, v: Array, step: Any) -> Array:
        p, (row,) = self._pieces, self._pieces.rows
        own = step / (1 + step * p.ridge)
        center, cut = own * (v / step - p.slope) - p.kink, own * p.l1
        shift, growth = own * row.a, own * row.c
        least = -inf if row.equation else 0.0
        low, high, mu, jump = -inf, inf, max(self.multiplier, least), 0.0
        for _ in range(_MOST_STEPS):
            offset = center - mu * shift
            size = np.maximum(np.abs(offset) - cut - mu * growth, 0.0)
            z = np.clip(free := p.kink + np.copysign(size, offset), p.lower, p.upper)
            terms = row.a * z + row.c * np.abs(z - p.kink)
            excess = terms.sum() - self._bound
            if abs(excess) <= 8 * EPS * np.abs(terms).sum() or (excess < 0 and mu == least):
                break
            low, high = (mu, high) if excess > 0 else (low, mu)
            signed = row.a + np.copysign(row.c, offset)
            rates = own * signed * signed
            if (rate := rates @ ((z == free) & (size > 0))) > 0:
                jump = excess / rate
            else:  # The sum is flat at this multiplier, so the jump grows until an entry moves.
                jump = np.copysign(max(4 * abs(jump), abs(excess) / rates.sum()), excess)
            new = max(mu + jump, least)
            if new != mu and not low < new < high:
                new = (low + high) / 2
            if not low < new < high:
                break
            mu = float(new)
        self.multiplier = mu
        return np.asarray(z)
