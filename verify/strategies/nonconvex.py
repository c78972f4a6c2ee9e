"""Nonconvex operators, each with a reference that shares no code and no formula with its prox."""

from fractions import Fraction
from itertools import combinations, product
from math import prod

import numpy as np
from hypothesis import strategies as st

import proxpgd as pp
from proxpgd.testing.against_enumeration import grid_minimum
from proxpgd.testing.cases import Reference
from verify.strategies.groups import disjoint
from verify.strategies.parts import POSITIVE, SHAPES, SIZES, WEIGHTS, entrywise, strategy

# A point that misses the equations of a set by more than this is outside it.
OUTSIDE = 1e-9
# Operators take entries up to this for the rounding of 0.
NOISE = 8 * np.finfo(float).smallest_subnormal
ORDERS = st.integers(1, 4)


def on_a_grid(penalty, *names, noise=0.0):
    """The reference for `Σ penalty(|x|, weight, ...)`: a dense grid for each entry."""

    def term(size, weight, *others):
        if weight == np.inf:
            return np.where(size > noise, np.inf, 0.0)
        return penalty(size, weight, *others)

    def reference(op):
        def entries(x):
            return np.broadcast(x, op.weight, *(getattr(op, name) for name in names))

        def value(x):
            return float(sum(term(abs(entry), *rest) for entry, *rest in entries(x)))

        def candidates(v, step):
            def best(entry, *rest):
                size = abs(entry)
                t = grid_minimum(lambda t: step * term(abs(t), *rest) + (t - size) ** 2 / 2, size)
                return t * (np.exp(1j * np.angle(entry)) if np.iscomplexobj(v) else np.sign(entry))

            yield np.reshape([best(*entry) for entry in entries(v)], v.shape)

        return Reference(value, candidates)

    return reference


def on_group_norms(penalty):
    """The reference for `Σ penalty(‖x_g‖, weight, gamma)`: a grid along the line of each group."""

    def reference(op):
        def groups(x):
            if isinstance(op.groups, int):
                return np.arange(x.size).reshape(-1, op.groups)
            if isinstance(op.groups, tuple):
                return [list(members) for members in op.groups]
            return [np.flatnonzero(op.groups == label) for label in sorted(set(op.groups))]

        def lengths(x):
            return np.array([np.hypot.reduce(np.abs(x.flat[group])) for group in groups(x)])

        scalar = on_a_grid(penalty, "gamma")(op)

        def candidates(v, step):
            x, (best,) = v.copy(), scalar.candidates(lengths(v), step)
            for group, new, old in zip(groups(v), best, lengths(v), strict=True):
                x.flat[group] *= new / (old or 1.0)
            yield x

        return Reference(lambda x: scalar.value(lengths(x)), candidates)

    return reference


def enumerated(violation, members):
    """The reference for the set `violation(op, x) = 0`, which lists `members(op, v)`."""
    return lambda op: Reference(
        lambda x: np.inf if violation(op, x) > OUTSIDE else 0.0, lambda v, step: members(op, v)
    )


def subsets(d, k):
    return (
        list(chosen) for size in range(min(k, d) + 1) for chosen in combinations(range(d), size)
    )


def beyond(k, values):
    """The largest magnitude after the first k."""
    return np.sort(np.abs(values), axis=None)[::-1][k:].max(initial=0.0)


def every_support(op, v):
    for support in subsets(v.size, op.k):
        x = np.zeros_like(v)
        x.flat[support] = v.flat[support]
        yield x


def every_face(op, v):
    """The nearest point of the plane of each face, in exact arithmetic, if it lies in the face."""
    for face in filter(None, subsets(v.size, op.k)):
        entries = [Fraction(entry) for entry in v.flat[face]]
        shift = (Fraction(op.total) - sum(entries)) / len(face)
        if min(entries) + shift >= 0:
            x = np.zeros_like(v)
            x.flat[face] = [float(entry + shift) for entry in entries]
            yield x


def principal_axes(v):
    return np.linalg.eigh(v.conj().T @ v)[1][:, ::-1]


def every_subspace(op, v):
    """The stationary points: v on the span of each set of eigenvectors of vᴴv."""
    W = principal_axes(v)
    return (v @ W[:, chosen] @ W[:, chosen].conj().T for chosen in subsets(len(W), op.rank))


def every_frame(op, v):
    """The stationary points: the images of the eigenvectors of vᴴv, orthonormal, with any signs."""
    W = principal_axes(v)
    Q = np.linalg.qr(np.where(abs(v @ W) > 1e-100, v @ W, 0))[0]  # The diagonal of R is real.
    return ((Q * signs) @ W.conj().T for signs in product([1, -1], repeat=len(W)))


def both_poles(op, v):
    return (op.radius * x.reshape(v.shape) for x in every_frame(op, v.reshape(-1, 1)))


def off_sparse_simplex(op, x):
    return max(beyond(op.k, x), -x.min(), abs(x.sum() - op.total))


def off_rank(op, x):
    return beyond(op.rank, np.linalg.svd(x, compute_uv=False))


def off_stiefel(op, x):
    return np.abs(x.conj().T @ x - np.eye(x.shape[1])).max()


def off_sphere(op, x):
    return abs(np.linalg.norm(x) - op.radius)


def minimax_concave(t, w, gamma):
    return np.where(t <= gamma * w, w * t - t**2 / (2 * gamma), gamma * w**2 / 2)


def smoothly_clipped(t, w, gamma):
    middle = (2 * gamma * w * t - t**2 - w**2) / (2 * (gamma - 1))
    return np.select([t <= w, t <= gamma * w], [w * t, middle], (gamma + 1) * w**2 / 2)


REFERENCES = {
    "l0_ball": enumerated(lambda op, x: beyond(op.k, x), every_support),
    "sparse_simplex": enumerated(off_sparse_simplex, every_face),
    "sphere": enumerated(off_sphere, both_poles),
    "bounded_rank": enumerated(off_rank, every_subspace),
    "stiefel": enumerated(off_stiefel, every_frame),
    "l0_norm": on_a_grid(lambda t, w: w * (t > NOISE), noise=NOISE),
    "l_half": on_a_grid(lambda t, w: w * t**0.5, noise=NOISE),
    "mcp": on_a_grid(minimax_concave, "gamma"),
    "scad": on_a_grid(smoothly_clipped, "gamma"),
    "group_mcp": on_group_norms(minimax_concave),
    "group_scad": on_group_norms(smoothly_clipped),
    "log_sum": on_a_grid(lambda t, w, e: w * np.log(1 + t / e), "epsilon"),
}


@strategy("l0_ball", reference=REFERENCES["l0_ball"])
def l0_ball(draw):
    k = draw(st.integers(0, 5))
    return lambda s: pp.L0Ball(k), draw(SHAPES)


@strategy("sparse_simplex", reference=REFERENCES["sparse_simplex"])
def sparse_simplex(draw):
    k, total = draw(ORDERS), draw(SIZES)
    return lambda s: pp.SparseSimplex(k, s * total), draw(SHAPES)


@strategy("sphere", reference=REFERENCES["sphere"])
def sphere(draw):
    radius = draw(SIZES)
    return lambda s: pp.Sphere(s * radius), draw(SHAPES)


@strategy("bounded_rank", reference=REFERENCES["bounded_rank"])
def bounded_rank(draw):
    rank = draw(st.sampled_from([1, 1, 2, 0, 3]))
    return lambda s: pp.BoundedRank(rank), (draw(ORDERS), draw(ORDERS))


@strategy("stiefel", reference=REFERENCES["stiefel"], rescales=False)
def stiefel(draw):
    columns, rows = sorted([draw(ORDERS), draw(ORDERS)])
    return lambda s: pp.Stiefel(), (rows, columns)


def weighted(draw):
    shape = draw(SHAPES)
    return shape, draw(entrywise(shape, WEIGHTS))


@strategy("l0_norm", reference=REFERENCES["l0_norm"])
def l0_norm(draw):
    shape, weight = weighted(draw)
    return lambda s: pp.L0Norm(s * s * weight), shape


@strategy("l_half", reference=REFERENCES["l_half"])
def l_half(draw):
    shape, weight = weighted(draw)
    return lambda s: pp.LHalf(s**1.5 * weight), shape


@strategy("mcp", reference=REFERENCES["mcp"])
def mcp(draw):
    shape, weight = weighted(draw)
    gamma = draw(entrywise(shape, POSITIVE))
    return lambda s: pp.MCP(s * weight, gamma), shape


@strategy("scad", reference=REFERENCES["scad"])
def scad(draw):
    shape, weight = weighted(draw)
    gamma = 1 + draw(entrywise(shape, POSITIVE))
    return lambda s: pp.SCAD(s * weight, gamma), shape


def grouped(draw, cls, least_gamma):
    shape = draw(SHAPES)
    groups, count = disjoint(draw, prod(shape))
    weight, gamma = (draw(entrywise((count,), values)) for values in (WEIGHTS, POSITIVE))
    return lambda s: cls(groups, s * weight, least_gamma + gamma), shape


@strategy("group_mcp", reference=REFERENCES["group_mcp"])
def group_mcp(draw):
    return grouped(draw, pp.GroupMCP, 0)


@strategy("group_scad", reference=REFERENCES["group_scad"])
def group_scad(draw):
    return grouped(draw, pp.GroupSCAD, 1)


@strategy("log_sum", reference=REFERENCES["log_sum"])
def log_sum(draw):
    shape, weight = weighted(draw)
    epsilon = draw(entrywise(shape, POSITIVE))
    return lambda s: pp.LogSum(s * s * weight, s * epsilon), shape
