"""What the driver asks of a method, and the settings that all methods share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal, Protocol, TypeAlias

import numpy as np

from proxpgd.solvers.problem import Point, Problem
from proxpgd.solvers.result import State
from proxpgd.solvers.steps import Move, Schedule, Steps

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


@dataclass(frozen=True)
class Settings:
    """The arguments of `minimize` that mean the same for every method."""

    tol: float
    max_iter: int
    callback: Callable[[State], object] | None
    history: bool | Literal["full"]
    progress: bool


class Judge(Protocol):
    """Follows one run, and says when a point has earned ``success``."""

    def begin(self) -> Point | None:
        """Return the start if it passes already."""

    def see(self, move: Move) -> Point | None:
        """Take in a move, and return a point that passes if there is one. May raise `Ended`."""

    def end(self) -> Point | None:
        """Test once more, now that the steps have run out."""

    def fallback(self) -> Point:
        """Return the feasible point to report without success."""

    def gap(self, point: Point) -> float | None:
        """Return a proven bound on the point's error."""

    def optimality(self, point: Point) -> float:
        """Return the norm of the gradient mapping."""

    def explain(self, point: Point, passed: bool) -> str:
        """Say what a success means, or what to do about running out of steps."""


@dataclass(frozen=True, kw_only=True)
class Method:
    """A way to move. Its fields are the options of `minimize` that it takes."""

    default_tol: ClassVar[float]

    def check(self, name: str, problem: Problem) -> None:
        """Raise if the problem lacks something that the method needs."""

    def steps(self, problem: Problem, start: Point, schedule: Schedule | None) -> Steps:
        """Return the rule for step lengths."""
        raise NotImplementedError

    def judge(self, problem: Problem, start: Point, steps: Steps, settings: Settings) -> Judge:
        """Return the judge of a run."""
        raise NotImplementedError

    def moves(self, problem: Problem, start: Point, steps: Steps) -> Iterator[Move]:
        """Yield moves without end: the driver does the stopping."""
        raise NotImplementedError

    def kicks(self, problem: Problem) -> Callable[[Point], Point] | None:
        """Return a way to leave a point that has passed, if the run is to look further."""
        return None
