"""Many small problems at once, from raw arrays to all the answers."""

from functools import partial

import numpy as np
from scipy import linalg

import proxpgd as pp
from bench.batch_problems import FIELDS, Columns, Layers, Mixtures, pixels, synthetic_controls
from bench.contest import OURS, Contest, races
from bench.resolve_peers import quickest
from bench.test_layers import backward_pass

SUITE, ACCURACY = "Batches", 1e-6
# qpax differentiates a relaxed problem, whose gradient tends to the true one only slowly.
GRADIENT_ACCURACY = 1e-4


def both_passes(layers, solve):
    """Return ``call(*options)``, which runs ``solve(arrays, *options)`` under vmap and jit."""
    import jax

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def both(stacks, u, *options):
        x, back = jax.vjp(jax.vmap(lambda *arrays: solve(arrays, *options)), *stacks)
        return x, *back(u)

    given = jax.device_put((layers.stacks, layers.u))
    return lambda *options: jax.block_until_ready(both(*given, *options))


def our_layers(layers):
    from proxpgd.jax import solve

    return both_passes(layers, lambda arrays: solve(layers.build, *arrays))


def qpax_layers(layers):
    from qpax import solve_qp_primal

    def solve(backend, arrays, tol):
        given = [getattr(layers.program(*arrays), name) for name in FIELDS]
        return solve_qp_primal(*given, backend=backend, solver_tol=tol, target_kappa=tol)

    calls = (both_passes(layers, partial(solve, backend)) for backend in "ei")
    ladders = ([partial(call, 10.0**-k) for k in range(5, 14)] for call in calls)
    return quickest(layers.error, GRADIENT_ACCURACY, ladders)


def by_solve_many(mixtures):
    A, Y = mixtures.A, mixtures.Y

    def solve():
        stacks = {"y": Y} if A.ndim == 2 else {"y": Y, "A": A}
        matrix = A if A.ndim == 2 else pp.Parameter("A", A[0])
        solver = pp.Solver(pp.LeastSquares(matrix, pp.Parameter("y", Y[0])), pp.Simplex())
        results = solver.solve_many(**stacks)
        assert results.success.all()
        return results.x

    return solve


def by_columns(mixtures, capped=True):
    def solve():
        g = pp.Along(pp.Simplex(), 0)
        g = [g, pp.Box(0, mixtures.cap)] if capped else g
        result = pp.minimize(pp.LeastSquares(mixtures.A, mixtures.Y.T), g)
        assert result.success
        return result.x.T

    return solve


def quadprog_loop(mixtures):
    """The products are made for all problems at once, and a shared matrix is factored once."""
    from quadprog import solve_qp

    A, Y, n = mixtures.A, mixtures.Y, mixtures.A.shape[-1]
    C, limits = np.hstack([np.ones((n, 1)), np.eye(n)]), np.eye(n + 1)[0]
    if mixtures.cap < 1:
        C, limits = np.hstack([C, -np.eye(n)]), np.append(limits, np.full(n, -mixtures.cap))

    def shared():
        inverse = linalg.inv(linalg.cholesky(A.T @ A))
        return np.array([solve_qp(inverse, a, C, limits, 1, True)[0] for a in Y @ A])

    def own():
        pairs = zip(A.transpose(0, 2, 1) @ A, (Y[:, None] @ A)[:, 0], strict=True)
        return np.array([solve_qp(gram, a, C, limits, 1)[0] for gram, a in pairs])

    return shared if A.ndim == 2 else own


def layers(case, batched):
    entrants, data = {OURS: our_layers, "qpax": qpax_layers}, partial(Layers, batched)
    return Contest(SUITE, case, data, entrants, Layers.error, GRADIENT_ACCURACY, (), {"qpax": 2})


def controls(case, shared):
    entrants = {OURS: by_solve_many, "quadprog": quadprog_loop}
    data, options = partial(synthetic_controls, shared), {"targets": {"quadprog": 2}}
    return Contest(SUITE, case, data, entrants, Mixtures.error, ACCURACY, quick=shared, **options)


def unmixing(case):
    entrants = {OURS: by_columns, "quadprog": quadprog_loop}
    entrants[yardstick := "without the box"] = partial(by_columns, capped=False)
    return Contest(SUITE, case, pixels, entrants, Mixtures.error, ACCURACY, (yardstick,))


test_batch_races = races(
    [
        layers("128 QP layers with gradients, in q and h", ("q", "h")),
        layers("128 QP layers with gradients, in all arrays", FIELDS),
        controls("300 synthetic controls, one pool of donors", shared=True),
        controls("300 synthetic controls, a pool for each", shared=False),
        unmixing("5,000 pixels on a capped simplex"),
        backward_pass("2,000 independent columns", partial(Columns, 2000)),
    ]
)
