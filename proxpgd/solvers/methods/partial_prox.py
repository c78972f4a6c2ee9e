"""An exact prox over a run, which takes the cheaper, inexact form that its operator offers."""

from math import inf
from typing import Any

from proxpgd._arrays import Array, inner, rough_norm
from proxpgd.problem.terms import Term

# The error of call k is kept under a share of the change in the input. That share is the first
# number over k², but at least the second. The first steps from 0 have a far higher rank than the
# answer, and a loose bound saves computing all of it.
_FIRST_SHARE, _LEAST_SHARE = 50.0, 0.2
# To prove a bound takes longer than to improve the prox, so it is asked for once in so many calls.
_PERIOD = 4


class PartialProx:
    """Call it like a prox. The certificate takes the exact one, so no error has to be handed on.

    ``value`` is that of the operator at the last result, where that comes for free.
    """

    def __init__(self, term: Term, cold: bool) -> None:
        self._term, self._calls = term, 0
        self._first_share = _FIRST_SHARE if cold else 0.0
        self._input: Array | None = None
        self._warm: Any = None
        self.value: float | None = None

    @classmethod
    def offered(cls, term: Term, start: Array) -> "PartialProx | None":
        """Return the prox for a run from this start, if the term has such a form."""
        return cls(term, not start.any()) if term.structure.has_partial_prox else None

    def __call__(self, v: Array, step: float) -> Array:
        self._calls, self.value = self._calls + 1, None
        if self._input is None:  # A start other than 0 may be near the answer, so it gets no error.
            error = inf if self._first_share else 0.0
        else:
            share = max(self._first_share / self._calls**2, _LEAST_SHARE)
            error = inf if self._calls % _PERIOD else share * rough_norm(v - self._input)
        structure = self._term.structure
        found = structure.inexact_prox(v, step, error / (2 * step) * error, self._warm)
        if found is None:
            return self._term.prox(v, step)
        self._warm, self._input = found.warm, v
        if structure.homogeneous:  # Euler's identity saves a decomposition.
            self.value = inner(found.subgradient, found.x)
        return found.x
