"""A conic form as a cvxpy model, written from the definition of `Block` and not from the solver."""

from math import inf, isqrt
from typing import Any

import cvxpy as cp
import numpy as np

from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model


def conic_model(form: conic.Form, x: Expression) -> Model:
    """Return the function of the vector x and its constraints."""
    w = cp.Variable(conic.auxiliaries(form) + 1)
    total, constraints = cp.Constant(sum(block.constant for block in form)), list[Any]()
    cones: dict[int, tuple[str, float, float, list[Expression]]] = {}
    for block in (block for block in form if block.rows):
        offset, least, most, softness = (np.broadcast_to(v, block.rows) for v in block[1:5])
        r = cp.Constant(-offset)
        if block.A is not None:
            r = r + conic.times(block.A, x)
        if block.B is not None and np.shape(block.B)[1]:  # Older cvxpy has no empty arrays.
            r = r + conic.times(block.B, w[block.start : block.start + np.shape(block.B)[1]])
        weight, exponent = (np.broadcast_to(v, block.rows) for v in (block.weight, block.exponent))
        if block.cones is not None:
            for i, label in enumerate(block.cones):
                cones.setdefault(label, (block.kind, weight[i], exponent[i], []))[3].append(r[i])
            continue
        if not block._is_plain:
            total += sum(
                weight[i] * _smooth(block.kind, exponent[i], r[i]) for i in range(block.rows)
            )
            constraints += [r >= 0] if block.kind in conic.ON_POSITIVES else []
            continue
        # r = up − down + √softness·rest, at the prices most, −least and ½‖rest‖².
        up, down = (cp.Variable(block.rows, nonneg=True) for _ in range(2))
        rest, soft = cp.Variable(block.rows), softness < inf
        has_most, has_least = most < inf, least > -inf
        parts = cp.multiply(1.0 * has_most, up) - cp.multiply(1.0 * has_least, down)
        parts += cp.multiply(np.sqrt(np.where(soft, softness, 0.0)), rest)
        constraints.append(cp.multiply(1.0 * soft, r - parts) == 0)
        # A part that is not used gets a price too. If free, it can run off and mislead the solver.
        total += np.where(has_most, most, 1.0) @ up - np.where(has_least, least, -1.0) @ down
        total += cp.sum_squares(rest) / 2
    for kind, factor, alpha, rows in cones.values():
        if kind == conic.SEMIDEFINITE:
            R = cp.Variable((isqrt(len(rows)),) * 2, PSD=True)
            constraints.append(R.flatten(order="C") == cp.hstack(rows))
            total -= factor * cp.log_det(R) if factor else 0.0
        elif kind == conic.SECOND_ORDER:
            constraints.append(cp.norm2(cp.hstack([0.0, *rows[1:]])) <= rows[0])
        else:
            constraints.append(
                cp.PowCone3D(*rows, alpha) if kind == conic.POWER else cp.ExpCone(*rows)
            )
    return total, constraints


def _smooth(kind: str, p: float, r: Expression) -> Expression:
    if kind == conic.ENTROPY:
        return -cp.entr(r) - r
    if kind == conic.LOGARITHM:
        return -cp.log(r)
    return cp.exp(r) if kind == conic.GROWTH else cp.power(cp.pos(r), float(p), approx=False)
