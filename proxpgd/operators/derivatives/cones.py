"""The Jacobians of the projections onto cones. Points are flat."""

import numpy as np

from proxpgd._arrays import Array, directions, norms
from proxpgd.operators.derivatives.jacobians import constrained, diagonal
from proxpgd.operators.derivatives.linearized import Product


def second_order(v: Array) -> Product:
    """Between the cone and its polar, x moves along its ray and, more slowly, round the axis."""
    head, length = v[:, :1], norms(v[:, 1:])[:, None]
    inside, between = length < head, (np.abs(head) <= length) & (length > 0)
    around = np.where(between, (1 + head / np.where(between, length, 1.0)) / 2, inside)
    unit = between * directions(v[:, 1:])
    top = np.where(between, 0.5, inside)

    def product(u: Array) -> Array:
        along, result = np.vecdot(unit, u[:, 1:])[:, None], around * u
        result[:, :1] = top * u[:, :1] + along / 2
        result[:, 1:] += (u[:, :1] / 2 + (0.5 - around) * along) * unit
        return np.asarray(result)

    return product


def rotated(v: Array) -> Product:
    """Turn the first two entries, which gives the second-order cone."""

    def turn(u: Array) -> Array:
        return np.hstack([u[:, :2] @ np.array([[1.0, 1.0], [1.0, -1.0]]) / 2**0.5, u[:, 2:]])

    inner = second_order(turn(v / 2))
    return lambda u: turn(inner(turn(u)))


def l1(v: Array, x: Array) -> Product:
    """Outside the cone, x stays on the face that its signs name."""
    inside = np.abs(v[:, 1:]).sum(axis=1, keepdims=True) < v[:, :1]
    normals = np.sign(x) * ~inside
    normals[:, 0] *= -1
    return constrained(diagonal(inside | (x != 0)), normals)


def exponential(v: Array, x: Array) -> Product:
    """On the curved side, x moves freely along its ray, and against the curvature across it."""
    inside = (x == v).all(axis=1) & (v[:, 1] > 0)
    quadrant = (v[:, 0] < 0) & (v[:, 1] <= 0)
    ray, smooth = directions(x), x[:, 1] > 0
    ratio = np.clip(x[:, 0] / np.where(smooth, x[:, 1], np.inf), -1e100, 1e100)
    rise, fall = np.exp(np.minimum(ratio, 0.0)), np.exp(-np.maximum(ratio, 0.0))
    across = directions(np.cross(ray, np.stack([rise, (1 - ratio) * rise, -fall], axis=1)))
    # The Hessian of y·exp(x/y), times the multiplier, is (v − x)₀ / y · wwᵀ for w = (1, −x/y, 0).
    bend = np.maximum(v[:, 0] - x[:, 0], 0.0) * (across[:, 0] - ratio * across[:, 1]) ** 2
    across *= np.sqrt(x[:, 1] / np.where(smooth, x[:, 1] + bend, np.inf))[:, None]
    J = ray[:, :, None] * ray[:, None] + across[:, :, None] * across[:, None]
    J[quadrant] = np.eye(3) * (x[quadrant] != 0)[:, None]
    J[inside] = np.eye(3)
    return lambda u: np.vecdot(J, u[:, None])


def power(v: Array, x: Array, alpha: Array | float) -> Product:
    """The curved side is as for `exponential`. On an edge, the exponent says if z can move."""
    inside, beta = (x == v).all(axis=1) & (v[:, :2] > 0).all(axis=1), 1 - alpha
    lengths = np.where(x.any(axis=1), norms(x), 1.0)
    ray = x / lengths[:, None]
    curved = (ray != 0).all(axis=1)
    a, b, c = np.where(curved[:, None], ray, 1.0).T
    normal = directions(np.stack([alpha * abs(c) / a, beta * abs(c) / b, -np.sign(c)], axis=1))
    across = np.cross(ray, normal)
    # The Hessian of −a^α·b^β is α·β·|c|·wwᵀ for w = (1/a, −1/b, 0).
    multiplier = norms(v - x) * np.abs(normal[:, 2]) / lengths
    root = np.sqrt(alpha * beta * multiplier) * np.sqrt(abs(c))
    bend = (root / a * across[:, 0] - root / b * across[:, 1]) ** 2
    across /= np.sqrt(1 + np.nan_to_num(bend, nan=np.inf))[:, None]
    J = ray[:, :, None] * ray[:, None] + across[:, :, None] * across[:, None]
    # Beside an edge, |z| is at most the entry that is 0 to the power of that entry's exponent.
    own, top = np.where(v[:, 0] < v[:, 1], alpha, beta), ray[:, :2].max(axis=1)
    parabola = 1 / (1 + 2 * norms(v - x) / lengths)
    free = (top > 0) * np.where(own == 0.5, parabola, own < 0.5)
    J[~curved] = np.eye(3) * np.column_stack([ray[:, :2] > 0, free])[~curved, None]
    J[inside] = np.eye(3)
    return lambda u: np.vecdot(J, u[:, None])
