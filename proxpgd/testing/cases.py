"""What a check is given: an operator, two points and a step, drawn by hypothesis."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from math import prod

import numpy as np
from hypothesis import strategies as st

from proxpgd._arrays import Array, Shape, norm
from proxpgd.operators.base import Operator

# What a check allows for rounding, and for the tolerance of an iterative operator.
ROUNDING, ITERATION = 1e-11, 1e-6

# Halves make ties, zeros and boundary points common. Other floats make them rare.
HALVES = st.integers(-8, 8).map(lambda n: n / 2)
NUMBERS = st.one_of(HALVES, st.floats(-4, 4), st.integers(-4000, 4000).map(lambda n: n / 997))
STEPS = st.one_of(st.sampled_from([1.0, 0.5, 2.0]), st.floats(0.05, 5))
# Small points fall inside bounded sets.
_SIZES = st.sampled_from([1.0, 1.0, 0.125])


@dataclass(frozen=True)
class Reference:
    """A nonconvex function, stated with no code of its operator's.

    ``value(x)`` is its definition. ``candidates(v, step)`` gives points of the domain, found by
    enumeration or on a grid, among which is a global minimiser of the prox problem.
    """

    value: Callable[[Array], float]
    candidates: Callable[[Array, float], Iterable[Array]]


@dataclass(frozen=True)
class Subject:
    """An operator and the shape of its points.

    ``rescaled(s)`` builds the operator of ``s²·g(x/s)``, whose prox at ``s·v`` is ``s·prox(v)``.
    ``reference`` is to a nonconvex operator what the cvxpy model is to a convex one.
    """

    op: Operator
    shape: Shape
    rescaled: Callable[[float], Operator] | None = field(default=None, repr=False)
    reference: Reference | None = field(default=None, repr=False)


@dataclass(frozen=True, repr=False)
class Case:
    """One input for the checks, on data scaled near 1."""

    subject: Subject
    v: Array
    other: Array
    step: float

    @property
    def op(self) -> Operator:
        return self.subject.op

    @cached_property
    def prox(self) -> Array:
        """The prox at ``v``, which most checks start from."""
        return self._shared_prox(self.v)

    @cached_property
    def other_prox(self) -> Array:
        """The prox at ``other``."""
        return self._shared_prox(self.other)

    def _shared_prox(self, v: Array) -> Array:
        x = np.array(self.op.prox(v, self.step))  # A faulty operator may reuse its result's memory.
        x.flags.writeable = False
        return x

    @cached_property
    def tolerance(self) -> float:
        """The error allowed in a distance or an inner product."""
        size = 1 + norm(self.v) + norm(self.other) + norm(self.prox)
        return (ROUNDING if self.op.exact else ITERATION) * size**2

    def __repr__(self) -> str:
        return f"{self.op!r} at v={self.v.tolist()}, step={self.step}, other={self.other.tolist()}"


@lru_cache(maxsize=256)  # Hypothesis takes longer to prepare a strategy than to draw from it.
def arrays(
    shape: Shape, elements: st.SearchStrategy[float] = NUMBERS, *, is_complex: bool = False
) -> st.SearchStrategy[Array]:
    """Draw an array of doubles."""
    size = prod(shape) * (2 if is_complex else 1)
    return st.lists(elements, min_size=size, max_size=size).map(
        lambda entries: (
            np.array(entries, float).view(complex if is_complex else float).reshape(shape)
        )
    )


@st.composite
def cases(draw: st.DrawFn, subjects: st.SearchStrategy[Subject]) -> Case:
    """Draw a subject, and points for it that are complex if it takes those."""
    subject = draw(subjects)
    is_complex = subject.op._is_complex or (subject.op.accepts_complex and draw(st.booleans()))
    points = arrays(subject.shape, is_complex=is_complex)
    return Case(subject, draw(_SIZES) * draw(points), draw(points), draw(STEPS))


def require(holds: object, claim: str, case: object, **seen: object) -> None:
    """Raise AssertionError, even under ``python -O``, with all that is needed to reproduce it."""
    if not holds:
        details = "".join(f"\n  {name} = {value}" for name, value in seen.items())
        raise AssertionError(f"{claim}\n  for {case!r}{details}")
