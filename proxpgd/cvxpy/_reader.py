"""The walk over a model's expression trees, which gives pieces of the objective and constraints."""

from collections.abc import Iterable
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.transforms.partial_optimize import PartialProblem

from proxpgd._arrays import Array, Shape
from proxpgd.cvxpy import _affine, _atoms, _constraints
from proxpgd.cvxpy._forms import Form
from proxpgd.cvxpy._numbers import Numbers, added_at, collapsed, equals, is_single, plus
from proxpgd.cvxpy._parts import Part, Selection
from proxpgd.cvxpy._pieces import Constraint, Kind, Piece
from proxpgd.cvxpy._sources import Sources

# While a weighted sum is read, each of its atoms has columns too, from a multiple of this on.
_ATOMS = 2**36
_SYMMETRIC = "symmetric", "PSD", "NSD"


class Reader:
    """Numbers the entries of the variables, and reads expressions in those.

    A symmetric variable has a column for each pair of entries, unless the reader is ``unpacked``.
    """

    def __init__(self, variables: list[Any], *, frozen: bool, unpacked: bool = False) -> None:
        self.sources, self.size, self._unpacked = Sources(frozen=frozen), 0, unpacked
        self.constraints, self.variables = list[Constraint](), dict[int, Form]()
        self._pending = list[Any]()
        # The forms that have been read, by the ids of their expressions, which are kept alive.
        self._known = dict[int, tuple[Any, Form]]()
        # The atoms of the sum that is being read, if any, and how often one has been met.
        self._atoms: dict[int, tuple[Any, Form]] | None = None
        self._met = 0
        # An intercept can be taken out if it comes last.
        self.stated = sorted(variables, key=lambda variable: -variable.size)
        for variable in self.stated:
            self._variable(variable)

    def new_columns(self, shape: Shape) -> Form:
        start, self.size = self.size, self.size + prod(shape)
        return Form(shape, [Selection(np.arange(start, self.size))] if self.size > start else [])

    def _variable(self, variable: Any) -> Form:
        if variable.id not in self.variables:
            shape, attributes = variable.shape, variable.attributes
            if any(attributes[name] for name in _SYMMETRIC) and not self._unpacked:
                i, j = np.triu_indices(shape[-1])
                own = self.new_columns((*shape[:-2], len(i)))
                pairs = np.empty(shape[-2:], np.intp)
                pairs[i, j] = pairs[j, i] = np.arange(len(i))
                form = own.rearranged(lambda v: v[..., pairs], shape)
            elif attributes["diag"] or variable.sparse_idx is not None:
                index = variable.sparse_idx or np.diag_indices(shape[0])
                rows = np.ravel_multi_index(index, shape)
                form = self.new_columns(rows.shape).moved(rows, shape)
            else:
                form = self.new_columns(shape)
            self.variables[variable.id] = form
            if variable.num_attributes or attributes["bounds"]:
                self.require(variable.domain)
        return self.variables[variable.id]

    def require(self, constraints: Iterable[Any]) -> None:
        """Add constraints whose duals nobody asks for."""
        self._pending += constraints

    def read_constraints(self, stated: list[Any]) -> None:
        is_alone = len(stated) == 1 and not self._pending
        for constraint in stated:
            if constraint.size:
                self.constraints += _constraints.read(self, constraint, constraint.id, is_alone)
        while self._pending:
            if (constraint := self._pending.pop()).size:
                self.constraints += _constraints.read(self, constraint, None, False)

    def form(self, expression: Any) -> Form:
        """Return the form of an expression. cvxpy's cones stand in for a curved atom."""
        if (known := self._known.get(id(expression))) is not None:
            return known[1]
        kind, met = type(expression), self._met
        if kind is cp.Variable:
            form = self._variable(expression)
        elif not expression.size:
            form = Form(expression.shape, [])
        elif kind not in _affine.REARRANGING and expression.is_constant():
            form = Form(expression.shape, [], self.sources.flat(expression))
        elif (rule := _affine.RULES.get(kind)) is not None:
            form = rule(self, expression)
        elif isinstance(expression, cp.Variable):
            form = self._variable(expression)
        elif isinstance(expression, AffAtom) and kind not in CANON_METHODS:
            form = _affine.differentiated(self, expression)
        elif self._atoms is None or expression.is_affine():
            form = self._by_cones(expression)
        else:
            form = self._placeholder(self._atoms, expression)
        if self._met == met:
            self._known[id(expression)] = expression, form
        return form

    def _by_cones(self, atom: Any) -> Form:
        atoms, self._atoms = self._atoms, None
        if isinstance(atom, PartialProblem):
            inner, constraints = atom.args[0].objective.expr, atom.args[0].constraints
        elif (reduction := CANON_METHODS.get(type(atom))) is None:
            raise cp.SolverError(f"cvxpy has no conic form for the atom {type(atom).__name__}")
        else:
            # The cones hold the values of those parameters that they cannot hold as such.
            data = [one for one in atom.get_data() or () if isinstance(one, cp.Expression)]
            for holder in data if not atom.parameters() or atom.is_dpp() else [atom, *data]:
                for parameter in holder.parameters():
                    self.sources.fixed(parameter)
            args = list(map(self._as_affine, atom.args))
            inner, constraints = reduction(atom, args, solver_context=_constraints.CONTEXT)
        self.require(constraints)
        form = self.form(cp.Expression.cast_to_const(inner)).broadcast(atom.shape)
        self._atoms = atoms
        return form

    def _as_affine(self, arg: Any) -> Any:
        if not isinstance(arg, cp.Expression) or arg.is_affine():
            return arg
        proxy = cp.Variable(arg.shape)
        self.variables[proxy.id] = self.form(arg)
        return proxy

    def _placeholder(self, atoms: dict[int, tuple[Any, Form]], atom: Any) -> Form:
        self._met += 1
        if id(atom) not in atoms:
            columns = (len(atoms) + 1) * _ATOMS + np.arange(atom.size)
            atoms[id(atom)] = atom, Form(atom.shape, [Selection(columns)])
        return atoms[id(atom)][1]

    def pieces(self, expression: Any, weight: Numbers) -> list[Piece]:
        """Return pieces that add up to the weighted sum of the entries of an expression."""
        outer, self._atoms = self._atoms, (atoms := dict[int, tuple[Any, Form]]())
        total = self.form(expression).scaled(weight).summed()
        self._atoms = None
        linear, weights = list[Part](), list[Numbers]([0.0] * len(atoms))
        listed = [atom for atom, _ in atoms.values()]
        for part in total.parts:
            if owner := int(part.columns.flat[0]) // _ATOMS:
                own = _weights(*part.column_sums(), listed[owner - 1].size)
                weights[owner - 1] = plus(weights[owner - 1], own)
            else:
                linear.append(part)
        pieces = [Piece(Kind.LINEAR, Form((), linear, total.offset), 1.0)]
        for atom, own in zip(listed, weights, strict=True):
            rule = None if equals(own, 0) else _atoms.RULES.get(type(atom))
            found = None if rule is None else rule(self, atom, own)
            pieces += [Piece(Kind.LINEAR, self.form(atom), own)] if found is None else found
        self._atoms = outer
        return pieces


def _weights(columns: Array, values: Numbers, size: int) -> Numbers:
    """Return the weight of each entry of an atom, as one number if they are all the same."""
    if size == 1 == len(columns):
        return values if is_single(values) else collapsed(values.sum())
    index = columns % _ATOMS
    if is_single(values) and len(index) == size and np.bincount(index).max() == 1:
        return values
    return collapsed(added_at(values, index, size))
