"""The specialists for kinks and constraints, each given the form of a problem that suits it best.

Each returns the objective at its answer. Those with a tolerance take it last.
"""

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator


def _highs(cost, method, **constraints):
    result = optimize.linprog(cost, method=method, **constraints)
    return result.fun if result.success else np.inf


def quantile_by_highs(A, b, q, l1, method):
    """Solve the dual, which has a row for each column of A and the quantile's slopes as bounds."""
    (m, n), ones = A.shape, np.ones((1, len(b)))
    if not l1:
        return -_highs(
            -b, method, A_eq=np.vstack([A.T, ones]), b_eq=np.zeros(n + 1), bounds=(q - 1, q)
        )
    # Wide data has fewer rows in the primal.
    parts = np.hstack([A, -A, ones.T, -ones.T, np.eye(m), -np.eye(m)])
    return _highs(np.repeat([l1, 0, q, 1 - q], [2 * n, 2, m, m]), method, A_eq=parts, b_eq=b)


def cvar_by_highs(R, method):
    """Solve the dual: the worst weights of the days, against the best single asset."""
    (days, n), k = R.shape, len(R) // 20
    return -_highs(
        np.append(np.zeros(days), -1.0),
        method,
        A_ub=np.hstack([R.T, np.ones((n, 1))]),
        b_ub=np.zeros(n),
        A_eq=[np.append(np.ones(days), 0.0)],
        b_eq=[1.0],
        bounds=[(0, 1 / k)] * days + [(None, None)],
    )


def basis_pursuit_by_highs(A, b, _, method):
    return _highs(np.ones(2 * A.shape[1]), method, A_eq=np.hstack([A, -A]), b_eq=b)


def basis_pursuit_by_spgl1(A, b, radius, tol):
    from spgl1 import spgl1

    operator = aslinearoperator(A)
    operator.imag = np.float64(0)  # spgl1 asks NumPy whether it is real, and needs a NumPy bool.
    x = spgl1(operator, b, sigma=radius, opt_tol=tol, bp_tol=tol, dec_tol=tol, iter_lim=20_000)[0]
    feasible = np.linalg.norm(A @ x - b) <= radius + 1e-6 * np.linalg.norm(b)
    return np.abs(x).sum() if feasible else np.inf


def svm_by_liblinear(A, y, tol):
    from sklearn.svm import LinearSVC

    options = {"loss": "hinge", "fit_intercept": False, "max_iter": 10**5, "random_state": 0}
    x = LinearSVC(tol=tol, **options).fit(A, y).coef_[0]
    return np.maximum(1 - y * (A @ x), 0).sum() + x @ x / 2


def piqp(P, q, A, lower, upper):
    """Return a call that gives x and the multipliers. The last rows of A are the bounds on x."""
    from piqp import SparseSolver

    n, rows = len(q), sparse.csr_array(A)
    assert (rows[-n:] != sparse.eye_array(n)).nnz == 0
    equal, unequal = (np.flatnonzero((lower == upper)[:-n] == kind) for kind in (True, False))
    P, E, G = map(sparse.csc_matrix, (P, rows[equal], rows[unequal]))
    limits = lower[unequal], upper[unequal], lower[-n:], upper[-n:]

    def solve():
        solver, y = SparseSolver(), np.zeros(len(lower))
        solver.setup(P, q, E, lower[equal], G, *limits)
        solver.solve()
        found = solver.result
        y[equal], y[unequal], y[-n:] = found.y, found.z_u - found.z_l, found.z_bu - found.z_bl
        return found.x.copy(), y

    return solve
