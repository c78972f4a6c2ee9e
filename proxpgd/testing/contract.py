"""Checks of the input contract: types, axes, ``out``, strides, bad input and copies."""

import copy
from collections.abc import Callable
from math import inf, isfinite, nan

import numpy as np

from proxpgd._arrays import Array, double, norm
from proxpgd.testing.capabilities import tensors_agree
from proxpgd.testing.cases import Case, require
from proxpgd.testing.reference import Tally


def _same(case: Case, found: Array, expected: Array, what: str) -> None:
    same = found.shape == expected.shape and found.dtype == expected.dtype
    same = same and norm(found - expected) <= case.tolerance
    require(same, f"the result is wrong with {what}", case, found=found, expected=expected)


def _raises(kind: type[Exception], call: Callable[..., object], *args: object) -> bool:
    try:
        call(*args)
    except kind:
        return True
    return False


def keeps_types(case: Case, tally: Tally) -> None:
    """Single precision stays single, integers become doubles, and no imaginary part is lost."""
    op, step = case.op, case.step
    single = case.v.astype(np.complex64 if case.v.dtype.kind == "c" else np.float32)
    p, expected = op.prox(single, step), op.prox(double(single), step)
    require(p.dtype == single.dtype, "single precision is not kept", case, dtype=p.dtype)
    allowed = case.tolerance + 16 * float(np.finfo(np.float32).eps) * norm(expected)
    require(norm(p - expected) <= allowed, "single precision is off", case, p=p, expected=expected)
    require(isfinite(op(p)), "in single precision the prox leaves the domain", case, p=p)

    whole = np.round(case.v.real)
    _same(case, op.prox(whole.astype(int), step), op.prox(whole, step), "integers")
    _same(case, op.prox(case.v.tolist(), step), op.prox(case.v, step), "a list")
    if op.accepts_complex:
        as_complex = op.prox(whole.astype(complex), step)
        _same(case, as_complex, op.prox(whole, step).astype(complex), "real values typed complex")
    else:
        require(_raises(TypeError, op.prox, whole + 1j), "complex input is not refused", case)


def batches(case: Case, tally: Tally) -> None:
    """A batch is its points one by one, and a separable operator takes a step for each entry."""
    op, step = case.op, case.step
    points = np.stack([case.v, case.other, 0 * case.v])
    expected = np.stack([op.prox(point, step) for point in points])
    if op._ndim == 2:
        _same(case, op.prox(points, step), expected, "a stack of matrices")
    elif case.v.ndim == 1:
        _same(case, op.prox(points, step, axis=-1), expected, "axis=-1")
        _same(case, op.prox(points.T.copy(), step, axis=0), expected.T, "axis=0")
        cube, cubed = (np.stack([a.T, a.T[:, ::-1]]) for a in (points, expected))
        _same(case, op.prox(cube, step, axis=1), cubed, "a middle axis")
    if case.v.ndim == 2:
        crossed = op.prox(points.transpose(2, 0, 1).copy(), step, axis=(2, 0))
        _same(case, crossed, expected.transpose(2, 0, 1), "a tuple of axes")
    if op.separable:
        even = np.arange(case.v.size).reshape(case.v.shape) % 2 == 0
        mixed = np.where(even, expected[0], op.prox(case.v, 3 * step))
        _same(case, op.prox(case.v, np.where(even, step, 3 * step)), mixed, "an array of steps")


def respects_memory(case: Case, tally: Tally) -> None:
    """Any layout works, ``out`` is filled, and ``v`` is neither changed nor returned."""
    op, step, v = case.op, case.step, case.v.copy()
    p = op.prox(v, step)
    require(np.array_equal(v, case.v), "v was changed", case)
    require(p.flags.writeable and not np.shares_memory(p, v), "the result is not new", case)

    strided = np.stack([v, v], axis=-1)[::-1].copy()[::-1][..., 0]
    frozen = v.copy()
    frozen.flags.writeable = False
    _same(case, op.prox(frozen, step), p, "a read-only array")
    _same(case, op.prox(strided, step), p, "strides")
    _same(case, op.prox(np.asfortranarray(v), step), p, "Fortran order")
    for source, out in (v, np.empty_like(v)), (v, v), (strided, strided):
        require(op.prox(source, step, out=out) is out, "out is not returned", case)
        _same(case, out, p, "out")
    _same(case, copy.deepcopy(op).prox(case.v, step), p, "a copy of the operator")


def refuses_bad_input(case: Case, tally: Tally) -> None:
    """NaN, infinity and steps that are not positive raise ValueError, and change nothing."""
    op = case.op
    for value in nan, inf:
        v = case.v.copy()
        v.flat[-1] = value
        before = v.copy()
        for out in None, v:
            require(_raises(ValueError, op.prox, v, 1.0, None, out), f"{value} is accepted", case)
        require(np.array_equal(v, before, equal_nan=True), "a failed call wrote to out", case)
    for step in 0.0, -1.0, nan, inf:
        require(_raises(ValueError, op.prox, case.v, step), f"step {step} is accepted", case)


CHECKS = keeps_types, batches, respects_memory, refuses_bad_input, tensors_agree
