"""From constraints on forms to terms, and from the multipliers of those back to dual values."""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import numpy as np

import proxpgd as pp
from proxpgd._arrays import Array
from proxpgd.cvxpy._forms import Form, stacked
from proxpgd.cvxpy._numbers import (
    Numbers,
    Values,
    collapsed,
    equals,
    filled,
    first_value,
    in_shape,
    is_single,
    lifted,
    now,
    varies,
)
from proxpgd.cvxpy._objective import differences
from proxpgd.cvxpy._parts import Product
from proxpgd.cvxpy._pieces import Constraint, Kind
from proxpgd.cvxpy._space import LARGE, NoFit, Space

# Up to so many constraints with large matrices stay apart, so that those need no copy.
_FEW = 4


class Set(NamedTuple):
    """A term that stands for some constraints.

    ``shares`` takes its multiplier, x and the values of the parameters, and returns the multipliers
    of those constraints in one vector.
    """

    term: Any
    constraints: list[Constraint]
    shares: Callable[[Array, Array, Values], Array] = lambda y, x, values: y.ravel()


def sets_of(constraints: list[Constraint], space: Space) -> list[Set]:
    """Return few terms, however many the constraints are."""
    bounds, kinds, large = list[Constraint](), dict[Any, list[Constraint]](), 0
    for one in constraints:
        kind, form = one.kind, one.form
        if kind is Kind.NONPOSITIVE and _is_bound(form):
            bounds.append(one)
        elif kind in (Kind.ZERO, Kind.NONPOSITIVE):
            stays_apart = large < _FEW and _is_large(form, space)
            large += stays_apart
            kinds.setdefault((kind, large * stays_apart), []).append(one)
        else:
            kinds.setdefault((kind, form.shape[-1:]), []).append(one)
    box = _Bounds(bounds, space) if bounds else None
    if box is not None and not box.has_a_point:  # As rows, they get a ray.
        kinds.setdefault((Kind.NONPOSITIVE, 0), []).extend(bounds)
        box = None
    groups = list(kinds.values())
    if box is not None:
        for own in groups:
            if (simplex := _simplex(box, own, space)) is not None:
                return [
                    simplex,
                    *(_set(other, space, False) for other in groups if other is not own),
                ]
    if box is None and (correlations := _correlations(constraints, space)) is not None:
        return [correlations]
    found = [_set(own, space, len(groups) == 1) for own in groups]
    return found if box is None else [Set(box.term(), bounds, box.shares), *found]


def _is_bound(form: Form) -> bool:
    own = form.selection
    return own is not None and not varies(own.scale) and bool(np.all(own.scale))


def _is_large(form: Form, space: Space) -> bool:
    own = form.parts[0] if len(form.parts) == 1 else None
    if type(own) is not Product or (len(space.shape) == 1 and own.matrix.size < LARGE):
        return False
    return space.product(form) is not None


class _Bounds:
    """The box that bounds on single entries add up to."""

    def __init__(self, constraints: list[Constraint], space: Space) -> None:
        form, self.constraints, self._space = (
            stacked([c.form for c in constraints]),
            constraints,
            space,
        )
        own: Any = form.selection
        self._columns, self._scale = own.columns, filled(own.scale, (form.size,))
        self._levels = form.offset * (-1 / self._scale)
        self.lower, self.upper = self._tightest(-1.0), self._tightest(1.0)
        lower, upper = first_value(self.lower), first_value(self.upper)
        self.has_a_point = bool(np.all((lower <= upper) & (lower < inf) & (upper > -inf)))

    def _tightest(self, side: float) -> Numbers:
        rows = (self._scale * side > 0).nonzero()[0]
        columns, size = self._columns[rows], self._space.size

        def tightest(levels: Array) -> Array:
            found = np.full(size, side * inf)
            (np.minimum if side > 0 else np.maximum).at(found, columns, levels[rows])
            return found

        return collapsed(lifted(tightest, self._levels)) if len(rows) else side * inf

    def term(self) -> Any:
        if equals(self.lower, 0) and equals(self.upper, inf):
            return pp.NonNegative()
        return pp.Box(*(in_shape(end, self._space.shape) for end in (self.lower, self.upper)))

    def shares(self, y: Array, x: Array, values: Values) -> Array:
        """Give the multiplier of each entry to one of its tightest bounds."""
        levels, slopes = now(self._levels, values), y.ravel()[self._columns] / self._scale
        slack = np.where(slopes > 0, levels * np.sign(self._scale), inf)
        order = np.lexsort((slack, self._columns))
        firsts = order[np.diff(self._columns[order], prepend=-1) > 0]
        found = np.zeros(len(slopes))
        found[firsts] = np.maximum(slopes[firsts], 0)
        return found


def _simplex(box: _Bounds, constraints: list[Constraint], space: Space) -> Set | None:
    """Return the simplex, or one for each column, if one equation cuts it out of an orthant."""
    (kind, form, *_), count = constraints[0], space.size // space.shape[0]
    if kind is not Kind.ZERO or len(constraints) > 1 or form.size != count:
        return None
    if not (equals(box.lower, 0) and equals(box.upper, inf)):
        return None
    K, offset, _ = space.placed(form)
    if type(K) is not np.ndarray or not isinstance(scale := collapsed(K), float) or not scale:
        return None
    if not isinstance(total := collapsed(offset / -scale), float) or not 0 < total < inf:
        return None

    def shares(y: Array, x: Array, values: Values) -> Array:
        level = y.max(axis=0, keepdims=True)
        return np.append(box.shares(y - level, x, values), level / scale)

    simplex = pp.Simplex(total) if len(space.shape) == 1 else pp.Along(pp.Simplex(total), 0)
    return Set(simplex, [*box.constraints, *constraints], shares)


def _correlations(constraints: list[Constraint], space: Space) -> Set | None:
    """Return the correlation matrices, if the constraints say no more than that."""
    if len(constraints) != 2 or len(space.shape) == 1:
        return None
    unit, cone = sorted(constraints, key=lambda one: one.kind.value)
    own, diagonal = unit.form.selection, np.arange(0, space.size, space.shape[0] + 1)
    if (unit.kind, cone.kind) != (Kind.ZERO, Kind.SEMIDEFINITE) or own is None:
        return None
    is_unit = equals(own.scale, 1) and equals(unit.form.offset, -1)
    is_on_x = space.is_identity(cone.form) and equals(cone.form.offset, 0)
    if not (is_unit and is_on_x and np.array_equal(own.columns, diagonal)):
        return None

    def shares(y: Array, x: Array, values: Values) -> Array:
        levels = ((y + y.T) / 2 * x).sum(
            axis=1
        )  # The normal of the cone is orthogonal to each row.
        return np.append(levels, y - np.diag(levels))

    return Set(pp.CorrelationMatrices(), [unit, cone], shares)


def _set(constraints: list[Constraint], space: Space, is_alone: bool) -> Set:
    """Return the term for constraints of one kind. One that ``is_alone`` may join a box."""
    kind, form = constraints[0].kind, stacked([one.form for one in constraints])
    if kind in (Kind.ZERO, Kind.NONPOSITIVE):
        return _rows(constraints, form, space, is_alone)
    if kind is Kind.BALL:
        ball = constraints[0].data
        shape = form.shape if isinstance(ball, pp.NuclearBall) else None
        at = space.placed(form)
        if len(at.shape) > 1 and getattr(ball, "weights", None) is not None:
            raise NoFit
        return Set(space.term(ball, at, shape), constraints)
    point = constraints[0].form.shape[-2 if kind is Kind.SEMIDEFINITE else -1 :]
    count = form.size // np.prod(point)
    if kind is Kind.POWER_CONE:
        cone: Any = pp.PowerCone(collapsed(np.concatenate([c.data for c in constraints])[:, None]))
    else:
        cone = _CONES[kind]()
    at = space.placed(form)
    if count > 1:
        cone, point = pp.Along(cone, tuple(range(1, len(point) + 1))), (int(count), *point)
    if len(space.shape) > 1:
        return Set(space.term(cone, at, point), constraints)
    return Set(pp.Composed(cone, at.K, at.offset, point), constraints)


def _rows(constraints: list[Constraint], form: Form, space: Space, is_alone: bool) -> Set:
    is_equation = constraints[0].kind is Kind.ZERO
    if is_alone and not is_equation and (slope := differences(form, space)) is not None:
        cone = pp.MonotoneCone(increasing=slope < 0)
        return Set(cone, constraints, lambda y, x, values: np.maximum(y.cumsum()[:-1] / -slope, 0))
    product = space.product(form)
    sign = -1.0 if product is not None and equals(product.scale, -1) else 1.0
    at = space.placed(form.scaled(sign))
    level = -at.offset
    if is_alone and at.shape == (1,) and type(at.K) is np.ndarray and at.K.any() and sign > 0:
        normal, level = at.K[0], level if is_single(level) else level.sum()
        plane = (pp.Hyperplane if is_equation else pp.HalfSpace)(normal, level)
        return Set(plane, constraints, lambda y, *_: np.array([y @ normal / (normal @ normal)]))
    bound = pp.Point(level) if is_equation else pp.Box(upper=level) if sign > 0 else pp.Box(level)
    return Set(
        space.term(bound, at._replace(offset=0.0)), constraints, lambda y, *_: sign * y.ravel()
    )


_CONES: dict[Kind, Any] = {
    Kind.SECOND_ORDER: pp.SecondOrderCone,
    Kind.EXPONENTIAL_CONE: pp.ExponentialCone,
    Kind.SEMIDEFINITE: pp.PSDCone,
}
