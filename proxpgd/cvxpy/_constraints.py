"""The table of rules that read a cvxpy constraint, each with the way back to its dual value."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints import Equality, Inequality, SvecPSD
from cvxpy.constraints.power import PowCone3DApprox
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.cone2cone.exact import ExactCone2Cone
from cvxpy.utilities.solver_context import SolverInfo

from proxpgd._arrays import Array, Shape
from proxpgd.cvxpy._affine import groups_along
from proxpgd.cvxpy._atoms import in_rows, is_euclidean, symmetric_part
from proxpgd.cvxpy._forms import Form, side_by_side
from proxpgd.cvxpy._numbers import first_value, is_single, lifted, now
from proxpgd.cvxpy._pieces import Constraint, Kind, Reader
from proxpgd.cvxpy._verdict import NAME
from proxpgd.kernels.solve.allowances import IDLE
from proxpgd.operators.sets.l1_ball import L1Ball
from proxpgd.operators.sets.l2_ball import L2Ball
from proxpgd.operators.sets.matrix_balls import NuclearBall

Rule = Callable[[Reader, Any, int | None], list[Constraint]]


def read(reader: Reader, constraint: Any, owner: int | None, is_alone: bool) -> list[Constraint]:
    """Read a constraint. One that ``is_alone`` in its model may be worth a projection."""
    if is_alone and type(constraint) is Inequality and (ball := _ball(reader, constraint, owner)):
        return ball
    if (rule := _RULES.get(type(constraint))) is not None:
        return rule(reader, constraint, owner)
    problem = cp.Problem(cp.Minimize(0), [constraint])
    for reduction in conversions([constraint]):
        problem = reduction.apply(problem)[0]
    reader.require(problem.constraints)
    return []


def conversions(constraints: list[Any]) -> list[Any]:
    """Return cvxpy's reductions of the kinds of constraint that have no rule to those that do."""
    others = {type(constraint) for constraint in constraints}.difference(_RULES)
    exact = others.intersection(ExactCone2Cone.CANON_METHODS)
    approximate = others.intersection(ApproxCone2Cone.CANON_METHODS)
    if unknown := others - exact - approximate:
        raise cp.SolverError(f"{NAME} takes no constraint of the kind {unknown.pop().__name__}")
    found = [ExactCone2Cone(target_cones=exact, solver_context=CONTEXT)] if exact else []
    return found + ([ApproxCone2Cone(target_cones=approximate)] if approximate else [])


def _shaped(shape: Shape, y: Array, values: Any) -> Any:
    return y.reshape(shape) if shape else float(y[0])


def _linear(kind: Kind, form: Form, owner: int | None) -> list[Constraint]:
    return [Constraint(kind, form, owner, partial(_shaped, form.shape))]


def _equality(reader: Reader, constraint: Any, owner: int | None) -> list[Constraint]:
    left, right = constraint.args
    return _linear(Kind.ZERO, reader.form(left) - reader.form(right), owner)


def _inequality(reader: Reader, constraint: Any, owner: int | None) -> list[Constraint]:
    (left, right), shape = constraint.args, constraint.shape
    if type(right) is cp.min and right.shape == shape:
        return _envelope([-reader.form(right.args[0])], -reader.form(left), right, owner)
    if type(left) in (cp.abs, cp.norm_inf, cp.max) and left.shape == shape:
        arg = left.args[0]
        if type(left) is cp.max:
            return _envelope([reader.form(arg)], reader.form(right), left, owner)
        if arg.is_affine():
            form = reader.form(arg)
            return _envelope([form, -form], reader.form(right), left, owner)
    bound = reader.form(right)
    # As a row of its own, a huge radius is set aside by the solver.
    if is_euclidean(left) and left.shape == shape and np.max(first_value(bound.offset)) < IDLE:
        form = side_by_side([bound.broadcast(shape), in_rows(reader, left)], left.size)

        def dual(y: Array, values: Any) -> Any:
            return _shaped(shape, -y[:: form.shape[1]], values)

        return [Constraint(Kind.SECOND_ORDER, form, owner, dual)]
    return _linear(Kind.NONPOSITIVE, reader.form(left) - bound, owner)


def _envelope(forms: list[Form], bound: Form, atom: Any, owner: int | None) -> list[Constraint]:
    """Bound each entry that an entry of the atom is the largest of."""
    shape = forms[0].shape
    groups = np.arange(atom.size) if type(atom) is cp.abs else groups_along(shape, atom.axis)
    bound = bound.broadcast(atom.shape).taken(groups.reshape(shape))

    def dual(y: Array, values: Any) -> Any:
        return _shaped(atom.shape, np.bincount(groups, y), values)

    return [Constraint(Kind.NONPOSITIVE, form - bound, owner, dual) for form in forms]


def _ball(reader: Reader, constraint: Any, owner: int | None) -> list[Constraint]:
    """Read a bound on a norm or its square, or else return nothing."""
    curved = [atom for atom in constraint.atoms() if not issubclass(atom, AffAtom)]
    if constraint.size > 1 or len(curved) != 1 or not issubclass(curved[0], _NORMS):
        return []
    linear, *pieces = reader.pieces(constraint.expr, 1.0)
    level = -linear.form.offset
    level = level if is_single(level) else level.sum()
    if linear.form.parts or len(pieces) != 1 or not 0 < first_value(level) < np.inf:
        return []
    kind, form, weight, *_ = pieces[0]
    if kind is Kind.ABSOLUTE and not is_single(weight):
        form, options, weight = form.reshaped((form.size,)), {"weights": weight}, 1.0
    elif not is_single(weight) or (kind is Kind.NORM and form.shape[0] > 1) or kind not in _BALLS:
        return []
    else:
        options = {}
    radius = lifted(np.sqrt, level / weight) if kind is Kind.SQUARE else level / weight

    def dual(y: Array, values: Mapping[str, Any]) -> Any:
        """Divide the dual norm of the normal by that of the function's gradient."""
        unit = _BALLS[kind](1.0, **{name: now(x, values) for name, x in options.items()})
        norm = unit.support(y.reshape(form.shape) if kind is Kind.NUCLEAR else y)
        slope = now(weight, values) * (2 * now(radius, values) if kind is Kind.SQUARE else 1.0)
        return _shaped(constraint.shape, np.array([norm / slope if slope else 0.0]), values)

    return [Constraint(Kind.BALL, form, owner, dual, _BALLS[kind](radius, **options))]


def _second_order(reader: Reader, constraint: Any, owner: int | None) -> list[Constraint]:
    radii, points = map(reader.form, constraint.args)
    form = side_by_side([radii, points if constraint.axis else points.transposed()], radii.size)
    return [Constraint(Kind.SECOND_ORDER, form, owner, lambda y, _: -y)]


def _triples(reader: Reader, constraint: Any) -> Form:
    """Return a row for each cone. cvxpy counts them in Fortran's order."""
    forms = [reader.form(arg).transposed() for arg in constraint.args]
    return side_by_side(forms, forms[0].size)


def _exponential(reader: Reader, constraint: Any, owner: int | None) -> list[Constraint]:
    return [Constraint(Kind.EXPONENTIAL_CONE, _triples(reader, constraint), owner, lambda y, _: -y)]


def _power(reader: Reader, constraint: Any, owner: int | None) -> list[Constraint]:
    form, alpha = (
        _triples(reader, constraint),
        np.ravel(reader.sources.fixed(constraint.alpha), "F"),
    )
    return [Constraint(Kind.POWER_CONE, form, owner, lambda y, _: -y.reshape(-1, 3).T, alpha)]


def _semidefinite(reader: Reader, constraint: Any, owner: int | None) -> list[Constraint]:
    form = symmetric_part(reader, constraint.args[0])

    def dual(y: Array, values: Any) -> Array:
        return np.asarray((y.reshape(form.shape) + y.reshape(form.shape).mT) / -2)

    return [Constraint(Kind.SEMIDEFINITE, form, owner, dual)]


def _triangles(reader: Reader, constraint: Any, owner: int | None) -> list[Constraint]:
    """Read matrices that cvxpy's perspective has packed as `ProxPGD` asks for them."""
    form, count = reader.form(constraint.args[0]), constraint.num_cones()
    i, j = np.tril_indices(n := constraint.get_data()[0])
    places = np.empty((n, n), np.intp)
    places[i, j] = places[j, i] = np.arange(len(i))
    form = form.scaled(np.tile(np.where(i == j, 1.0, 0.5**0.5), count))
    form = form.taken(np.arange(form.size).reshape(count, -1)[:, places])
    return [Constraint(Kind.SEMIDEFINITE, form, None, lambda y, _: y)]


def _one_sided(kind: Kind, sign: float) -> Rule:
    return lambda reader, one, owner: _linear(kind, reader.form(one.args[0]).scaled(sign), owner)


_BALLS: dict[Kind, Any] = {
    Kind.ABSOLUTE: L1Ball,
    Kind.NORM: L2Ball,
    Kind.SQUARE: L2Ball,
    Kind.NUCLEAR: NuclearBall,
}
_NORMS = cp.abs, cp.norm1, Pnorm, Power, cp.quad_over_lin, cp.normNuc
_RULES: dict[type, Rule] = {
    Equality: _equality,
    Inequality: _inequality,
    cp.Zero: _one_sided(Kind.ZERO, 1.0),
    cp.NonNeg: _one_sided(Kind.NONPOSITIVE, -1.0),
    cp.NonPos: _one_sided(Kind.NONPOSITIVE, 1.0),
    cp.SOC: _second_order,
    cp.ExpCone: _exponential,
    **dict.fromkeys((cp.PowCone3D, PowCone3DApprox), _power),
    cp.PSD: _semidefinite,
    SvecPSD: _triangles,
}
CONTEXT = SolverInfo(solver=NAME, supported_constraints=frozenset(_RULES))
