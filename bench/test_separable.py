"""The separable, nonconvex and core operators: beside fastprox, and as they grow."""

import numpy as np

import proxpgd as pp
from bench.contest import races
from bench.operator_contest import against_fastprox, gaussian, growth

# The operator, and the call of fastprox that does the same.
ENTRYWISE = {
    "l1_norm": (lambda: pp.L1Norm(0.5), lambda fp, v: fp.soft_threshold(v, 0.5)),
    "box": (lambda: pp.Box(-1, 1), lambda fp, v: fp.project_box(v, -1.0, 1.0)),
    "non_negative": (pp.NonNegative, lambda fp, v: fp.project_nonneg(v)),
    "linf_ball": (pp.LinfBall, lambda fp, v: fp.project_box(v, -1.0, 1.0)),
    "elastic_net": (pp.ElasticNet, lambda fp, v: fp.elastic_net(v)),
    "l1_box": (lambda: pp.L1Box(0.5, 0, 2), lambda fp, v: fp.prox_l1_box(v, 0.5, 0.0, 2.0)),
    "huber_penalty": (pp.HuberPenalty, lambda fp, v: fp.huber(v)),
    "log_barrier": (pp.LogBarrier, lambda fp, v: fp.prox_log_barrier(v)),
    "l0_norm": (pp.L0Norm, lambda fp, v: fp.hard_threshold(v)),
    "l_half": (pp.LHalf, lambda fp, v: fp.lq(v, q=0.5)),
    "mcp": (pp.MCP, lambda fp, v: fp.mcp(v)),
    "scad": (pp.SCAD, lambda fp, v: fp.scad(v)),
    "log_sum": (lambda: pp.LogSum(0.3, 0.1), lambda fp, v: fp.prox_log(v, 0.3, 0.1)),
}
RADIAL = {
    "l2_ball": (pp.L2Ball, lambda fp, v: fp.project_l2_ball(v)),
    "l2_norm": (pp.L2Norm, lambda fp, v: fp.prox_l2(v)),
}
LINEAR_TIME = {
    **{name: ours for name, (ours, _) in (ENTRYWISE | RADIAL).items()},
    "positive_part": pp.PositivePart,
    "negative_entropy": pp.NegativeEntropy,
    "kl_divergence": lambda: pp.KLDivergence(2.0),
    "linear": lambda: pp.Linear(2.0),
    "l0_ball": lambda: pp.L0Ball(100),
    "sparse_simplex": lambda: pp.SparseSimplex(100),
    "sphere": pp.Sphere,
    "zero": pp.Zero,
    "squared_l2_norm": pp.SquaredL2Norm,
    "l1_ball": pp.L1Ball,
    "simplex": pp.Simplex,
}
# With a fixed number of equations, these are linear in the dimension too.
FLAT = {
    "hyperplane": lambda shape: pp.Hyperplane(np.ones(shape), 1.0),
    "half_space": lambda shape: pp.HalfSpace(gaussian(shape), -1.0),
    "affine": lambda shape: pp.Affine(gaussian((5, *shape)), np.ones(5)),
    "span": lambda shape: pp.Span(gaussian((*shape, 5))),
    "polyhedron": lambda shape: pp.Polyhedron(gaussian((5, *shape)), -np.ones(5)),
}


def contests():
    for name, calls in (ENTRYWISE | RADIAL).items():
        yield against_fastprox(name, (1_000_000,), *calls)
    for name, calls in RADIAL.items():
        yield against_fastprox(name, (10_000, 100), *calls, axis=-1)
    yield against_fastprox("l1_norm", (100,), *ENTRYWISE["l1_norm"])

    for name, ours in LINEAR_TIME.items():
        yield from growth(name, lambda _, ours=ours: ours(), (5_000,), (50_000,))
    for name, build in FLAT.items():
        yield from growth(name, build, (2_000,), (20_000,))
    yield from growth("bounded_rank", lambda _: pp.BoundedRank(5), (200, 30), (2_000, 30))
    yield from growth("stiefel", lambda _: pp.Stiefel(), (200, 30), (2_000, 30))
    yield from growth("spectraplex", lambda _: pp.Spectraplex(), (50, 50), (158, 158), factor=32)


test_separable_races = races(list(contests()))
