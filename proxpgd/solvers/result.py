"""What a solver returns, and what it shows a callback."""

from dataclasses import dataclass

import numpy as np

from proxpgd._arrays import Array
from proxpgd.solvers.problem import Point
from proxpgd.solvers.status import Status


@dataclass(frozen=True, eq=False)
class History:
    """The course of a run. Entry k belongs to the iterate after k steps, so entry 0 is the start.

    Attributes
    ----------
    fun
        ``f + g``, which is infinite at an infeasible start.
    optimality
        The norm of the gradient mapping.
    step
        The step that led to the iterate; NaN at the start.
    x
        The iterates, if ``history="full"``; else None.
    """

    fun: Array
    optimality: Array
    step: Array
    x: Array | None

    def __len__(self) -> int:
        return len(self.fun)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of `minimize`.

    Attributes
    ----------
    x
        A feasible point: the one that passed the test or, without success, the best one seen (for
        the subgradient methods, the ``output`` that was asked for).
    fun
        ``f(x) + g(x)``.
    success
        Whether the optimality test passed at ``x``.
    status, message
        Why the run ended: as a `Status`, and as a sentence with the remedy.
    nit
        The number of steps taken.
    optimality
        The norm of the gradient mapping at ``x``, for the last step length.
    gap
        A proven upper bound on ``fun`` minus the minimum, or None.
    history
        A `History`, if one was asked for.
    intercept
        The best intercept at ``x``, if the loss has one; else None.
    """

    x: Array
    fun: float
    success: bool
    status: Status
    message: str
    nit: int
    optimality: float
    gap: float | None
    history: History | None
    intercept: Array | None = None

    def __repr__(self) -> str:
        rows = {
            "success": self.success,
            "message": self.message,
            "fun": f"{self.fun:.12g}",
            "x": np.array2string(self.x, precision=6, threshold=12, prefix=" " * 12),
            "intercept": self.intercept,
            "nit": self.nit,
            "optimality": f"{self.optimality:.3g}",
            "gap": None if self.gap is None else f"{self.gap:.3g}",
        }
        return "\n".join(f"{name:>10}: {text}" for name, text in rows.items() if text is not None)


class State:
    """What a callback sees after a step.

    Attributes
    ----------
    x
        A copy of the new iterate.
    nit
        The number of steps taken.
    step
        The step length just used.
    """

    def __init__(self, point: Point, nit: int, step: float) -> None:
        self._point = point
        self.x, self.nit, self.step = point.x.copy(), nit, step

    @property
    def fun(self) -> float:
        """``f + g`` at the iterate."""
        return self._point.objective
