"""The table of rules that give the form of an affine atom."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import binary_operators, wraps
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack

from proxpgd._arrays import Array, Shape
from proxpgd._imports import sparse
from proxpgd.cvxpy._forms import Form, added, stacked
from proxpgd.cvxpy._numbers import Numbers, picked
from proxpgd.cvxpy._pieces import Reader


def _add(reader: Reader, atom: Any) -> Form:
    return added([reader.form(arg) for arg in atom.args], atom.shape)


def _factor(reader: Reader, constant: Any, shape: Shape) -> Numbers:
    return reader.form(constant).broadcast(shape).offset


def _multiply(reader: Reader, atom: Any) -> Form:
    constant, other = atom.args if atom.args[0].is_constant() else atom.args[::-1]
    return reader.form(other).broadcast(atom.shape).scaled(_factor(reader, constant, atom.shape))


def _divide(reader: Reader, atom: Any) -> Form:
    divisor = _factor(reader, atom.args[1], atom.shape)
    return reader.form(atom.args[0]).broadcast(atom.shape).scaled(np.float64(1) / divisor)


def _matmul(reader: Reader, atom: Any) -> Form:
    left, right = atom.args
    constant, other = (left, right) if (is_left := left.is_constant()) else (right, left)
    if not (left.ndim and right.ndim):
        return _multiply(reader, atom)
    if max(left.ndim, right.ndim) > 2:
        return _batched(reader, atom, is_left)
    form = reader.form(other)
    if atom.size == 1:
        return form.scaled(reader.form(constant).offset).summed(atom.shape)
    M = reader.sources.matrix(constant, is_row=is_left)
    product = form.behind(M) if is_left else form.transposed().behind(M.T).transposed()
    return product.reshaped(atom.shape)


def _batched(reader: Reader, atom: Any, is_left: bool) -> Form:
    """Read a product of stacks of matrices, from the indices of all its terms."""
    left, right = (np.arange(arg.size).reshape(arg.shape) for arg in atom.args)
    left, right = np.atleast_2d(left), right[:, None] if right.ndim == 1 else right
    indices = np.broadcast_arrays(left[..., None], right[..., None, :, :])
    (constant, known), (other, own) = list(zip(atom.args, indices, strict=True))[:: 2 * is_left - 1]
    factors = picked(reader.form(constant).offset, known.ravel())
    terms = reader.form(other).taken(own).scaled(factors)
    return terms.moved(groups_along(own.shape, -2), atom.shape)


def _sum(reader: Reader, atom: Any) -> Form:
    form = reader.form(atom.args[0])
    if atom.size == 1:
        return form.summed(atom.shape)
    if atom.axis == 0 and len(form.shape) == 2 and form.selection:  # The columns stay apart.
        return form.behind(np.ones((1, form.shape[0]))).reshaped(atom.shape)
    return form.moved(groups_along(form.shape, atom.axis), atom.shape)


def groups_along(shape: Shape, axis: Any) -> Array:
    """Return for each entry of an array the index of its sum along some axes, or all if None."""
    axes = np.arange(len(shape)) if axis is None else np.atleast_1d(axis) % len(shape)
    kept = [1 if i in axes else length for i, length in enumerate(shape)]
    return np.broadcast_to(np.arange(np.prod(kept, dtype=int)).reshape(kept), shape).ravel()


def _trace(reader: Reader, atom: Any) -> Form:
    shape = atom.args[0].shape[:-1]
    diagonals = reader.form(atom.args[0]).rearranged(lambda v: v.diagonal(0, -2, -1), shape)
    return diagonals.moved(groups_along(shape, -1), atom.shape)


def _pick(reader: Reader, atom: Any) -> Form:
    return reader.form(atom.args[0]).rearranged(lambda v: atom.numeric([v]), atom.shape)


def _permute(reader: Reader, atom: Any) -> Form:
    return reader.form(atom.args[0]).permuted(lambda v: atom.numeric([v]), atom.shape)


def _place(reader: Reader, atom: Any) -> Form:
    """Read an atom that puts each entry of its arguments somewhere in an array of zeros."""
    forms, start, labels = [reader.form(arg) for arg in atom.args], 1, []
    for form in forms:
        labels.append(np.arange(start, start := start + form.size, dtype=float).reshape(form.shape))
    found, whole = np.ravel(atom.numeric(labels)), stacked(forms)
    targets = found.argsort()[len(found) - whole.size :]
    if whole.selection and whole.size == atom.size:
        return whole.taken(targets.argsort().reshape(atom.shape))
    return whole.moved(targets, atom.shape)


def _convolve(reader: Reader, atom: Any) -> Form:
    kernel, form = np.ravel(reader.sources.fixed(atom.args[0])), reader.form(atom.args[1])
    shape = atom.size, form.size
    M = sparse.diags_array(list(kernel), offsets=-np.arange(len(kernel)), shape=shape, format="csr")
    return form.behind(M).reshaped(atom.shape)


def differentiated(reader: Reader, atom: Any) -> Form:
    """Read any affine atom from cvxpy's gradient, which counts entries in Fortran's order."""
    args = [
        cp.Constant(reader.sources.fixed(arg))
        if arg.is_constant()
        else cp.Variable(arg.shape, value=np.zeros(arg.shape))
        for arg in atom.args
    ]
    twin, shape = atom.copy(args), atom.shape
    forms, gradients = [reader.form(cp.Constant(twin.value)).broadcast(shape)], twin.grad
    for arg, own in zip(atom.args, args, strict=True):
        if not arg.is_constant():
            J = gradients[own]
            J = sparse.csr_array(J.T if sparse.issparse(J) else np.reshape(J, (1, 1)))
            forms.append(reader.form(arg).transposed().behind(J).reshaped(shape[::-1]).transposed())
    return added(forms, shape)


def _same(reader: Reader, atom: Any) -> Form:
    return reader.form(atom.args[0]).broadcast(atom.shape)


_LEAVES = cp.Variable, cp.Constant, cp.Parameter
Rule = Callable[[Reader, Any], Form]
# These atoms are read so even if they hold only parameters, whose values then need no cvxpy.
REARRANGING: dict[type, Rule] = {
    NegExpression: lambda reader, atom: -reader.form(atom.args[0]),
    **dict.fromkeys((Promote, cp.broadcast_to), _same),
    **dict.fromkeys((index, special_index), _pick),
}
RULES: dict[type, Rule] = {
    **REARRANGING,
    AddExpression: _add,
    binary_operators.multiply: _multiply,
    binary_operators.DivExpression: _divide,
    binary_operators.MulExpression: _matmul,
    Sum: _sum,
    Trace: _trace,
    **dict.fromkeys((diag_mat, cp.upper_tri), _pick),
    **dict.fromkeys((cp.reshape, cp.transpose), _permute),
    **dict.fromkeys((Hstack, Vstack, Concatenate, diag_vec), _place),
    **dict.fromkeys((cp.conv, cp.convolve), _convolve),
    **dict.fromkeys((cp.conj, cp.real, *wraps.Wrap.__subclasses__()), _same),
    cp.imag: lambda reader, atom: Form(atom.shape, []),
}


def is_affine(expression: Any, known: set[int]) -> bool:
    """Return whether the table shows that it is, which takes far less time than cvxpy's rules.

    ``known`` has the ids of those that are, and gains more.
    """
    kind, args = type(expression), expression.args
    if kind in _LEAVES or id(expression) in known:
        return True
    if kind is binary_operators.DivExpression:
        is_linear = args[1].is_constant()
    elif issubclass(kind, binary_operators.MulExpression):
        is_linear = args[0].is_constant() or args[1].is_constant()
    else:
        is_linear = kind in RULES
    if not (is_linear and all(is_affine(arg, known) for arg in args)):
        return False
    known.add(id(expression))
    return True
