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
