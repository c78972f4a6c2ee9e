"""What a model is read into: pieces of its objective, and constraints on forms."""

from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

from proxpgd._arrays import Array, Shape
from proxpgd.cvxpy._forms import Form
from proxpgd.cvxpy._numbers import Numbers
from proxpgd.cvxpy._sources import Sources


class Kind(Enum):
    """A function of an array z, or a set. The comments give one entry's term, before its weight."""

    LINEAR = auto()  # z
    SQUARE = auto()  # z²
    ABSOLUTE = auto()  # |z|
    POSITIVE = auto()  # max(z, 0)
    SQUARED_POSITIVE = auto()  # max(z, 0)²
    POWER = auto()  # |z|^data
    HUBER = auto()  # z²/2 up to |z| = data, and linear beyond
    SOFTPLUS = auto()  # log(1 + exp(z))
    EXPONENTIAL = auto()  # exp(z)
    ENTROPY = auto()  # z·log z
    BARRIER = auto()  # −log z
    # These have one term for each row of z.
    NORM = auto()
    LOG_SUM_EXP = auto()
    # These have one term.
    QUADRATIC = auto()  # zᵀ·data·z
    NUCLEAR = auto()
    LOG_DET = auto()  # −log det z
    # These are sets. A cone holds each row of z, or each of its matrices.
    ZERO = auto()
    NONPOSITIVE = auto()
    SECOND_ORDER = auto()
    EXPONENTIAL_CONE = auto()
    POWER_CONE = auto()  # with the exponents in data
    SEMIDEFINITE = auto()
    BALL = auto()  # the set in data


class Piece(NamedTuple):
    """A weighted sum of terms. The weights are not negative, except those of a linear piece.

    One that ``is_centred`` has had an intercept taken out of its form, and is the least over those.
    """

    kind: Kind
    form: Form
    weight: Numbers
    data: Any = None
    is_centred: bool = False


class Constraint(NamedTuple):
    """A form in a set, on behalf of the cvxpy constraint whose id is ``owner``.

    ``dual`` takes its flat multiplier and the values of the parameters, and returns what it adds to
    the owner's dual value.
    """

    kind: Kind
    form: Form
    owner: int | None
    dual: Callable[[Array, Any], Any]
    data: Any = None


class Reader(Protocol):
    """What the rules may ask of the walk that calls them."""

    sources: Sources

    def form(self, expression: Any) -> Form: ...
    def pieces(self, expression: Any, weight: Numbers) -> list[Piece]: ...
    def new_columns(self, shape: Shape) -> Form: ...
    def require(self, constraints: Iterable[Any]) -> None: ...
