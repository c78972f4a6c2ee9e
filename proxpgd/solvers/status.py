"""How a run can end."""

from enum import StrEnum


class Status(StrEnum):
    """Why a run ended. Each member equals its name in lower case."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    STALLED = "stalled"
    DIVERGED = "diverged"
    UNBOUNDED = "unbounded"


class Ended(Exception):
    """A run cannot go on."""

    def __init__(self, status: Status, message: str) -> None:
        self.status, self.message = status, message
