"""A real, convex cvxpy problem as a loss and terms, with the way back to its values and duals."""

from collections import Counter
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from proxpgd._arrays import Array
from proxpgd.cvxpy._elimination import eliminate
from proxpgd.cvxpy._forms import side_by_side
from proxpgd.cvxpy._intercept import without_intercept
from proxpgd.cvxpy._numbers import (
    Values,
    equals,
    first_value,
    is_single,
    now,
    picked,
)
from proxpgd.cvxpy._objective import Objective, cost_of, entrywise, gathered
from proxpgd.cvxpy._parts import Product
from proxpgd.cvxpy._pieces import Constraint, Kind, Piece
from proxpgd.cvxpy._reader import Reader
from proxpgd.cvxpy._sets import sets_of
from proxpgd.cvxpy._space import NoFit, Space
from proxpgd.cvxpy._verdict import multipliers, ray_of
from proxpgd.operators.penalties.l1_norm import L1Norm
from proxpgd.operators.penalties.positive_part import PositivePart
from proxpgd.solvers.result import Result

# With more constraints than this, a symmetric variable is not tried as a matrix.
_FEW = 4
# A residual under this share of its offset is rounding, and has no direction.
_EXACT_FIT = 1e-11


def model_of(problem: Any, *, frozen: bool) -> "Model":
    """Read a problem. Unless its parameters are ``frozen``, the terms follow their values."""
    variables = problem.variables()
    is_symmetric = any(variables[0].attributes[name] for name in ("symmetric", "PSD"))
    if is_symmetric and len(variables) == 1 and len(problem.constraints) <= _FEW:
        with suppress(NoFit):
            return Model(problem, Reader(variables, frozen=frozen, unpacked=True), True)
    return Model(problem, Reader(variables, frozen=frozen), False)


class Model:
    """``loss``, ``terms`` and ``start`` are the arguments of `minimize`."""

    def __init__(self, problem: Any, reader: Reader, is_unpacked: bool) -> None:
        objective, self.sources, self._reader = problem.objective, reader.sources, reader
        pieces = reader.pieces(objective.expr, -1.0 if type(objective) is cp.Maximize else 1.0)
        reader.read_constraints(stated := problem.constraints)
        # A constraint that is listed twice has half of its dual in each place.
        self._counts = Counter(one.id for one in stated)
        self._empty = {one.id: np.zeros(one.shape) for one in stated if not one.size}
        self._shapes = {variable.id: variable.shape for variable in reader.stated}
        pieces, self._eliminated = eliminate(reader, pieces)
        # The duals of what was eliminated need the multipliers of kinks, so those stay apart.
        self._kinks = [one for one in self._eliminated if one.piece.kind is not Kind.SQUARE]
        pieces += [one.piece for one in self._eliminated if one.piece.kind is Kind.SQUARE]
        self._norm = None if self._eliminated else _sole_norm(pieces)
        if self._norm is not None:
            pieces = [Piece(Kind.SQUARE, self._norm.form, 1.0)]
        pieces = gathered(_norms_as_cones(reader, pieces))
        cost = cost_of(pieces, reader.size)
        pieces = [piece for piece in pieces if piece.kind is not Kind.LINEAR]
        kinks = [one.piece for one in self._kinks]
        centred = without_intercept(reader, pieces + kinks, cost)
        size = reader.size - (0 if centred is None else reader.stated[-1].size)
        is_scalar = centred is not None and size + 1 == reader.size
        spaces = [(Space((size,)), centred) if is_scalar else (Space((reader.size,)), None)]
        first = reader.stated[0]
        is_matrix = first.ndim == 2 and first.size == size and min(first.shape) > 1
        if is_unpacked:
            fits = is_matrix and _stays_symmetric(reader, pieces)
            spaces = [(Space(first.shape), None)] if fits else []
        elif is_matrix and _suits_a_matrix(pieces + kinks, reader.constraints):
            spaces.insert(0, (Space(first.shape), centred))
        for space, intercept in spaces:
            with suppress(NoFit):
                self._state(space, pieces, cost, intercept)
                return
        raise NoFit

    def _state(self, space: Space, pieces: list[Piece], cost: Any, centred: Any) -> None:
        if centred is not None:
            pieces = [centred[1] if piece is centred[0] else piece for piece in pieces]
            cost = picked(cost, np.arange(space.size))
        self._sets = sets_of(self._reader.constraints, space)
        objective = Objective(space, pieces, cost)
        self.loss, self.start = objective.loss, np.zeros(space.shape)
        self.terms = [one.term for one in self._sets]
        for piece in (one.piece for one in self._kinks):
            penalty = L1Norm if piece.kind is Kind.ABSOLUTE else PositivePart
            self.terms.append(entrywise(space, penalty, piece))
        self.terms += objective.terms
        self._intercept_sign = 0.0 if centred is None else centred[2]

    def _whole(self, x: Array, intercept: Any) -> Array:
        whole = np.zeros(self._reader.size)
        whole[: x.size] = x.ravel()
        if self._intercept_sign and intercept is not None:
            whole[x.size :] = np.ravel(intercept) / self._intercept_sign
        return whole

    def values(self, result: Result, values: Values, *, of_ray: bool = False) -> dict[int, Any]:
        """Return the values of the variables, or their parts of a ray, by their ids."""
        x = self._whole(ray_of(result), None) if of_ray else self._whole(result.x, result.intercept)
        forms = self._reader.variables
        found = {one.id: forms[one.id].at(x, values) for one in self._reader.stated}
        found |= {one.variable: one.value(x, values, is_ray=of_ray) for one in self._eliminated}
        return {key: value.reshape(self._shapes[key]) for key, value in found.items()}

    def duals(self, result: Result, values: Values) -> dict[int, Any]:
        """Return the dual values, or those of a ray of infeasibility, by the constraints' ids."""
        found, factor, ys = dict[int, Any](self._empty), 1.0, multipliers(result)

        def share_out(constraints: list[Constraint], shares: Array) -> None:
            start = 0
            for _, form, owner, dual, _ in constraints:
                own = shares[start : (start := start + form.size)]
                if owner is not None:
                    value = dual(own, values) / self._counts[owner]
                    found[owner] = found[owner] + value if owner in found else value

        is_ray = result.status == "infeasible"
        if self._norm is not None and not is_ray:
            weight, offset = now(self._norm.weight, values), now(self._norm.form.offset, values)
            length = max(result.fun, 0.0) ** 0.5
            factor = weight / (2 * length) if length > _EXACT_FIT * np.linalg.norm(offset) else 0.0
        if ys is None:
            return found
        for one, y in zip(self._sets, ys, strict=False):
            if any(constraint.owner is not None for constraint in one.constraints):
                share_out(one.constraints, one.shares(factor * y, result.x, values))
        slopes = iter(ys[len(self._sets) :])
        for _, _, (kind, form, weight, *_), constraints, shares in self._eliminated:
            if kind is Kind.SQUARE:
                z = form.at(self._whole(result.x, result.intercept), values)
            slope = 2 * now(weight, values) * z if kind is Kind.SQUARE else next(slopes).ravel()
            share_out(constraints, shares(slope, values) * (not is_ray))
        return found


def _sole_norm(pieces: list[Piece]) -> Piece | None:
    """Return the Euclidean norm that is the whole objective. Its square has the same minimisers."""
    own = [piece for piece in pieces if piece.kind is not Kind.LINEAR or piece.form.parts]
    is_norm = len(own) == 1 and own[0].kind is Kind.NORM and own[0].form.shape[0] == 1
    return own[0] if is_norm and first_value(own[0].weight) > 0 else None


def _norms_as_cones(reader: Reader, pieces: list[Piece]) -> list[Piece]:
    """Bound the Euclidean norms by new variables, unless a prox on x can serve the whole model."""
    norms = [piece for piece in pieces if piece.kind is Kind.NORM]
    are_on_x = all(one.form.selection and equals(one.form.offset, 0) for one in norms)
    if are_on_x and all(one.form.selection for one in reader.constraints):
        return pieces
    pieces = [piece for piece in pieces if piece.kind is not Kind.NORM]
    for _, form, weight, *_ in norms:
        levels = reader.new_columns(form.shape[:1])
        rows = side_by_side([levels, form], levels.size)
        reader.constraints.append(Constraint(Kind.SECOND_ORDER, rows, None, lambda y, _: y))
        pieces.append(Piece(Kind.LINEAR, levels, weight))
    return pieces


def _stays_symmetric(reader: Reader, pieces: list[Piece]) -> bool:
    """Return whether a term keeps x symmetric. A log-determinant makes its attribute redundant."""
    space = Space((reader.size,))

    def is_on_x(one: Piece | Constraint, kind: Kind) -> bool:
        return one.kind is kind and space.is_identity(one.form) and is_single(one.form.offset)

    def is_attribute(one: Constraint) -> bool:
        return one.owner is None and is_on_x(one, Kind.SEMIDEFINITE) and equals(one.form.offset, 0)

    if any(is_on_x(piece, Kind.LOG_DET) and equals(piece.form.offset, 0) for piece in pieces):
        reader.constraints[:] = [one for one in reader.constraints if not is_attribute(one)]
        return True
    return any(is_on_x(one, Kind.SEMIDEFINITE) for one in reader.constraints)


def _suits_a_matrix(pieces: list[Piece], constraints: list[Constraint]) -> bool:
    """Return whether a model has a spectral term, or treats the columns of a matrix alike."""
    forms = [one.form for one in pieces] + [one.form for one in constraints]
    return (
        any(piece.kind is Kind.NUCLEAR for piece in pieces)
        or any(one.kind is Kind.BALL for one in constraints)
        or any(type(part) is Product for form in forms for part in form.parts)
    )
