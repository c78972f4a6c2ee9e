"""The one rule behind ``success``."""

from math import inf
from typing import NamedTuple

from proxpgd.solvers.certificate import Evidence


class Tolerances(NamedTuple):
    """What a point must meet.

    ``gap`` bounds the proven relative error, and ``residual`` the residuals beside it, which give
    x its digits. ``unproven`` bounds the residuals where they are all that there is.
    """

    gap: float
    residual: float
    unproven: float
    target: float = -inf

    @classmethod
    def for_residuals(cls, tol: float, power: float) -> "Tolerances":
        """Keep the promise on ``fun`` with a margin of 2. Without a proof, ask for more digits."""
        return (
            cls(max(1e-6, 1000 * tol) / 2, tol, min(tol, 1e100) ** power)
            if tol
            else cls.for_gap(0.0)
        )

    @classmethod
    def for_gap(cls, tol: float) -> "Tolerances":
        return cls(tol, inf, -inf)

    def would_take(self, error: float) -> bool:
        """Return whether a point with this relative error could pass on its gap alone."""
        return self.residual == inf and error <= self.gap

    def settled(self) -> "Tolerances":
        """Let a proof suffice, as x gains no more digits."""
        return self._replace(residual=inf)

    def stalled(self, tol: float) -> "Tolerances":
        """Also let ``tol`` itself suffice without a proof, as noise hides any further progress."""
        return self._replace(
            residual=inf, unproven=max(self.unproven, tol) if self.unproven > 0 else -inf
        )


def terminate(evidence: Evidence, tolerances: Tolerances) -> str | None:
    """Return the kind of certificate on which a point succeeds, or None if it does not."""
    c, objective = evidence.certificate, evidence.objective
    gap, residual = inf if c.gap is None else c.gap, max(c.primal_residual, c.dual_residual)
    if tolerances.gap > 0 and gap <= evidence.zero:
        return "gap"
    if tolerances.gap > 0 and gap <= tolerances.gap * (abs(objective) - gap):
        return "gap" if residual <= tolerances.residual else None
    # A gap that is still open overrules the residuals, unless they are nothing but rounding.
    limit = min(tolerances.unproven, 0.0 if c.kind == "gap" else inf)
    small = residual <= limit and evidence.slack <= tolerances.gap * abs(objective) + evidence.zero
    if objective < inf and (small or objective <= tolerances.target):
        return "stationary" if c.kind == "stationary" else "residuals"
    return None
