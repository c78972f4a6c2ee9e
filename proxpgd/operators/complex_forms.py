"""Conic forms of functions of complex points, whose variables are the real and imaginary parts."""

from collections.abc import Callable
from functools import wraps
from math import inf, prod
from typing import Any, TypeVar, cast

import numpy as np

from proxpgd._arrays import Array, Shape
from proxpgd._imports import sparse
from proxpgd.operators import conic
from proxpgd.operators.conic import Block, Complex, Form

Hook = TypeVar("Hook", bound=Callable[..., Form | None])


def complex_too(hook: Hook) -> Hook:
    """Mark a ``_conic_form`` that takes a `Complex` shape. No other is given one."""
    vars(hook)["takes_complex"] = True
    return hook


def by_moduli(hook: Hook) -> Hook:
    """Extend the real form of a function of the ``|xᵢ|`` to complex points, and to any centre."""

    @wraps(hook)
    def method(self: Any, shape: Shape) -> Form | None:
        form, center = hook(self, tuple(shape)), getattr(self, "center", None)
        if isinstance(shape, Complex):
            form = on_moduli(form, prod(shape))
        return form if center is None else conic.shifted(form, conic.in_parts(center, shape))

    return complex_too(cast(Hook, method))


def on_moduli(form: Form | None, size: int, heads: int = 0) -> Form | None:
    """Return the form of a function that sees only the moduli, but for some real first entries.

    Such a convex function rises with each modulus, so a variable that bounds it can stand in.
    """
    if form is None:
        return None
    direct, rest, is_bounded = (
        [Block(2 * np.arange(heads) + 1)],
        list[Block](),
        np.zeros(size, bool),
    )
    for b in form:
        if b.A is None or _is_rotatable(b):
            direct.append(b if b.A is None else _on_both_parts(b))
            continue
        rest.append(b := _without_idle_rows(b))
        is_bounded[b.A if np.ndim(b.A) == 1 else b.A.nonzero()[1]] = True
    is_bounded[:heads] = False
    bounded, (width, first) = np.flatnonzero(is_bounded), conic.extent(form)
    labels, every = first + np.arange(len(bounded)), np.arange(size)
    A = conic.picks(np.where(every < heads, 2 * every, -1), 2 * size) if heads else None
    B = conic.picks(np.where(is_bounded, width + is_bounded.cumsum() - 1, -1), width + len(bounded))
    bounds = [
        Block(None, B=sparse.eye_array(len(bounded)), start=width, cones=labels),
        Block(conic.both_parts(bounded), cones=labels.repeat(2)),
    ]
    return [*direct, *conic.substituted(rest, A, B), *bounds]


def _is_rotatable(b: Block) -> bool:
    """Return whether a block sees only the sum of the squares of its entries, or each square."""
    if np.ndim(b.A) != 1 or b.B is not None or b.kind != conic.SECOND_ORDER or np.any(b.offset):
        return False
    return bool(np.all(b.least == -inf) and np.all(b.most == inf))


def _on_both_parts(b: Block) -> Block:
    softness = b.softness if np.ndim(b.softness) == 0 else np.repeat(b.softness, 2)
    cones = None if b.cones is None else b.cones.repeat(2)
    return Block(conic.both_parts(b.A), softness=softness, cones=cones, constant=b.constant)


def _without_idle_rows(b: Block) -> Block:
    """Drop the rows with no slope, whose bounds would be free to run off. A kink is on one side."""
    if not b._is_plain or b.B is not None or np.ndim(b.A) != 1:
        return b
    offset, least, most, softness = (conic.spread(field, (b.rows,)) for field in b[1:5])
    least = np.where((least == -most) & (most < inf) & (offset == 0) & (softness == 0), most, least)
    kept: Array = (least != 0) | (most != 0)
    return Block(
        b.A[kept], offset[kept], least[kept], most[kept], softness[kept], constant=b.constant
    )
