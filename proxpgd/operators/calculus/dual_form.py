"""The conic form of a conjugate, which is the dual of the function's own form."""

from math import inf, isqrt
from typing import Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd._imports import sparse
from proxpgd.linalg.cones import labelled
from proxpgd.operators import conic
from proxpgd.operators.conic import Block, Form
from proxpgd.operators.pieces import Pieces


def dual_form(form: Form | None, size: int) -> Form | None:
    """Return the conjugate, by Fenchel's duality (Rockafellar, 1970, theorem 16.3).

    Its variables are the slopes z of the rows, with ``Aᵀz = x`` and ``Bᵀz = 0``. Each row adds its
    offset times z, and its own conjugate at z.
    """
    if form is None:
        return None
    constant = conic.constant(-sum(b.constant for b in form))
    if not (blocks := [b for b in form if b.rows]):
        return [Block(np.arange(size)), constant]

    def field(name: str) -> Array:
        values = ((getattr(b, name), b.rows) for b in blocks)
        return np.concatenate([conic.spread(0 if v is None else v, (n,)) for v, n in values])

    width, kinds, softness = conic.auxiliaries(form), field("kind"), field("softness")
    M = sparse.vstack([conic.matrix(b, size, size + width) for b in blocks]).T.tocsr()
    is_plain, weights, exponents = field("_is_plain"), field("weight"), field("exponent")
    lower, upper = (
        np.where(is_plain, np.where(softness < inf, field(name), 0.0), end)
        for name, end in (("least", -inf), ("most", inf))
    )
    ridge = np.where(is_plain & (softness < inf), softness, 0.0)
    count = len(kinds)
    own = conic.from_pieces(Pieces(lower, upper, slope=field("offset"), ridge=ridge), (count,))
    parts = [own]
    for kind in conic.CURVES:
        if (rows := np.flatnonzero(kinds == kind)).size:
            parts.append(_of_curves(kind, conic.picks(rows, count), weights[rows], exponents[rows]))
    if (rows := np.flatnonzero(np.isin(kinds, conic.CONES) & ~is_plain)).size:
        numbers = (kinds[rows, None] == conic.CONES).argmax(axis=1)
        parameters = np.where(kinds == conic.POWER, exponents, weights)[rows]
        for stack in labelled(rows, field("cones")[rows], numbers, parameters):
            parts.append(_of_cones(conic.CONES[stack.kind], stack.rows, stack.parameters, count))
    on_slopes = conic.substituted(
        conic.joined(parts) or [], None, conic.picks(np.arange(count), count)
    )
    return [Block(np.arange(size), B=-M[:size]), Block(None, B=M[size:]), *on_slopes, constant]


def _of_curves(kind: str, z: Any, w: Array, p: Array) -> Form:
    """Return the conjugates of some smooth rows, whose slopes the matrix z picks."""
    if kind == conic.LOGARITHM:
        return [Block(-z, kind=kind, weight=w, constant=float(w @ (np.log(w) - 1)))]
    if kind in (conic.ENTROPY, conic.GROWTH):
        other = conic.GROWTH if kind == conic.ENTROPY else conic.ENTROPY
        return [Block(sparse.diags_array(1 / w) @ z, kind=other, weight=w)]
    other, z = (
        conic.RAMP if kind == conic.MONOMIAL else conic.MONOMIAL,
        sparse.diags_array(1 / (w * p)) @ z,
    )
    return [Block(z, kind=other, weight=(p - 1) * w, exponent=p / (p - 1))]


def _of_cones(kind: str, rows: Array, parameters: Array, count: int) -> Form:
    """Return the polar cones of a stack, which has one row of ``rows`` for each."""
    (cones, length), z = rows.shape, -conic.picks(rows.ravel(), count)
    labels, each = np.arange(cones).repeat(length), parameters.repeat(length)
    if kind == conic.SECOND_ORDER:
        return [Block(z, cones=labels)]
    if kind == conic.EXPONENTIAL:
        turn = sparse.kron(sparse.eye_array(cones), [[1, -1, 0], [-1, 0, 0], [0, 0, 1]], "csr")
        return [Block(turn @ z, cones=labels, kind=kind)]
    if kind == conic.POWER:
        shares = np.c_[parameters, 1 - parameters, np.ones(cones)].ravel()
        return [Block(sparse.diags_array(1 / shares) @ z, cones=labels, kind=kind, exponent=each)]
    order, w = isqrt(length), parameters[parameters > 0]
    mirrored = -conic.picks(rows.reshape(cones, order, order).mT.ravel(), count)
    constant = order * float(w @ (np.log(w) - 1))
    return [Block((z + mirrored) / 2, cones=labels, kind=kind, weight=each, constant=constant)]
