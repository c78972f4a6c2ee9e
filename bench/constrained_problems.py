"""Problems with kinks and constraints, each stated for proxpgd and for cvxpy. Tests use them too.

A problem is a function of a size and a seed. It returns two functions that start from raw arrays:
one gives the arguments of `minimize`, and the other cvxpy's variable, objective and constraints.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse
from sklearn import datasets as shipped

import proxpgd as pp
from bench import datasets


def regression_data(rows, seed=0, columns=30):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1))
    return A, A @ rng.standard_normal(columns) + 3 + rng.standard_t(3, rows)


def quantile(A, b, q, l1=0.0):
    def ours():
        loss = pp.Quantile(A, b, q, intercept=True)
        return loss, pp.L1Norm(l1) if l1 else None

    def model():
        x = cp.Variable(A.shape[1])
        r = b - A @ x - cp.Variable()
        return x, cp.sum(cp.abs(r) / 2 + (q - 0.5) * r) + (l1 * cp.norm1(x) if l1 else 0), []

    return ours, model


def deviations(A, b, l1=0.0):
    def ours():
        return pp.AbsoluteDeviation(A, b, intercept=True), pp.L1Norm(l1) if l1 else None

    def model():
        x = cp.Variable(A.shape[1])
        return x, cp.norm1(A @ x + cp.Variable() - b) + (l1 * cp.norm1(x) if l1 else 0), []

    return ours, model


def svm(A, y):
    def model():
        x = cp.Variable(A.shape[1])
        margins = cp.multiply(y, A @ x + cp.Variable())
        return x, cp.sum(cp.pos(1 - margins)) + cp.sum_squares(x) / 2, []

    return lambda: (pp.Hinge(A, y, intercept=True), pp.SquaredL2Norm(1.0)), model


def breast_cancer():
    A, labels = shipped.load_breast_cancer(return_X_y=True)
    return (A - A.mean(axis=0)) / A.std(axis=0), 2.0 * labels - 1


def diabetes():
    return shipped.load_diabetes(return_X_y=True, scaled=False)


def returns(days, assets, seed=0):
    rng = np.random.default_rng(seed)
    market = rng.standard_t(4, (days, 3)) @ rng.uniform(0, 0.006, (3, assets))
    return market + rng.standard_t(4, (days, assets)) * rng.uniform(0.004, 0.015, assets) + 4e-4


def least_cvar(R):
    k = len(R) // 20

    def model():
        x, level = cp.Variable(R.shape[1]), cp.Variable()
        return x, level + cp.sum(cp.pos(-R @ x - level)) / k, [x >= 0, x.sum() == 1]

    return lambda: (None, [pp.Simplex(), pp.Composed(pp.SumLargest(k, 1 / k), -R)]), model


def most_return(R):
    mean, covariance, n = R.mean(axis=0), np.cov(R.T), R.shape[1]
    sectors = 1.0 * (np.arange(n) % 5 == np.arange(5)[:, None])
    risk = np.sqrt(covariance.mean())

    def ours():
        budgets = pp.Composed(pp.Box(0.1, 0.25), sectors)
        return pp.Linear(-mean), [pp.Simplex(), pp.Ellipsoid(covariance, risk), budgets]

    def model():
        x = cp.Variable(n)
        spread = cp.norm2(np.linalg.cholesky(covariance).T @ x)
        budgets = [sectors @ x >= 0.1, sectors @ x <= 0.25]
        return x, -mean @ x, [x >= 0, x.sum() == 1, spread <= risk, *budgets]

    return ours, model


def factor_model(n, seed=0, factors=30):
    rng = np.random.default_rng(seed)
    F, own = 0.03 * rng.standard_normal((factors, n)), rng.uniform(0.01, 0.09, n)
    mean, held, cap = 0.02 * rng.standard_normal(n), rng.dirichlet(np.ones(n)), 20 / n
    sectors = sparse.csr_array((np.ones(n), (rng.integers(0, 10, n), np.arange(n))))

    def ours():
        risk = pp.LeastSquares(F, np.zeros(factors)) + pp.Quadratic(sparse.diags_array(own))
        return 50 * risk + pp.Linear(-mean), [
            pp.Hyperplane(np.ones(n), 1.0),
            pp.Box(-cap, cap),
            pp.L1Ball(1.3),
            pp.Composed(pp.Box(0.05, 0.12), sectors),
            pp.L1Ball(0.6, center=held),
        ]

    def model():
        x = cp.Variable(n)
        risk = cp.sum_squares(F @ x) + own @ cp.square(x)
        limits = [x.sum() == 1, x >= -cap, x <= cap, cp.norm1(x) <= 1.3, cp.norm1(x - held) <= 0.6]
        return x, 25 * risk - mean @ x, [*limits, sectors @ x >= 0.05, sectors @ x <= 0.12]

    return ours, model


def random_walk(n, seed=0):
    return 7 + 0.01 * np.random.default_rng(seed).standard_normal(n).cumsum()


def second_differences(n):
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")


def denoising(y, D, weight):
    def model():
        x = cp.Variable(len(y))
        return x, cp.sum_squares(x - y) / 2 + weight * cp.norm1(D @ x), []

    return lambda: (pp.LeastSquares(None, y), pp.Composed(pp.L1Norm(weight), D)), model


def trend_filtering(y):
    return denoising(y, second_differences(len(y)), 50.0)


def measurements(rows, columns, noise, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns)) / np.sqrt(rows)
    x = rng.standard_normal(columns) * (rng.permutation(columns) < rows // 6)
    return A, A @ x + noise * rng.standard_normal(rows), noise * np.sqrt(rows)


def basis_pursuit(A, b, radius):
    def ours():
        fit = pp.L2Ball(radius, center=b) if radius else pp.Point(b)
        return pp.L1Norm(), pp.Composed(fit, A)

    def model():
        x = cp.Variable(A.shape[1])
        return x, cp.norm1(x), [cp.norm2(A @ x - b) <= radius if radius else A @ x == b]

    return ours, model


def graph_fused_lasso(rows, nodes, seed=0):
    """Regression whose coefficients are sparse, and alike at near points of a square."""
    from scipy.spatial import KDTree

    rng = np.random.default_rng(seed)
    places, A = rng.random((nodes, 2)), rng.standard_normal((rows, nodes))
    edges = KDTree(places).query_pairs(np.sqrt(2 / nodes), output_type="ndarray")
    D = sparse.csr_array(
        (np.tile([1.0, -1.0], len(edges)), edges.ravel(), range(0, edges.size + 1, 2)),
        (len(edges), nodes),
    )
    b = A @ (1.0 * (places.max(axis=1) < 0.4) - (places.min(axis=1) > 0.7)) + rng.standard_normal(
        rows
    )

    def model():
        x = cp.Variable(nodes)
        return x, cp.sum_squares(A @ x - b) / 2 + 2 * cp.norm1(x) + 5 * cp.norm1(D @ x), []

    return lambda: (pp.LeastSquares(A, b), [pp.L1Norm(2.0), pp.Composed(pp.L1Norm(5.0), D)]), model


def growth_optimal(R):
    def model():
        x = cp.Variable(R.shape[1])
        return x, -cp.sum(cp.log((1 + R) @ x)), [x >= 0, x.sum() == 1]

    return lambda: (None, [pp.Simplex(), pp.Composed(pp.LogBarrier(), 1 + R)]), model


def deviations_with_sorted_l1(A, b):
    weights = np.linspace(10, 1, A.shape[1])

    def model():
        x = cp.Variable(A.shape[1])
        return x, cp.norm1(A @ x - b) + cp.dotsort(cp.abs(x), weights), []

    return lambda: (pp.AbsoluteDeviation(A, b), pp.SortedL1Norm(weights)), model


def quadratic_program(P, q, A, lower, upper):
    def model():
        x, rows = cp.Variable(len(q)), A.tocsr()
        equal = lower == upper
        above, below = (lower > -np.inf) & ~equal, (upper < np.inf) & ~equal
        limits = [rows[equal] @ x == lower[equal], rows[above] @ x >= lower[above]]
        limits.append(rows[below] @ x <= upper[below])
        return x, cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x, [one for one in limits if one.size]

    return lambda: (pp.Quadratic(P, q), pp.Composed(pp.Box(lower, upper), A)), model


PROBLEMS = {
    "least absolute deviations, diabetes": lambda: deviations(*diabetes()),
    "SVM, breast cancer": lambda: svm(*breast_cancer()),
    "least CVaR, 2000 × 20": lambda: least_cvar(returns(2000, 20)),
    "most return at a risk, 30 assets": lambda: most_return(returns(500, 30)),
    "factor model, 3000 assets": lambda: factor_model(3000),
    "trend filtering, 5000": lambda: trend_filtering(random_walk(5000)),
    "quantile regression, 5000 × 30": lambda: quantile(*regression_data(5000), 0.9),
    "SVM, a1a.t": lambda: svm(*datasets.libsvm("a1a.t")),
    "deviations with ℓ1, Golub": lambda: deviations(*datasets.golub(), l1=5.0),
    "basis pursuit, 200 × 1000": lambda: basis_pursuit(*measurements(200, 1000, 0.0)),
    "basis pursuit denoising, 200 × 1000": lambda: basis_pursuit(*measurements(200, 1000, 0.01)),
    "graph-fused Lasso, 200 × 1000": lambda: graph_fused_lasso(200, 1000),
}
WITHOUT_CONIC_FORM = {
    "growth-optimal portfolio, 500 × 30": lambda: growth_optimal(returns(500, 30)),
    "deviations with sorted ℓ1, 200 × 30": lambda: deviations_with_sorted_l1(*regression_data(200)),
}


def by_cvxpy(model, solver=cp.CLARABEL, **options):
    """Return cvxpy's minimiser and minimum."""
    x, objective, constraints = model()
    value = cp.Problem(cp.Minimize(objective), constraints).solve(solver, **options)
    return x.value, value
