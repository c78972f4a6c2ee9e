"""PyProximal on the reconstructions. Each function returns ``solve(niter=, callback=)``."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds


def primal_dual(problem, tau, balance=None):
    """Chambolle and Pock's method, with the longest dual step that suits the primal step ``tau``.

    The differences are scaled to ``balance`` times the norm of A. That norm is not timed.
    """
    import pylops
    import pyproximal
    from pyproximal.optimization.primaldual import PrimalDual

    # PyProximal has neither of these two, so they are written as its manual says.
    class Counts(pyproximal.ProxOperator):
        def __call__(self, z):
            return 0.0  # The solver only prints this.

        def prox(self, z, step):
            z = z + (problem.background - step)
            return (z + np.sqrt(z * z + 4 * step * b)) / 2 - problem.background

    class KnownPixels(pyproximal.ProxOperator):
        def __call__(self, x):
            return 0.0

        def prox(self, x, step):
            return np.clip((x + step * b) / (1 + step * problem.mask.ravel()), 0, problem.upper)

    A, b, x0 = problem.A, problem.b.ravel(), np.zeros(np.prod(problem.shape))
    D = pylops.Gradient(problem.shape, kind="forward", edge=False)
    if A is None:
        f, g = KnownPixels(), pyproximal.L21(2, problem.weight)
        return partial(PrimalDual, f, g, D, x0, tau, 1 / (8 * tau))
    if sparse.issparse(A):
        size, A = svds(A, 1, tol=1e-3, rng=0)[1][0], pylops.MatrixMult(A)
    else:
        size = 1.0  # A blur keeps the mean.
    if problem.background is not None:
        x0 += b.mean() - problem.background
    scale = balance * size / np.sqrt(8)
    misfit = pyproximal.L2(b=b) if problem.background is None else Counts()
    g = pyproximal.VStack([misfit, pyproximal.L21(2, problem.weight / scale)], [b.size, D.shape[0]])
    f, K = pyproximal.Box(0, problem.upper), pylops.VStack([A, scale * D])
    return partial(PrimalDual, f, g, K, x0, tau, 1 / (tau * size**2 * (1 + balance**2)))


def fista(problem, tau):
    import pyproximal
    from pyproximal.optimization.primal import ProximalGradient

    f, g = pyproximal.L2(Op=problem.A, b=problem.b), pyproximal.L1(problem.weight)
    x0 = np.zeros(problem.A.shape[1], complex)
    return partial(ProximalGradient, f, g, x0, tau=tau, acceleration="fista")
