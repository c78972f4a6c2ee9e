"""Take out the variables that only spell a penalty: slacks, and names for residuals.

People write ``u >= 0, u >= z`` with a cost on u for ``max(z, 0)``, and ``r == z`` with ``‖r‖`` for
``‖z‖``. Such a variable is a function of the others, and its constraints get their duals from the
slope of the penalty.
"""

from collections.abc import Callable
from copy import copy
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from proxpgd._arrays import Array
from proxpgd.cvxpy._forms import Form
from proxpgd.cvxpy._numbers import Numbers, Values, equals, first_value, now, picked, varies
from proxpgd.cvxpy._objective import cost_of
from proxpgd.cvxpy._parts import Part, Selection
from proxpgd.cvxpy._pieces import Constraint, Kind, Piece
from proxpgd.kernels.solve.allowances import IDLE

# Each search is a pass over the model, so only a few of the largest variables get one.
_MOST, _LEAST = 4, 10


class Eliminated(NamedTuple):
    """A variable that is the largest of some ``forms``, and whose place a ``piece`` has taken.

    ``shares`` takes the slope of that piece and the values of the parameters, and returns the
    multipliers of the ``constraints`` that have gone.
    """

    variable: int
    forms: list[Form]
    piece: Piece
    constraints: list[Constraint]
    shares: Callable[[Array, Values], Array]

    def value(self, x: Array, values: Values, *, is_ray: bool) -> Array:
        forms = [Form(one.shape, one.parts) for one in self.forms] if is_ray else self.forms
        return np.asarray(reduce(np.maximum, [form.at(x, values) for form in forms]))


def eliminate(reader: Any, pieces: list[Piece]) -> tuple[list[Piece], list[Eliminated]]:
    """Return the other pieces and what was taken out. The reader's columns are numbered anew."""
    found, kept = list[Eliminated](), np.ones(reader.size, bool)
    for variable in reader.stated[:_MOST][::-1] if len(reader.stated) > 1 else ():
        own = reader.variables[variable.id].selection
        if own is None or variable.size < _LEAST or (np.diff(own.columns) != 1).any():
            continue
        taken = [form for one in found for form in one.forms]
        if kept.sum() == variable.size or any(_uses(form, own.columns) for form in taken):
            continue
        users = _first_three(reader.constraints, own.columns)
        curved = _first_three([one for one in pieces if one.kind is not Kind.LINEAR], own.columns)
        forms = [_solved_for(one.form, own.columns) for one in users]
        if len(users) + len(curved) != 2 or not users or None in forms:
            continue
        cost = picked(cost_of(pieces, reader.size), own.columns)
        rule = _residual if curved else _slack
        if (new := rule(variable.id, users, forms, curved, cost, own.columns)) is not None:
            found.append(new[0])
            kept[own.columns] = False
            reader.constraints = [c for c in reader.constraints if all(c is not u for u in users)]
            pieces = [piece for piece in pieces if all(piece is not one for one in curved)] + new[1]
    if not found:
        return pieces, found
    # What is left of the costs on the columns that have gone is dropped with those.
    cost = picked(cost_of(pieces, reader.size), kept.nonzero()[0])
    numbers, reader.size = kept.cumsum() - 1, int(kept.sum())

    def renumbered(holder: Any) -> Any:
        return holder._replace(form=_renumbered(holder.form, numbers))

    gone = {one.variable for one in found}
    reader.stated = [variable for variable in reader.stated if variable.id not in gone]
    reader.variables = {v.id: _renumbered(reader.variables[v.id], numbers) for v in reader.stated}
    reader.constraints = list(map(renumbered, reader.constraints))
    pieces = [renumbered(piece) for piece in pieces if piece.kind is not Kind.LINEAR]
    x = Form((reader.size,), [Selection(np.arange(reader.size))])
    for i, one in enumerate(found):
        own_forms = [_renumbered(form, numbers) for form in one.forms]
        found[i] = one._replace(forms=own_forms, piece=renumbered(one.piece))
    return [*pieces, Piece(Kind.LINEAR, x, cost)], found


def _touches(part: Part, columns: Array) -> bool:
    return bool(((part.columns >= columns[0]) & (part.columns <= columns[-1])).any())


def _uses(form: Form, columns: Array) -> bool:
    return any(_touches(part, columns) for part in form.parts)


def _first_three(holders: list[Any], columns: Array) -> list[Any]:
    users = (one for one in holders if _uses(one.form, columns))
    return [one for _, one in zip(range(3), users, strict=False)]


def _solved_for(form: Form, columns: Array) -> tuple[Form, Numbers] | None:
    """Return z and c if a form is ``c·(z − v)``, for the variable v with these columns."""
    own = [part for part in form.parts if _touches(part, columns)]
    if len(own) != 1 or type(part := own[0]) is not Selection or varies(part.scale):
        return None
    if not (np.array_equal(part.columns, columns) and np.all(part.scale)):
        return None
    rest = Form(form.shape, [one for one in form.parts if one is not part], form.offset)
    return rest.scaled(-1 / part.scale), -part.scale


def _slack(
    variable: int, users: list[Constraint], forms: Any, _: Any, cost: Numbers, columns: Array
) -> tuple[Eliminated, list[Piece]] | None:
    (a, first), (b, second) = forms
    are_lower = all(one.kind is Kind.NONPOSITIVE for one in users)
    if not (are_lower and np.min([np.min(x) for x in (first, second, first_value(cost))]) > 0):
        return None
    if not all(np.max(np.abs(first_value(form.offset))) < IDLE for form in (a, b)):
        return None
    if not a.parts:
        (a, first), (b, second), users = forms[1], forms[0], users[::-1]
    piece = Piece(Kind.POSITIVE, a - b.reshaped(a.shape), cost)

    def shares(y: Array, values: Values) -> Array:
        return np.append(y / first, (now(cost, values) - y) / second)

    return Eliminated(variable, [a, b], piece, users, shares), [Piece(Kind.LINEAR, b, cost)]


def _residual(
    variable: int, users: list[Constraint], forms: Any, curved: Any, cost: Numbers, columns: Array
) -> tuple[Eliminated, list[Piece]] | None:
    (z, scale), piece, own = forms[0], curved[0], curved[0].form.selection
    if users[0].kind is not Kind.ZERO or piece.kind not in (Kind.SQUARE, Kind.ABSOLUTE):
        return None
    if own is None or not (np.array_equal(own.columns, columns) and equals(own.scale, 1)):
        return None
    if not (z.parts and equals(piece.form.offset, 0) and equals(cost, 0)):
        return None
    sign = -1.0 if z.selection and equals(z.selection.scale, -1) else 1.0  # Both are even.
    piece = piece._replace(form=z.scaled(sign))
    return Eliminated(variable, [z], piece, users, lambda y, _: sign * y / scale), []


def _renumbered(form: Form, numbers: Array) -> Form:
    parts = list(map(copy, form.parts))
    for part in parts:
        part.columns = numbers[part.columns]
        vars(part).pop("entries", None)
    return Form(form.shape, parts, form.offset)
