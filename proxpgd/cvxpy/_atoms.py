"""The table of rules that turn a weighted atom of the objective into pieces.

A rule gets the weight of each entry of the atom, which is negative for a concave one. It returns
None to leave the atom to cvxpy's cones. The pieces may differ from the atom by a constant.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.pnorm import Pnorm, PnormApprox
from cvxpy.atoms.quad_form import QuadForm

from proxpgd._imports import sparse
from proxpgd.cvxpy._affine import groups_along
from proxpgd.cvxpy._forms import Form
from proxpgd.cvxpy._numbers import (
    Numbers,
    equals,
    first_value,
    is_single,
    lifted,
    picked,
    times,
    varies,
)
from proxpgd.cvxpy._parts import Product
from proxpgd.cvxpy._pieces import Kind, Piece, Reader
from proxpgd.cvxpy._verdict import require_convex
from proxpgd.linalg import routines

Rule = Callable[[Reader, Any, Numbers], list[Piece] | None]


def is_euclidean(expression: Any) -> bool:
    return isinstance(expression, Pnorm) and expression.p == 2


def _reduced(atom: Any, weight: Numbers) -> tuple[Any, Numbers]:
    """Return the argument of an atom that adds up terms along axes, and a weight for each entry."""
    arg = atom.args[0]
    if not is_single(weight):
        return arg, picked(weight, groups_along(arg.shape, atom.axis))
    while type(arg) in (cp.reshape, cp.transpose):  # The order of the entries does not count.
        arg = arg.args[0]
    return arg, weight


def in_rows(reader: Reader, atom: Any) -> Form:
    """Return the argument of a symmetric function along axes, with a row for each of its values."""
    if atom.size == 1:
        return reader.form(_reduced(atom, 1.0)[0]).reshaped((1, atom.args[0].size))
    form = reader.form(atom.args[0])
    order, shape = groups_along(form.shape, atom.axis).argsort(kind="stable"), (atom.size, -1)
    if (np.diff(order) > 0).all():
        return form.reshaped(order.reshape(shape).shape)
    return form.permuted(lambda v: v.ravel()[order], order.reshape(shape).shape)


def _absolute(reader: Reader, arg: Any, weight: Numbers) -> list[Piece]:
    if not arg.is_affine():  # Then it has one sign.
        return reader.pieces(arg, weight if arg.is_nonneg() else -weight)
    return [Piece(Kind.ABSOLUTE, reader.form(arg), weight)]


def _squares(reader: Reader, arg: Any, weight: Numbers) -> list[Piece]:
    while type(arg) in (cp.abs, NegExpression):
        arg = arg.args[0]
    if is_euclidean(arg):
        return _squares(reader, *_reduced(arg, weight))
    if type(arg) in (cp.maximum, cp.minimum) and len(arg.args) == 2:
        inner, level = arg.args
        if level.is_constant() and equals(reader.form(level).offset, 0):
            form = reader.form(inner).broadcast(arg.shape)
            return [Piece(Kind.SQUARED_POSITIVE, form if arg.is_convex() else -form, weight)]
    return [Piece(Kind.SQUARE, reader.form(arg), weight)]


def _quad_over_lin(reader: Reader, atom: Any, weight: Numbers) -> list[Piece] | None:
    divisor = atom.args[1]
    if not divisor.is_constant() or not np.all(divisor.value > 0):
        return None
    return _squares(reader, *_reduced(atom, weight / reader.form(divisor).offset))


def _power(reader: Reader, atom: Any, weight: Numbers) -> list[Piece] | None:
    p, arg = float(reader.sources.fixed(atom.p)), atom.args[0]
    if p == 2:
        return _squares(reader, arg, weight)
    if p <= 1:
        return None
    if not arg.is_nonneg():
        reader.require(atom.domain[:1] if arg.is_affine() else ())
    return [Piece(Kind.POWER, reader.form(arg.args[0] if type(arg) is cp.abs else arg), weight, p)]


def _norm(reader: Reader, atom: Any, weight: Numbers) -> list[Piece] | None:
    return [Piece(Kind.NORM, in_rows(reader, atom), weight)] if atom.p == 2 else None


def _extreme(reader: Reader, atom: Any, weight: Numbers) -> list[Piece] | None:
    """Read ``max(a, b)`` as ``b + max(a − b, 0)``, where b is affine, and a minimum likewise."""
    if len(atom.args) != 2:
        return None
    a, b = sorted(atom.args, key=lambda arg: (arg.is_constant(), arg.is_affine()))
    if not b.is_affine():
        return None
    sign, base = 1.0 if type(atom) is cp.maximum else -1.0, reader.form(b).broadcast(atom.shape)
    excess = (reader.form(a).broadcast(atom.shape) - base).scaled(sign)
    return [Piece(Kind.POSITIVE, excess, times(sign, weight)), Piece(Kind.LINEAR, base, weight)]


def _largest(reader: Reader, atom: Any, weight: Numbers) -> list[Piece] | None:
    """Read the largest entry or magnitude as a level that bounds them all."""
    if atom.size > 1:
        return None
    arg, level = atom.args[0], cp.Variable()
    reader.require([(arg if type(atom) is cp.max or arg.is_nonneg() else cp.abs(arg)) <= level])
    return [Piece(Kind.LINEAR, reader.form(level), weight)]


def _sum_largest(reader: Reader, atom: Any, weight: Numbers) -> list[Piece] | None:
    """Read it as the least ``k·t + Σ max(z − t, 0)`` (Rockafellar and Uryasev, 2000)."""
    if atom.size > 1 or not atom.k < atom.args[0].size:
        return None
    form, level = reader.form(atom.args[0]), reader.new_columns(())
    return [
        Piece(Kind.POSITIVE, form - level, weight),
        Piece(Kind.LINEAR, level, times(float(atom.k), weight)),
    ]


def _huber(reader: Reader, atom: Any, weight: Numbers) -> list[Piece] | None:
    if not (threshold := float(reader.sources.fixed(atom.M))) > 0:
        return None
    return [Piece(Kind.HUBER, reader.form(atom.args[0]), 2 * weight, threshold)]


def _entrywise(kind: Kind, sign: float = 1.0, shift: float = 0.0) -> Rule:
    def rule(reader: Reader, atom: Any, weight: Numbers) -> list[Piece]:
        form = reader.form(atom.args[0]) + Form((), [], shift)
        return [Piece(kind, form, times(sign, weight))]

    return rule


def _divergence(reader: Reader, atom: Any, weight: Numbers) -> list[Piece] | None:
    """Read ``a·log(a/b)``, with ``b − a`` added for `kl_div`, where a or b is a constant."""
    if not any(constant := [arg.is_constant() for arg in atom.args]):
        return None
    a, b = (reader.form(arg).broadcast(atom.shape) for arg in atom.args)
    known = reader.sources.fixed(atom.args[constant[1]])
    if not (np.min(known) > 0 if constant[1] else np.min(known) >= 0):
        return None
    if constant[1]:
        slope = times(weight, -lifted(np.log, b.offset))
        pieces = [Piece(Kind.ENTROPY, a, weight), Piece(Kind.LINEAR, a, slope)]
    else:
        pieces = [Piece(Kind.BARRIER, b, times(weight, a.offset))]
    return pieces + [Piece(Kind.LINEAR, b - a, weight)] * (type(atom) is cp.kl_div)


def _quad_form(reader: Reader, atom: Any, weight: Numbers) -> list[Piece]:
    form, P = reader.form(atom.args[0]), atom.args[1]
    while isinstance(P, Wrap):
        P = P.args[0]
    sign = 1.0 if atom.is_atom_convex() else -1.0
    P, weight = times(sign, reader.sources.matrix(P)), times(sign, weight)
    if varies(P) or (P != P.T).sum():
        P = (P + P.T) / 2
    if isinstance(atom.args[1], Wrap):
        require_convex(first_value(P))
    if any(type(part) is Product for part in form.parts) and not sparse.issparse(P):
        return [Piece(Kind.SQUARE, form.behind(lifted(_root, P)), weight)]  # The rank stays low.
    return [Piece(Kind.QUADRATIC, form.reshaped((form.size,)), weight, P)]


def _root(P: Any) -> Any:
    """Return an R with ``RᵀR = P``, whose accuracy does not depend on the units of P."""
    units = np.sqrt(np.maximum(P.diagonal(), 0))
    divisors = np.where(units > 0, units, 1.0)
    values, vectors = routines.eigh(P / divisors / divisors[:, None])
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * units


def symmetric_part(reader: Reader, matrices: Any) -> Form:
    form = reader.form(matrices)
    if matrices.ndim == 2 and matrices.is_symmetric() and is_single(form.offset):
        return form
    return (form + form.permuted(np.matrix_transpose, form.shape)).scaled(0.5)


def _log_det(reader: Reader, atom: Any, weight: Numbers) -> list[Piece] | None:
    if atom.args[0].ndim != 2:
        return None
    return [Piece(Kind.LOG_DET, symmetric_part(reader, atom.args[0]), -weight)]


def _nuclear(reader: Reader, atom: Any, weight: Numbers) -> list[Piece] | None:
    arg = atom.args[0]
    return [Piece(Kind.NUCLEAR, reader.form(arg), weight)] if arg.ndim == 2 else None


RULES: dict[type, Rule] = {
    cp.abs: lambda reader, atom, weight: _absolute(reader, atom.args[0], weight),
    cp.norm1: lambda reader, atom, weight: _absolute(reader, *_reduced(atom, weight)),
    **dict.fromkeys((Pnorm, PnormApprox), _norm),
    **dict.fromkeys((Power, PowerApprox), _power),
    cp.quad_over_lin: _quad_over_lin,
    QuadForm: _quad_form,
    **dict.fromkeys((cp.maximum, cp.minimum), _extreme),
    **dict.fromkeys((cp.max, cp.norm_inf), _largest),
    cp.sum_largest: _sum_largest,
    type(cp.huber(0)): _huber,
    cp.logistic: _entrywise(Kind.SOFTPLUS),
    cp.exp: _entrywise(Kind.EXPONENTIAL),
    cp.entr: _entrywise(Kind.ENTROPY, -1.0),
    cp.log: _entrywise(Kind.BARRIER, -1.0),
    cp.log1p: _entrywise(Kind.BARRIER, -1.0, 1.0),
    **dict.fromkeys((cp.kl_div, cp.rel_entr), _divergence),
    cp.log_sum_exp: lambda reader, atom, w: [Piece(Kind.LOG_SUM_EXP, in_rows(reader, atom), w)],
    cp.normNuc: _nuclear,
    cp.log_det: _log_det,
}
